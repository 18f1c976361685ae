import ctypes
import importlib
import inspect
import multiprocessing
import os
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import uqlab as uq
from uqlab.execution import worker
from uqlab.execution.backends import OnExecutor
from uqlab.models.batch import Batch

UNIT = {"a": uq.Parameter(0.5, (0, 1))}
TIMES = np.arange(8.0)
RATES = {"a": uq.Parameter(5, (1, 9)), "k": uq.Parameter(0.3, (0.05, 1))}
DATA = pd.DataFrame({"time": TIMES, "y": [5.1, 3.6, 2.9, 1.9, 1.6, 1.0, 0.9, 0.5]})
COMPILED = uq.ODEModel({"y": "-k*y"}, {"y": "a"}, RATES, TIMES)
PYTHON = uq.FunctionModel(lambda p, times: p["a"] * np.exp(-p["k"] * times), RATES, TIMES)
NOISY = uq.FunctionModel(
    lambda p, rng: p["a"] * np.exp(-p["k"] * TIMES) + rng.normal(0, 0.1, 8),
    RATES,
    TIMES,
    stochastic=True,
)
IN_BULK = uq.FunctionModel(
    lambda p, rng: rng.normal(p["a"]), RATES, vectorized=True, stochastic=True
)
AREA = uq.SummaryModel(PYTHON, {"area": uq.summary.Integral("y")})
FORCED = uq.ODEModel({"y": "10**(6*k) * (cos(t) - y**3)"}, {"y": "a"}, RATES, TIMES)
HALVE, LOW = uq.Intervention("halve", scale={"k": 2}), uq.Objective("y", "min")


def problem(model):
    return uq.Problem(model, DATA, observe={"y": uq.noise.Normal("y", sd=0.1)})


FEW = uq.LeastSquares(starts=3)
CALLS = {
    "propagate": (uq.propagate, NOISY, 150),
    "propagate in bulk": (uq.propagate, IN_BULK, 9000),
    "propagate compiled": (uq.propagate, COMPILED, 700),
    "propagate a summary": (uq.propagate, AREA, 40),
    "evaluate": (uq.evaluate, NOISY, {"a": np.linspace(1, 9, 60)}),
    "emulate": (lambda **k: uq.emulate(PYTHON, 14, max_runs=16, times=[1], **k).validation,),
    "salib": (uq.salib, PYTHON, "rbd_fast", 64),
    "sobol": (uq.sobol, NOISY, 16),
    "sobol compiled": (uq.sobol, uq.catalog.valencia(), 256),
    "morris": (uq.morris, PYTHON, 4),
    "shapley": (uq.shapley, NOISY, 16),
    "sweep": (uq.sweep, PYTHON, "k"),
    "tornado": (uq.tornado, PYTHON),
    "elasticities": (uq.elasticities, PYTHON),
    "compare_interventions": (uq.compare_interventions, NOISY, [HALVE], 20),
    "compare_interventions compiled": (uq.compare_interventions, COMPILED, [HALVE], 300),
    "thresholds": (lambda **k: uq.thresholds(COMPILED, [HALVE], LOW, "a", n=8, **k),),
    "smallest_intervention": (
        lambda **k: uq.smallest_intervention(COMPILED, HALVE, LOW, 1.0, n=8, **k),
    ),
    "fit": (uq.fit, problem(PYTHON), FEW),
    "fit by bootstrap": (uq.fit, problem(COMPILED), uq.Bootstrap(n=40, starts=3)),
    "fit by MCMC": (uq.fit, problem(COMPILED), uq.MCMC(max_runs=12_000)),
    "fit by lmfit": (uq.fit, problem(COMPILED), uq.Lmfit()),
    "fit by moments": (
        uq.fit,
        problem(uq.FunctionModel(
            lambda p, rng: p["a"][:, None] * np.exp(-p["k"][:, None] * TIMES)
            + rng.normal(0, 0.1, (len(p["a"]), 8)),
            RATES, TIMES, vectorized=True, stochastic=True)),
        uq.SimulatedMoments(replications=10, starts=1),
    ),
    "fit in waves": (uq.fit, problem(PYTHON), uq.HistoryMatching(max_runs=24, wave_size=11)),
    "profile": (uq.profile, problem(COMPILED)),
    "identifiability": (uq.identifiability, problem(PYTHON), {"a": 5, "k": 0.3}),
    "check_recovery": (lambda **k: uq.check_recovery(problem(COMPILED), FEW, n=2, **k),),
    "forecast": (lambda **k: uq.forecast(problem(PYTHON), n=20, **k),),
    "backtest": (
        lambda **k: uq.backtest(problem(COMPILED), FEW, origins=TIMES[4:6], horizon=9, n=20, **k),
    ),
    "compare_fits": (uq.compare_fits, problem(COMPILED), [FEW]),
}  # fmt: skip


