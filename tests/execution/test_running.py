import io
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from tqdm import tqdm

import uqlab as uq
from uqlab.execution import backends, runner
from uqlab.execution.chunk import run_chunk

BETA = {"beta": uq.Parameter(1, (0, 2))}
NOISY = uq.FunctionModel(lambda p, rng: p["beta"] + rng.normal(), BETA, stochastic=True)


def tables(model, seed=0, **options):
    halve = uq.Intervention("halve", scale={"beta": 0.5})
    results = [
        uq.propagate(model, 700, seed=seed, **options),
        uq.sobol(model, 256, seed=seed, **options),
        uq.compare_interventions(model, [halve], 300, seed=seed, **options),
    ]
    return [result.table().to_csv() for result in results]


@pytest.mark.parametrize("model", [uq.catalog.valencia(), NOISY], ids=["compiled", "stochastic"])
def test_a_seed_repeats_on_any_number_of_threads(model, monkeypatch):
    state, first = pickle.dumps(np.random.get_state()), tables(model)  # noqa: NPY002
    for threads in ("1", "5"):
        monkeypatch.setenv("UQLAB_THREADS", threads)
        assert tables(model) == first
    with ThreadPoolExecutor(3) as pool:
        assert tables(model, executor=pool) == first
    assert tables(model, seed=1) != first
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_a_broken_model_stops_early_with_its_own_error():
    calls = []
    with pytest.raises(uq.SimulationError, match="KeyError") as caught:
        uq.propagate(uq.FunctionModel(lambda p: calls.append(1) or p["absent"], BETA), 100_000)
    assert isinstance(caught.value.__cause__, KeyError) and len(calls) < 1000


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr("sys.stderr", screen)
    soon = {"delay": 0.01, "mininterval": 0}
    monkeypatch.setattr("uqlab.execution.running.tqdm", lambda **given: tqdm(**given | soon))
    uq.propagate(uq.FunctionModel(lambda p: time.sleep(0.005) or 1, BETA), 9)
    assert ("Propagating" in screen.getvalue()) == terminal


def test_quick_chunks_of_equations_grow_and_give_the_same_runs(monkeypatch):
    model = uq.ODEModel({"y": "-beta * y"}, {"y": 1}, BETA, [0, 1])
    monkeypatch.setenv("UQLAB_THREADS", "1")
    sizes = []

    def counted(evaluate, chunk):
        sizes.append(chunk.batch.size)
        return run_chunk(evaluate, chunk)

    def values(brief):
        sizes.clear()
        monkeypatch.setattr(runner, "BRIEF_CHUNK", brief)
        return uq.propagate(model, 100_000, seed=1).dataset["value"].values

    monkeypatch.setattr(backends, "run_chunk", counted)
    usual = values(0)
    assert max(sizes) == 4096
    assert np.array_equal(values(1e6), usual)
    assert max(sizes) == 6 * 4096
