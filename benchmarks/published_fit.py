"""Fits of published PEtab problems from random starts, beside pyPESTO with fides.

The two sides run at once, each in a process of one thread, and with the same CPU seconds. Loading
and compiling do not count. Ours are whole fits of a few starts each, with their errors and checks.
What is under way when the time is up counts for nothing: a start of theirs, or a whole fit of ours.

Give names to measure only those, each with its seconds if they are not the usual, as in Boehm=10.
"""

import itertools
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

os.environ.update(UQLAB_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
from peers import published

import uqlab as uq


class Case(NamedTuple):
    seconds: float
    starts: int  # in each of our fits
    goal: float  # the log-likelihood that a start is to reach
    origin: str  # of that goal


CASES = {
    "Boehm": Case(40, 200, -138.222, "published"),
    "Zheng": Case(200, 24, 284.9, "fides's best of five"),
    "Bachmann": Case(360, 6, 418.4, "published"),
}
MARGINS = (0.1, 2)


class TimeIsUp(BaseException):
    """It is no Exception, as optimisers catch those."""


def with_random_values(problem, rng):
    """The first start of a fit is at the parameters' values, which must not be the nominal ones."""
    estimated = {}
    for name, parameter in problem.estimated.items():
        scale, back = (np.log, np.exp) if parameter.log else (np.asarray, np.asarray)
        value = back(rng.uniform(*scale(parameter.limits)))
        estimated[name] = replace(parameter, value=float(np.clip(value, *parameter.limits)))
    parts = problem.observations, problem.operator, estimated, problem.start_from
    return uq.Problem.from_parts(*parts, has_search_bounds=True)


def ours(name, seconds):
    """The log-likelihood at the end of each start."""
    problem = uq.load_petab(published.yaml_of(name))
    uq.fit(problem, uq.MaximumLikelihood(starts=1), seed=0)  # which compiles
    method = uq.MaximumLikelihood(starts=CASES[name].starts)
    ends = []
    started = time.process_time()
    for seed in itertools.count(1):
        fit = uq.fit(with_random_values(problem, np.random.default_rng(seed)), method, seed)
        if time.process_time() - started > seconds:
            break
        ends += list(fit.log_likelihood - fit.starts()["gap"])
    return ends


def theirs(name, seconds):
    """With the defaults of pyPESTO and fides, and starts that are uniform on the PEtab scales."""
    from pypesto.optimize import FidesOptimizer, minimize

    problem = published.pypesto_problem(name)
    objective = type(problem.objective)
    evaluate = objective.call_unprocessed
    deadline = time.process_time() + seconds

    def until_deadline(*arguments, **keywords):
        if time.process_time() > deadline:
            raise TimeIsUp
        return evaluate(*arguments, **keywords)

    objective.call_unprocessed = until_deadline
    np.random.seed(1)  # noqa: NPY002, as pyPESTO draws its starts from the global state
    ends = []
    while time.process_time() < deadline:
        try:
            result = minimize(problem, FidesOptimizer(verbose=0), n_starts=1, progress_bar=False)
        except TimeIsUp:
            break
        ends.append(-result.optimize_result[0].fval)
    return ends


def hits(ends, goal):
    return [sum(end >= goal - margin for end in ends) for margin in MARGINS]


def ratio(our_hits, their_hits):
    """A bound if they have none, for which they are given one."""
    if not our_hits:
        return "0" if their_hits else "-"
    return f"{our_hits / their_hits:.1f}" if their_hits else f"over {our_hits}"


def row(name, side, seconds, ends, ratios):
    counts = hits(ends, CASES[name].goal)
    best = f"{max(ends):.2f}" if ends else "-"
    rates = [f"{3600 * count / seconds:,.0f}" for count in counts]
    cells = [name, side, f"{seconds:g}", len(ends), best, *counts, *rates, *ratios]
    return f"| {' | '.join(map(str, cells))} |"


def main(arguments):
    budgets = {}
    for argument in arguments or CASES:
        name, _, seconds = argument.partition("=")
        if name not in CASES:
            sys.exit(f"There is no problem {name}; choose from {', '.join(CASES)}.")
        budgets[name] = float(seconds or CASES[name].seconds)
    print(
        "| Problem | Search | CPU s | Starts finished | Best | Within 0.1 | Within 2 "
        "| Per CPU hour, 0.1 | Per CPU hour, 2 | Ratio, 0.1 | Ratio, 2 |"
    )
    print("|---|---|" + "---:|" * 9)
    for name, seconds in budgets.items():
        published.yaml_of(name)  # which unpacks it before both need it
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            pending = [pool.submit(side, name, seconds) for side in (ours, theirs)]
            our_ends, their_ends = (side.result() for side in pending)
        goal = CASES[name].goal
        ratios = list(map(ratio, hits(our_ends, goal), hits(their_ends, goal)))
        print(row(name, "uqlab", seconds, our_ends, ratios))
        print(row(name, "pyPESTO, fides", seconds, their_ends, ["", ""]), flush=True)
    goals = "; ".join(f"{name} {CASES[name].goal} ({CASES[name].origin})" for name in budgets)
    print(f"\nA start counts if it ends above its goal less the margin. The goals are: {goals}.")


if __name__ == "__main__":
    if published.CONFORMANCE.is_dir():
        main(sys.argv[1:])
    else:
        print("Not measured, as the problems' files are missing.")
