"""`uqlab design`, and `uqlab sensitivity` for a table of runs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from uqlab.cli import main

SENSITIVITY = ["sensitivity", "runs.csv", "--parameters", "parameters.csv"]


@pytest.fixture(autouse=True)
def with_a_design(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("parameters.csv").write_text("name,lower,upper\na,0,1\nb,0,1\n", encoding="utf-8")
    assert main(["design", "parameters.csv", "--n", "100"]) == 0


def test_a_design_is_extended_into_a_new_file_and_overwrites_nothing_unasked(capsys):
    first = Path("design.csv").read_text(encoding="utf-8")
    assert main(["design", "parameters.csv", "--n", "20"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main(["design", "parameters.csv", "--output", "parameters.csv", "--overwrite"]) == 1
    assert main(["design", "parameters.csv", "--extend", "design.csv", "--n", "120"]) == 0
    assert Path("design.csv").read_text(encoding="utf-8") == first
    assert Path("design-120.csv").read_text(encoding="utf-8").startswith(first)
    assert main(["design", "parameters.csv", "--n", "20", "--overwrite"]) == 0
    assert pd.read_csv("design.csv")["run"].tolist() == list(range(20))


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (SENSITIVITY[:2], "add --parameters"),
        ([*SENSITIVITY, "--vary", "5%"], "--vary is for a model file"),
        (["sensitivity", "model.xml", "--design", "design.csv"], "is for a table of runs"),
        (["sensitivity", "design.csv", *SENSITIVITY[2:]], "no results"),
    ],
)
def test_a_mistake_gets_its_remedy(arguments, remedy, capsys):
    assert main(arguments) == 1
    assert remedy in capsys.readouterr().err


@pytest.mark.slow
def test_the_report_has_the_indices_and_the_validation():
    pd.read_csv("design.csv").eval("y = a + 2 * b").to_csv("runs.csv", index=False)
    assert main(SENSITIVITY) == 0
    indices = pd.read_csv("reports/runs/tables/sobol.csv", index_col="parameter")
    assert indices.loc[["a", "b"], "ST"].tolist() == pytest.approx([0.2, 0.8], abs=0.01)
    assert "Q²" in Path("reports/runs/report.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_poor_emulator_is_the_first_thing_that_the_report_says():
    table = pd.read_csv("design.csv")
    table.assign(y=table.a + np.sin(900 * table.b)).to_csv("runs.csv", index=False)
    assert main(SENSITIVITY) == 0
    manifest = json.loads(Path("reports/runs/manifest.json").read_text(encoding="utf-8"))
    assert manifest["answer"].startswith("No")
    assert "without an emulator" in Path("reports/runs/report.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_report_leads_with_the_peak_and_carries_what_the_table_shows():
    correlated = ["--correlation", "a", "b", "0.7", "--n", "100", "--overwrite"]
    assert main(["design", "parameters.csv", *correlated]) == 0
    table = pd.read_csv("design.csv").eval("y_1 = 9 * a + b").eval("y_9 = 2 * b")
    table.loc[[3, 50], "y_1"] = np.nan
    table.to_csv("runs.csv", index=False)
    assert main(SENSITIVITY) == 0
    text = Path("reports/runs/report.md").read_text(encoding="utf-8")
    front = text.partition("## The answer in detail")[0]
    assert "most sensitive to a" in front and "2 of 100 runs" in front
    assert "a and b do not vary together" in front and "--correlation a b 0." in text
    assert "The runs that failed" in text and "failures()" not in text
