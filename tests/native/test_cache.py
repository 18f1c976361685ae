import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import FunctionType, ModuleType

import numpy as np
import pytest

import uqlab as uq
from uqlab.models.protocols import equations_of
from uqlab.native import arguments, cache, codegen, compiling, kernel, sources
from uqlab.native.compiling import entry_point


@pytest.fixture
def folder(tmp_path, monkeypatch):
    uq.ODEModel({"y": "-y"}, {"y": 1}, {}, [0, 1]).simulate()  # so that no solver lands in it
    monkeypatch.setenv("UQLAB_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def compiles(monkeypatch):
    """Runs a model as a new process would, and says whether that compiled it."""
    calls, write = [], codegen.module
    monkeypatch.setattr(codegen, "module", lambda *given: calls.append(1) or write(*given))

    def run(rate=0.25):
        kernel._load.cache_clear()
        calls.clear()
        out = uq.ODEModel({"y": f"-{rate}*y"}, {"y": 1}, {}, [0, 1]).simulate()
        assert out["y"].values[-1] == pytest.approx(np.exp(-rate))
        return bool(calls)

    return run


def test_a_model_seen_before_is_loaded(folder, compiles):
    assert [compiles(), compiles(), compiles(0.5), compiles(0.5)] == [True, False, True, False]


@pytest.mark.parametrize(
    "harm", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_file_is_replaced(folder, compiles, harm):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(harm(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_another_models_file_is_not_run(folder, compiles):
    compiles(), compiles(0.5)
    one, other = folder.iterdir()
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1]), other.write_bytes(contents[0])
    assert compiles() and compiles(0.5)


def test_it_works_where_nothing_can_be_written(folder, compiles):
    folder.write_text("in the way", encoding="utf-8")
    assert compiles() and compiles()


def test_it_can_be_turned_off(folder, tmp_path, monkeypatch, compiles):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UQLAB_CACHE", "off")
    assert compiles() and compiles() and not [*tmp_path.iterdir()]


def test_the_files_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abcd"):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.kernel", (age, age))
    cache.read("a")
    cache.write("0", bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {"0", "a", "d"}


def test_a_reader_never_sees_part_of_a_file(folder):
    def use(turn):
        cache.write("key", bytes([turn]) * 100_000)
        return set(cache.read("key") or b"")

    with ThreadPoolExecutor(4) as pool:
        seen = list(pool.map(use, range(100)))
    # Windows refuses to open a file while it is replaced, which only costs a compile.
    assert {len(each) for each in seen} <= ({0, 1} if os.name == "nt" else {1})
    assert [path.name for path in folder.iterdir()] == ["key.kernel"]


@pytest.mark.slow
def test_processes_can_fill_it_together(folder, compiles):
    code = """
import math, uqlab as uq
for rate in range(1, 6):
    out = uq.ODEModel({"y": f"-{rate}*y"}, {"y": 1}, {}, [0, 1]).simulate()
    assert math.isclose(out["y"][-1], math.exp(-rate), rel_tol=1e-7)
"""
    others = [subprocess.Popen([sys.executable, "-c", code]) for _ in range(2)]
    assert [each.wait() for each in others] == [0, 0]
    assert not any(compiles(rate) for rate in range(1, 6))


@pytest.fixture
def translates(folder, monkeypatch, capsys):
    """Calls a solver as a new process would, and says whether a terminal was told of compiling."""

    def run(solver, expected):
        compiling._explain_the_wait.cache_clear()
        monkeypatch.setattr("sys.stderr.isatty", lambda: True)
        assert entry_point(solver)(1) == expected
        return "compiling solvers" in capsys.readouterr().err

    return run


def successor(x):
    return x + 1


@pytest.mark.parametrize(
    "harm",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:150] + b"?" * 60 + b[210:]],
    ids=["emptied", "cut short", "overwritten"],
)
def test_a_damaged_solver_is_compiled_again_once(folder, translates, harm):
    assert [translates(successor, 2), translates(successor, 2)] == [True, False]
    (path,) = folder.iterdir()
    path.write_bytes(harm(path.read_bytes()))
    assert [translates(successor, 2), translates(successor, 2)] == [True, False]


def test_a_solver_is_compiled_again_only_if_what_it_contains_has_changed(translates, tmp_path):
    def solver(part="x + TABLE[0]", table=1, default=0, unused=0, comment=""):
        lines = [
            "import numpy as np",
            "from uqlab.native.compiling import inlined",
            f"TABLE = np.array([{table}])",
            f"UNUSED = {unused}",
            "@inlined",
            f"def part(x, more={default}): return {part} + more  # {comment}",
        ]
        file = tmp_path / f"part{len([*tmp_path.iterdir()])}.py"
        file.write_text("\n".join(lines), encoding="utf-8")
        module = ModuleType("parts")
        exec(compile(file.read_text(encoding="utf-8"), file, "exec"), vars(module))

        def whole(x):
            return module.part(x)

        return whole

    assert translates(solver(), 2)
    assert not translates(solver(unused=1, comment="other words"), 2)
    assert translates(solver(part="x - TABLE[0]"), 0)
    assert translates(solver(table=5), 6)
    assert translates(solver(default=2), 4)


@compiling.inlined
def difference(one=0, other=0):
    return one - other


def test_the_name_of_a_keyword_is_part_of_a_solver_and_a_docstring_is_not(translates):
    def by_one(x):
        """In some words."""
        return difference(one=x)

    def by_one_again(x):
        """In other words."""
        return difference(one=x)

    def by_other(x):
        """In some words."""
        return difference(other=x)

    assert translates(by_one, 1)
    assert not translates(by_one_again, 1)
    assert translates(by_other, -1)


def test_a_constant_slice_is_part_of_a_solver():
    """Python 3.14 keeps the slice of `x[1:]` among a function's constants."""

    def digest(part):
        code = successor.__code__.replace(co_consts=(None, part))
        return sources.digest(compiling.inlined(FunctionType(code, {})))

    assert digest(slice(1, None)) == digest(slice(1, None)) != digest(slice(2, None))


def test_machine_code_that_no_cache_holds_lasts_through_its_call(monkeypatch):
    """So it is with the reader of arguments, in all but one of the threads that first need it."""
    events = []

    class Reader:
        def __init__(self):
            self.call = lambda *_: events.append("called") or 0

        def __del__(self):
            events.append("freed")

    monkeypatch.setattr(arguments, "_reader", Reader)
    arguments.lay_out(())
    assert events == ["called", "freed"]


@pytest.mark.parametrize("setting", [{"NUMBA_ENABLE_AVX": "0"}, {"NUMBA_CPU_NAME": "generic"}])
def test_kernels_keep_to_the_instructions_that_numba_may_use(folder, setting):
    code = """
import math, numpy as np
from uqlab.native import machine_code
from uqlab.native.field import Field
from uqlab.symbolic.graph import Graph
graph = Graph()
field = Field(graph, [graph.add("exp", graph.add("time"))])
t = np.linspace(0, 1, 20)
assert np.allclose(field(t, np.empty((0, 20)), np.empty((0, 1))), np.exp(t), rtol=1e-14)
machine = machine_code._machine()
text = "define double @f(double %x) { %y = fadd double %x, %x ret double %y }"
assert "vaddsd" not in machine.emit_assembly(machine_code._parsed(text, machine))
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | setting, check=True)


def test_kernels_have_opaque_pointers_only():
    model = uq.ODEModel({"y": "exp(-y)"}, {"y": 1}, {}, [0, 1])
    assert "*" not in str(
        codegen.module(equations_of(model).solver.kernels.main.pieces, codegen.BLOCK)
    )
