"""Stiff runs against SciPy at matched error, and the fit of a published PEtab problem.

That is Boehm et al. (2014), from the PEtab benchmark collection. Give its YAML file as the
argument, or have it in ../shared as the tests do.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import uqlab as uq

NAME = "Boehm_JProteomeRes2014"
USUAL = Path(__file__).parents[2] / "shared" / "conformance" / "petab-problems" / NAME
TIMES = np.array([0, 1, 1e2, 1e4, 1e5])


def by_scipy(rates, method, rtol):
    def slopes(t, y, k):
        flows = 0.04 * y[0] - 1e4 * y[1] * y[2], k * y[1] ** 2
        return [-flows[0], flows[0] - flows[1], flows[1]]

    def jacobian(t, y, k):
        first, second = np.array([[0.04, -1e4 * y[2], -1e4 * y[1]], [0, 2 * k * y[1], 0]])
        return np.array([-first, first - second, second])

    options = {"jac": jacobian, "rtol": rtol, "atol": 1e-8 * rtol}
    runs = [
        solve_ivp(slopes, (0, 1e5), [1, 0, 0], method, TIMES, args=(k,), **options) for k in rates
    ]
    return np.array([each.y[:, 1:] for each in runs])


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def robertson():
    equations = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - k*b^2", "c": "k*b^2"}
    model = uq.ODEModel(equations, {"a": 1, "b": 0, "c": 0}, {"k": 3e7}, TIMES)
    rates = np.random.default_rng(1).uniform(1e7, 5e7, 10_000)
    model.simulate()  # compiles
    runs, ours = timed(lambda: model.simulate({"k": rates}))
    exact = by_scipy(rates[:10], "Radau", 1e-12)
    error = abs(runs.to_dataarray().values.swapaxes(0, 1)[:10, :, 1:] / exact - 1).max()
    print("| Robertson's problem | Error | µs per run | Ratio |\n|---|---:|---:|---:|")
    print(f"| `simulate`, 10,000 runs | {error:.1e} | {100 * ours:.0f} | 1 |")
    for method in ("LSODA", "Radau"):
        for rtol in np.geomspace(1e-6, 1e-12, 13):
            theirs, seconds = timed(lambda m=method, r=rtol: by_scipy(rates[:10], m, r))
            if (reached := abs(theirs / exact - 1).max()) <= error:
                break
        ratio = 1000 * seconds / ours
        print(f"| `solve_ivp` {method} | {reached:.1e} | {1e5 * seconds:,.0f} | {ratio:,.0f} |")


def boehm(path):
    print(
        "\n| Seed | Seconds | Runs | Nominal | Best random start | Within 0.1 |\n"
        + "|---:" * 6
        + "|"
    )
    for seed in (1, 2, 3):
        problem = uq.load_petab(path)
        fit, seconds = timed(
            lambda p=problem, s=seed: uq.fit(p, uq.MaximumLikelihood(starts=101), s)
        )
        heights = fit.log_likelihood - fit.starts()["gap"].drop(0)  # 0 is the nominal point
        nominal = problem.log_likelihood()
        print(
            f"| {seed} | {seconds:.0f} | {fit.settings['model_runs']:,} | {nominal:.3f} | "
            f"{heights.max():.3f} | {(heights > nominal - 0.1).sum()} |",
            flush=True,
        )


if __name__ == "__main__":
    robertson()
    if (problem_file := Path(*sys.argv[1:] or [USUAL / f"{NAME}.yaml"])).is_file():
        boehm(problem_file)
