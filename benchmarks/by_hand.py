"""The designs that uqlab writes by hand, against the libraries that have them."""

import timeit

from SALib.sample.sobol import sample
from scipy.stats import qmc

import uqlab as uq
from uqlab.execution.designs import latin_hypercube
from uqlab.sensitivity.factors import Factors
from uqlab.sensitivity.sobol import _design

INPUTS, N = 13, 8192


def milliseconds(work):
    return 1000 * min(timeit.repeat(work, number=1, repeat=3))


def main():
    names = [f"x{position}" for position in range(INPUTS)]
    space = {"num_vars": INPUTS, "names": names, "bounds": [(0, 1)] * INPUTS}
    model = uq.FunctionModel(lambda p: 0, dict.fromkeys(names, uq.Parameter(0.5, (0, 1))))
    factors = Factors.of(model, None, None, 1)
    pairs = {
        "Latin hypercube of 200,000 (SciPy)": (
            lambda: latin_hypercube(INPUTS, 200_000, 1),
            lambda: qmc.LatinHypercube(INPUTS, seed=1).random(200_000),
        ),
        f"Sobol design, n = {N:,} (SALib)": (
            lambda: _design(factors, model, range(N), False, None, 1),
            lambda: sample(space, N, calc_second_order=False, seed=1),
        ),
    }
    print(f"| Work on {INPUTS} inputs | Ours, ms | Library, ms | Ratio |\n|---|---:|---:|---:|")
    for work, pair in pairs.items():
        ours, theirs = map(milliseconds, pair)
        print(f"| {work} | {ours:.1f} | {theirs:,.0f} | {theirs / ours:.1f} |")


if __name__ == "__main__":
    main()
