"""One log-likelihood, and one gradient, of each published PEtab problem, beside AMICI.

Times are CPU seconds on one thread, at the nominal values. Give names to measure only those.
"""

import os
import sys
import time
import warnings
from typing import NamedTuple

os.environ.update(UQLAB_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
from peers import published
from peers.published import AmiciPeer, RoadRunnerPeer

import uqlab as uq

TOLERANCES = np.logspace(-5, -11, 7)  # of ours
WITH_ROADRUNNER = ("Lang", "Chen")
MOST_FOR_FORWARD = 10_000  # states times parameters, beyond which AMICI's adjoint is far quicker


class Measured(NamedTuple):
    """The cells of a problem's row in each table."""

    likelihood: list[str]
    gradient: list[str]


def seconds(*calls):
    """The median time of each. They take turns, for up to 25 rounds or about three seconds."""
    rounds = []
    while len(rounds) < 25 and np.sum(rounds) < 3:
        rounds.append([cpu_time(call) for call in calls])
    return np.median(rounds, axis=0)


def cpu_time(call):
    started = time.process_time()
    call()
    return time.process_time() - started


def milliseconds(taken):
    return f"{1000 * taken:,.0f}" if taken >= 0.1 else f"{1000 * taken:.3g}"


def at_matched_error(name, peer, allowed):
    """Our problem at the loosest tolerance that is as accurate as the peer."""
    for rtol in TOLERANCES:
        problem = uq.load_petab(published.yaml_of(name), rtol=rtol)
        if error_of(problem, peer) <= allowed:
            break
    return problem


def error_of(problem, peer):
    return peer.error_of(problem.predict()["prediction"].to_numpy())


def measure(name):
    peer = AmiciPeer(name)
    their_error = peer.error_of(peer.predictions())
    problem = uq.load_petab(published.yaml_of(name))
    matched = at_matched_error(name, peer, their_error)
    target = problem.target()
    point = np.array([peer.nominal[parameter] for parameter in target.names])
    calls = [problem.log_likelihood, matched.log_likelihood, peer.log_likelihood]
    if name in WITH_ROADRUNNER:
        calls.append(RoadRunnerPeer(name).simulate)
    for call in calls:
        call()
    default, ours, *theirs = seconds(*calls)
    likelihood = [
        f"{peer.states} / {peer.conditions}",
        f"{error_of(problem, peer):.0e} / {their_error:.0e}",
        *map(milliseconds, [default, ours, *theirs]),
        *[""] * (4 - len(calls)),
        f"{min(theirs) / default:.2f}",
        f"{min(theirs) / ours:.2f}",
    ]
    point = point.clip(*target.bounds.T)
    return Measured(likelihood, gradient_cells(target, point, peer))


def gradient_cells(target, point, peer):
    """The difference is the largest, on the parameters' own scales, over the largest element."""
    values = dict(zip(target.names, point, strict=True))
    methods = ["adjoint"]
    if peer.states * len(point) <= MOST_FOR_FORWARD:
        methods.append("forward")
    target.log_likelihood_gradient(point)  # which compiles
    gradients = {}

    def ours():
        gradients["ours"] = target.log_likelihood_gradient(point)

    def theirs(method):
        return lambda: gradients.update({method: peer.gradient(values, method)})

    our_time, *their_times = seconds(ours, *map(theirs, methods))
    scaled = peer.on_its_scales(values, gradients["ours"])
    reference = gradients[methods[-1]]
    difference = np.abs(scaled - reference).max() / np.abs(reference).max()
    solved = np.isfinite([gradients[method] for method in methods]).all(axis=1)
    cells = [
        milliseconds(taken) if is_solved else "fails"
        for taken, is_solved in zip(their_times, solved, strict=True)
    ]
    fastest = np.min(their_times, where=solved, initial=np.inf)
    return [
        str(len(point)),
        f"{difference:.0e}",
        milliseconds(our_time),
        *cells,
        *[""] * (2 - len(methods)),
        f"{fastest / our_time:.2f}",
    ]


def print_table(headings, rows):
    print(f"| {headings} |")
    print("|---" + "|---:" * headings.count("|") + "|")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |")
    print()


def main(names):
    warnings.simplefilter("ignore")  # of the problems' own oddities
    measured = {}
    for name in names:
        measured[name] = measure(name)
        print(name, *measured[name], file=sys.stderr)
    print_table(
        "Log-likelihood | States / conditions | Error, ours / AMICI's | Ours, ms | At AMICI's "
        "error | AMICI | libRoadRunner | Our lead | At AMICI's error",
        {name: rows.likelihood for name, rows in measured.items()},
    )
    print_table(
        "Gradient | Parameters | Difference | Ours, ms | AMICI's adjoint | Its forward | Our lead",
        {name: rows.gradient for name, rows in measured.items()},
    )


if __name__ == "__main__":
    if published.CONFORMANCE.is_dir():
        main(sys.argv[1:] or published.PROBLEMS)
    else:
        print("Not measured, as the problems' files are missing.")
