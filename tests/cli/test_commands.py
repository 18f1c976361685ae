import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from uqlab.cli import main

START = "import uqlab as uq\n"
WRITE = "uq.Report('{}').add(text='words').write()\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(source, *options):
    Path("mine.py").write_text(source, encoding="utf-8")
    return main(["run", "mine.py", *options])


def test_a_new_study_runs_and_finds_the_least_squares_optimum(capsys):
    assert main(["new", "flu"]) == main(["run", "flu/study.py"]) == 0
    assert Path(capsys.readouterr().out.splitlines()[-1]).samefile("reports/flu/index.html")
    estimates = pd.read_csv("reports/flu/tables/fit.csv", index_col="parameter")["estimate"]
    assert estimates[["beta", "gamma"]].tolist() == pytest.approx([1.6692, 0.44345], rel=1e-4)


def test_new_overwrites_nothing_and_run_needs_a_file(capsys):
    assert (main(["new", "flu"]), main(["new", "flu"]), main(["run", "absent.py"])) == (0, 1, 1)
    assert "already exists" in capsys.readouterr().err


def test_output_chooses_the_folder():
    assert run(START + WRITE.format("a"), "--output", "elsewhere") == 0
    assert Path("elsewhere/index.html").is_file() and not Path("reports").exists()


@pytest.mark.parametrize(
    ("mistake", "line", "cause"),
    [
        ("uq.ODEModel(\n{'x': '-betta*x'},\n{'x': 1}, {'beta': 1}, [0, 1])", 3, "mean 'beta'?"),
        ("p = {'k': uq.Parameter(5, (0, 1))}\nuq.FunctionModel(len, p)", 2, "Parameter 'k'"),
        ("def f(theta):\n  return theta['b']\nuq.FunctionModel(f, {}).simulate()", 3, "KeyError"),
        ("x = (1,", 2, "SyntaxError"),
        ("uq.read_table('absent.csv')", 2, "no file absent.csv in the current folder"),
        (WRITE.format("new") + "1 / 0", 3, "ZeroDivisionError"),
    ],
)
def test_a_mistake_gives_its_line_and_cause_and_keeps_the_report(capsys, mistake, line, cause):
    def report():
        return {path: path.read_bytes() for path in Path("reports").rglob("*.*")}

    assert run(START + WRITE.format("old")) == 0
    before = report()
    assert run(START + mistake) == 1
    place, code, sentence = capsys.readouterr().err.splitlines()
    assert place == f"mine.py, line {line}:"
    assert code.strip() == (START + mistake).splitlines()[line - 1].strip()
    assert cause in sentence
    assert before and report() == before


def test_an_option_is_neither_guessed_nor_ignored(capsys):
    with pytest.raises(SystemExit):
        main(["run", "mine.py", "--res"])
    assert main(["fit", "problem.yaml", "--method", "mcmc", "--starts", "5"]) == 1
    assert "--starts does not apply to MCMC" in capsys.readouterr().err


def test_the_manual_has_every_option(capsys):
    manual = (Path(__file__).parents[2] / "docs" / "reports.md").read_text(encoding="utf-8")
    for command in ("new", "run", "explore", "fit", "sensitivity"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        options = re.findall(r"\[(--[\w-]+)", capsys.readouterr().out)
        assert [each for each in options if not re.search(rf"`{each}[` ]", manual)] == []


def test_start_up_imports_no_heavy_library():
    check = "import sys, uqlab.cli; sys.exit(bool({'numpy', 'numba', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