class Counting(ProcessPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


@pytest.fixture(scope="module")
def pool():
    with Counting(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


def same(one, other):
    if isinstance(one, uq.FitComparison):  # which also holds the seconds taken
        return all(map(same, one.fits.values(), other.fits.values()))
    return one.dataset.identical(other.dataset) and one.warnings == other.warnings


def pids(model, **options):
    """Of a model that appends its process's id to the file `model.log`."""
    result = uq.propagate(model, 60, seed=1, **options)
    return result, set(map(int, model.log.read_text(encoding="utf-8").split()))


def logged(log, function):
    def run(p):
        with log.open("a", encoding="utf-8") as file:
            print(os.getpid(), file=file)
        return function(p)

    model = uq.FunctionModel(run, UNIT)
    model.log = log
    return model


class Heavy:
    """A table of 50 MB that notes each process in which it is unpacked."""

    def __init__(self, log):
        self.table, self.log = np.arange(6_250_000.0), log

    def __setstate__(self, state):
        vars(self).update(state)
        with self.log.open("a", encoding="utf-8") as file:
            print(os.getpid(), file=file)

    def check(self, **options):
        model = uq.FunctionModel(lambda p: self.table[int(p["a"] * 1e6)], UNIT)
        result = uq.propagate(model, 200, seed=1, **options)
        assert (result.runs["y"] == (result.draws["a"] * 1e6).astype(int)).all()
        times = Counter(self.log.read_text(encoding="utf-8").split())
        assert set(times.values()) == {1} and str(os.getpid()) not in times


def troubled(how, once=None):
    """Of 20 draws from a Latin hypercube, just one meets the trouble."""

    def run(p):
        if 0.5 <= p["a"] < 0.55 and not (once and once.exists()):
            if once:
                once.touch()
            how()
        return 2 * p["a"]

    return uq.FunctionModel(run, UNIT)


def killed():
    psutil.Process().kill()


def lost_one(result, reason):
    (failure,) = result.failures().itertuples()
    assert 0.5 <= failure.a < 0.55 and reason in failure.reason
    assert len(result.draws) == 19 and (result.runs["y"] == 2 * result.draws["a"]).all()


def test_every_method_that_draws_and_runs_ends_in_the_same_keywords():
    tested = {name.split()[0] for name in CALLS}
    for name in uq.__all__:
        if inspect.isfunction(method := getattr(uq, name)):
            arguments = inspect.signature(method).parameters.values()
            taken = [each.name for each in arguments if each.kind is not each.VAR_KEYWORD]
            runs = "seed" in taken and not name.startswith(("given_data", "value_of_", "design"))
            assert (taken[-3:] == ["executor", "checkpoint", "timeout"]) == runs == (name in tested)


@pytest.mark.parametrize("name", CALLS)
def test_the_result_is_the_same_on_processes_and_from_a_checkpoint(name, pool, tmp_path):
    (method, *arguments), before, path = CALLS[name], pool.tasks, tmp_path / "runs"
    sent = method(*arguments, executor=pool, checkpoint=path)
    assert pool.tasks > before
    assert same(sent, method(*arguments, seed=sent.settings["seed"]))
    with ThreadPoolExecutor(1) as threads:
        tasks, submit = [], threads.submit
        threads.submit = lambda *task: tasks.append(1) or submit(*task)
        assert same(sent, method(*arguments, executor=threads, checkpoint=path))
    assert len(tasks) <= 3  # only checks are run again


def test_a_slow_lambda_moves_to_processes_and_a_quick_one_stays(tmp_path, request):
    here, seen = pids(logged(tmp_path / "quick", lambda p: p["a"] ** 2))
    assert seen == {os.getpid()}
    request.getfixturevalue("eager")
    moved, seen = pids(logged(tmp_path / "slow", lambda p: p["a"] ** 2))
    assert len(seen) > 1 and same(moved, here)


def test_a_model_that_cannot_be_sent_runs_here_or_is_refused(tmp_path, eager, pool):
    lock = threading.Lock()
    model = logged(tmp_path / "log", lambda p: lock and p["a"])
    assert pids(model)[1] == {os.getpid()}
    for options in ({"executor": pool}, {"timeout": 5}):
        with pytest.raises(uq.UsageError, match=r"cannot be sent to another process.*lock"):
            uq.propagate(model, 10, **options)


def test_a_model_that_leans_on_this_process_stays_in_it(eager, monkeypatch):
    monkeypatch.setattr(np, "rate_set_here", 3, raising=False)
    model = uq.FunctionModel(lambda p: getattr(np, "rate_set_here", 1) * p["a"], UNIT)
    result = uq.propagate(model, 60)
    assert (result.runs["y"] == 3 * result.draws["a"]).all()


def test_workers_see_the_users_module_as_it_is_now(tmp_path, monkeypatch, pool):
    (tmp_path / "own_rates.py").write_bytes(b"RATE = 1\ndef f(p): return RATE * p['a']")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("own_rates")
    for module.RATE in (2, 3):
        result = uq.propagate(uq.FunctionModel(module.f, UNIT), 9, executor=pool)
        assert (result.runs["y"] == module.RATE * result.draws["a"]).all()


def test_a_module_that_cannot_travel_is_warned_of_and_never_stale(tmp_path, monkeypatch, caplog):
    source = "import threading\nLOCK = threading.Lock()\ndef f(p): return LOCK and {}"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("UQLAB_THREADS", "1")  # so that one worker serves both calls
    for value in (1, 22):
        (tmp_path / "own_lock.py").write_text(source.format(value), encoding="utf-8")
        module = importlib.reload(importlib.import_module("own_lock"))
        result = uq.propagate(uq.FunctionModel(module.f, UNIT), 3, timeout=60)
        assert (result.runs["y"] == value).all()
    assert "miss any change" in caplog.text


def test_a_heavy_lambda_is_sent_once_per_worker(tmp_path, pool):
    Heavy(tmp_path / "pool").check(executor=pool)
    Heavy(tmp_path / "own").check(timeout=60)


def test_workers_that_cannot_see_the_file_are_sent_the_model(pool, monkeypatch):
    monkeypatch.setattr(OnExecutor, "_distribute", lambda self: None)
    assert same(uq.propagate(NOISY, 99, seed=1, executor=pool), uq.propagate(NOISY, 99, seed=1))


def test_the_models_own_error_comes_back_from_a_worker(pool):
    class Stubborn(Exception):
        def __init__(self, one, other):  # so it cannot be unpickled
            super().__init__(f"{one} and {other}")

    def stubborn(p):
        raise Stubborn(1, 2)

    with pytest.raises(uq.SimulationError, match="KeyError") as caught:
        uq.propagate(uq.FunctionModel(lambda p: p["absent"], UNIT), 9, executor=pool)
    assert "in <lambda>" in caught.value.__cause__.__notes__[0]
    with pytest.raises(uq.SimulationError, match="Stubborn: 1 and 2"):
        uq.propagate(uq.FunctionModel(stubborn, UNIT), 9, executor=pool)
    with pytest.raises(uq.ModelError, match="returned 'text'"):
        uq.propagate(uq.FunctionModel(lambda p: "text", UNIT), 9, executor=pool)


@pytest.mark.slow
def test_a_hang_that_holds_the_interpreter_costs_its_run_alone():
    model = troubled(lambda: sum(range(10**14)))
    lost_one(uq.propagate(model, 20, timeout=1), "ended after timeout=1 seconds")


def test_a_crash_costs_its_run_alone():
    def crash():
        signal.signal(signal.SIGSEGV, signal.SIG_DFL)
        print("Noise on the output, and a read from the input:", os.read(0, 1))
        ctypes.string_at(0) if os.name == "posix" else os._exit(3)

    lost_one(uq.propagate(troubled(crash), 20, timeout=np.inf), "its process ended with")


def test_a_pool_that_loses_a_process_loses_no_run(tmp_path, caplog):
    model = troubled(killed, once=tmp_path / "killed")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fragile:
        result = uq.propagate(model, 20, seed=1, executor=fragile)
    assert "lost a process" in caplog.text and same(result, uq.propagate(model, 20, seed=1))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_worker_killed_from_outside_costs_nothing(tmp_path, vectorized):
    def run(p, rng):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch(), killed()
        return rng.normal(p["a"])

    model = uq.FunctionModel(run, UNIT, vectorized=vectorized, stochastic=True)
    result = uq.propagate(model, 20, seed=1, timeout=60)
    assert Path(tmp_path / "killed").exists() and same(result, uq.propagate(model, 20, seed=1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_that_loses_workers_gives_the_same(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    from uqlab.cli import main

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            local_directory=tmp_path,
            silence_logs=50,
            scheduler_kwargs={"allowed_failures": 1, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        Heavy(tmp_path / "heavy").check(executor=client)
        assert same(uq.sobol(NOISY, 32, seed=1, executor=client), uq.sobol(NOISY, 32, seed=1))

        monkeypatch.chdir(tmp_path)
        Path("mine.py").write_bytes(
            b"import os, uqlab as uq\n"
            b"model = uq.FunctionModel(lambda p: os.getpid(), {'a': uq.Parameter(0, (0, 1))})\n"
            b"uq.propagate(model, 9).save('where.nc')"
        )
        assert main(["run", "mine.py", "--scheduler", cluster.scheduler_address]) == 0
        workers = set(client.run(os.getpid).values())
        assert set(uq.load("where.nc").runs["y"].values) <= workers

        model = troubled(killed, once=tmp_path / "killed")
        result = uq.propagate(model, 20, seed=1, executor=client)
        assert not all(map(psutil.pid_exists, workers))
        assert same(result, uq.propagate(model, 20, seed=1))
        lost_one(uq.propagate(troubled(killed), 20, executor=client), "its process ended with")
    with pytest.raises(uq.SimulationError, match="client is closed"):
        uq.propagate(NOISY, 9, executor=client)


def test_a_model_may_call_a_method_itself(tmp_path, never_moves):
    def outer(p):
        return uq.propagate(PYTHON, 3, seed=1).runs["y"].values.mean() * p["a"]

    model = uq.FunctionModel(outer, UNIT)
    kept = uq.propagate(model, 4, seed=1, checkpoint=tmp_path / "runs")
    assert same(kept, uq.propagate(model, 4, seed=1))


def test_threads_that_start_threads_do_not_wait_for_each_other():
    from uqlab.core.threads import thread_map

    def inner(n):
        time.sleep(0.001)
        return sum(thread_map(abs, range(n)))

    assert list(thread_map(inner, range(9))) == [n * (n - 1) // 2 for n in range(9)]


@pytest.mark.parametrize(
    "option", [{"executor": 4}, {"timeout": 0}, {"timeout": "1"}, {"checkpoint": True}], ids=str
)
def test_a_wrong_option_is_named(option):
    with pytest.raises(uq.UsageError, match=f"{next(iter(option))} must"):
        uq.propagate(PYTHON, 9, **option)


def test_an_executor_that_is_shut_down_says_so():
    (threads := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(uq.UsageError, match="takes no work"):
        uq.propagate(PYTHON, 9, executor=threads)


@pytest.mark.parametrize(
    "model",
    [COMPILED, FORCED, NOISY, AREA],
    ids=["compiled", "partly stiff", "random", "summary"],
)
def test_a_run_does_not_depend_on_its_chunk(model):
    """Chunks follow the pace of the machine, so every promise of equal results rests on this."""
    batch = Batch({"k": np.linspace(0.05, 1, 70)}, 70, model.times, 1)
    for size in (1, 33):
        parts = [model.checked_runs(each).values for each in batch.split(size)]
        assert np.array_equal(np.hstack(parts), model.checked_runs(batch).values)


@pytest.mark.slow
def test_a_time_limit_does_not_cover_compiling_the_stiff_solver():
    def is_ready(run):
        from uqlab.solvers.integrator import integrate

        variants = integrate._compiled._variants.values()
        compiled = [variant.description.values for variant in variants if variant.by_lanes]
        ready = {g is None for _, _, implicit, g, *_ in compiled if implicit} == {False, True}
        return 0 * run["y"].isel(time=0) + ready

    worker._dismiss()
    probe = uq.SummaryModel(COMPILED, {"ready": is_ready})
    assert (uq.propagate(probe, 4, timeout=60).runs["ready"] == 1).all()
