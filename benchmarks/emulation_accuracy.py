"""Sobol indices from 200 runs, beside OpenTURNS on the same runs, and the cost of a large emulator.

An error is the largest over all first-order and total indices, and the table has its median over
the seeds. The true indices are by Gauss quadrature, or in closed form for the g-function. Ours are
those of `sobol(emulate(model))`, with their sampling error. OpenTURNS gets every advantage: the
basis and the kernel that suit each function, exact indices for its chaos, and for its Gaussian
process the difference from the true function on the same points, which cancels the sampling error.
"""

import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, reduce
from multiprocessing import get_context

import numpy as np
import pandas as pd
import psutil
from peers import openturns_surrogates as peer
from scipy import stats
from sobol_speed import with_peak_memory
from threadpoolctl import threadpool_limits

import uqlab as uq

RUNS = 200
SEEDS = 20
G_WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])


def borehole(rw, r, tu, hu, tl, hl, length, kw):
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def wing_weight(area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    size = area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * shape * size + area * paint


def ishigami(a, b, c):
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def g_function(*x):
    return reduce(
        np.multiply, [(abs(4 * u - 2) + a) / (1 + a) for u, a in zip(x, G_WEIGHTS, strict=True)]
    )


@dataclass(frozen=True)
class Case:
    """A function of uniform inputs, the nodes of its quadrature, and OpenTURNS's best q-norm."""

    function: Callable
    lower: list
    upper: list
    nodes: list | None
    q: float

    def at(self, u):
        return self.function(*stats.qmc.scale(u, self.lower, self.upper).T)


CASES = {
    "Borehole": Case(
        borehole,
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
        [8, 40, 4, 2, 4, 2, 6, 4],
        0.75,
    ),
    "Wing weight": Case(
        wing_weight,
        [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
        [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
        [4, 3, 4, 5, 4, 4, 6, 5, 4, 2],
        1.0,
    ),
    "Ishigami": Case(ishigami, [-np.pi] * 3, [np.pi] * 3, [30] * 3, 1.0),
    "g-function": Case(g_function, [0] * 8, [1] * 8, None, 0.5),
}


@cache
def true_indices(name):
    case = CASES[name]
    if case.nodes is None:
        parts = 1 / (3 * (1 + G_WEIGHTS) ** 2)
        whole = np.prod(1 + parts)
        return np.array([parts, whole * parts / (1 + parts)]) / (whole - 1)
    nodes, weights = zip(*map(np.polynomial.legendre.leggauss, case.nodes), strict=True)
    axes = [
        np.interp(x, [-1, 1], ends) for x, *ends in zip(nodes, case.lower, case.upper, strict=True)
    ]
    y = case.function(*np.ix_(*axes))
    mass = reduce(np.multiply, np.ix_(*weights)) / 2 ** len(axes)
    y = y - np.sum(mass * y)

    def explained(averaged):
        return np.sum(np.sum(mass * y, averaged) ** 2 / np.sum(mass, averaged)) / np.sum(
            mass * y**2
        )

    inputs = range(len(axes))
    first = [explained(tuple(j for j in inputs if j != i)) for i in inputs]
    return np.array([first, [1 - explained(i) for i in inputs]])


def sampled_indices(function, p, seed):
    uniform = [stats.uniform()] * p
    result = stats.sobol_indices(func=lambda u: function(u.T), n=8192, dists=uniform, rng=seed)
    return np.array([result.first_order, result.total_order])


def trial(name, seed):
    case = CASES[name]
    ends = enumerate(zip(case.lower, case.upper, strict=True))
    parameters = {f"x{i}": uq.Parameter(np.mean(bounds), bounds=bounds) for i, bounds in ends}
    calls = []

    def simulator(theta):
        calls.append(np.column_stack([theta[name] for name in parameters]))
        return case.function(*calls[-1].T)

    model = uq.FunctionModel(simulator, parameters, vectorized=True)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        table = uq.sobol(uq.emulate(model, RUNS, seed=seed), seed=seed).table()
        u = stats.qmc.scale(np.vstack(calls), case.lower, case.upper, reverse=True)
        assert len(u) == RUNS
        chaos = peer.chaos_indices(u, case.at(u), case.q)
        process = peer.gaussian_process(u, case.at(u), smooth=case.nodes is not None)
        gap = sampled_indices(process, u.shape[1], seed) - sampled_indices(
            case.at, u.shape[1], seed
        )
    table = table.set_index("parameter").loc[list(parameters)]
    estimate, lower, upper = (
        table[[f"S1{end}", f"ST{end}"]].to_numpy().T for end in ("", "_lower", "_upper")
    )
    true = true_indices(name)
    return {
        "ours": np.abs(estimate - true).max(),
        "chaos": np.abs(chaos - true).max(),
        "process": np.abs(gap).max(),
        "margin": (upper - lower).max() / 2,
        "held": (lower - 1e-12 <= true) & (true <= upper + 1e-12),
    }


def large_emulator():
    """1,000 runs of a damped oscillation at 300 times, whose shape depends on 20 inputs."""
    times = np.linspace(0.1, 10, 300)
    rng = np.random.default_rng(1)
    mixing = rng.normal(size=(20, 4)) / np.arange(1, 21)[:, None]
    parameters = {f"x{i}": uq.Parameter(0, bounds=(-0.5, 0.5)) for i in range(20)}

    def oscillation(theta, times):
        x = np.column_stack([theta[name] for name in parameters])
        size, damping, frequency, drift = (x @ mixing).T[:, :, None]
        wave = np.exp(size - 0.2 * np.exp(damping) * times) * np.cos((1 + frequency / 2) * times)
        return wave + drift**2 * times / 10

    model = uq.FunctionModel(oscillation, parameters, times=times, vectorized=True)
    with warnings.catch_warnings(action="ignore"):
        started = time.process_time()
        emulator, seconds, memory = with_peak_memory(lambda: uq.emulate(model, 1000, seed=1))
        cpu = time.process_time() - started
        fresh = {name: rng.uniform(-0.5, 0.5, 2000) for name in parameters}
        predicted = emulator.simulate(fresh)["y"].transpose(..., "time").values
    true = oscillation(fresh, times)
    q2 = 1 - np.mean((predicted - true) ** 2, axis=0) / true.var(axis=0)
    stated = emulator.validation.table()["q2"].median()
    print("| Runs | Inputs | Outputs | Seconds | CPU s | Peak MB | Median Q² | At fresh points |")
    print("|---:" * 8 + "|")
    print(
        f"| 1,000 | 20 | 300 | {seconds:.0f} | {cpu:.0f} | {memory / 1e6:,.0f} | {stated:.3f} | "
        f"{np.median(q2):.3f} |\n"
    )


def likelihood_cost():
    """Why the Gaussian process is not scikit-learn's: one likelihood with its gradient."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    from uqlab.emulation.regression.gaussian_process import objective

    z = np.random.default_rng(1).normal(size=(500, 20))
    y = np.sin(z).sum(axis=1, keepdims=True)
    kernel = kernels.Matern(np.full(20, 5.0), nu=2.5) + kernels.WhiteKernel(0.01)
    regressor = GaussianProcessRegressor(kernel, optimizer=None).fit(z, y)

    def milliseconds(function, *arguments):
        started = time.process_time()
        for _ in range(10):
            function(*arguments)
        return 100 * (time.process_time() - started)

    with threadpool_limits(1):
        ours = milliseconds(objective, kernel.theta, "Matérn 5/2", z, y)
        theirs = milliseconds(regressor.log_marginal_likelihood, kernel.theta, True)
    print(
        f"A Gaussian process's likelihood and gradient for 500 runs of 20 inputs take {ours:.0f} ms"
        f" here and {theirs:.0f} ms in scikit-learn."
    )


def accuracy(seeds):
    print(
        "| Function | Our error | OpenTURNS chaos | OpenTURNS process | Our widest ± | "
        "Intervals that hold | For the worst index |"
    )
    print("|---" + "|---:" * 6 + "|")
    workers = min(psutil.cpu_count(logical=False) or 1, 4)
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        for name in CASES:
            trials = pd.DataFrame(pool.map(trial, [name] * len(seeds), seeds))
            held = np.mean(trials.pop("held").tolist(), axis=0)
            errors = " | ".join(f"{error:.5f}" for error in trials.median())
            print(f"| {name} | {errors} | {held.mean():.0%} | {held.min():.0%} |", flush=True)
    print()


if __name__ == "__main__":
    accuracy(range(int(sys.argv[1]) if sys.argv[1:] else SEEDS))
    large_emulator()
    likelihood_cost()
