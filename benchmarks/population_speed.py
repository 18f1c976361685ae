"""The energy-balance model: one run at growing sizes, and the study's calibration.

Each row is a fresh process, so that its peak memory is its own.
"""

import contextlib
import os
import runpy
import statistics
import subprocess
import sys
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import uqlab as uq

STUDY = Path(__file__).resolve().parents[1] / "studies" / "energy_balance.py"


def one_run(n):
    rng = np.random.default_rng(1)
    codes = {name: rng.integers(1, 6, n) for name in ("ethnicity", "education")}
    flags = {name: rng.integers(0, 2, n) for name in ("female", "income")}
    people = pd.DataFrame({"born": 2004 - rng.uniform(0, 83, n), **codes, **flags})
    model = uq.catalog.energy_balance(people, [2006], by=["female", "ethnicity"])
    began = time.perf_counter()
    mean = model.simulate(seed=1)["mean"].values.flat[0]
    repeats = 1 if time.perf_counter() - began > 5 else max(3, 300_000 // n)
    times = timeit.repeat(lambda: model.simulate(seed=1), number=1, repeat=repeats)
    return statistics.median(times), f"mean {mean:.6f} kg"


def calibration():
    began = time.perf_counter()
    fit = runpy.run_path(str(STUDY))["calibrate"]()[0]
    return (
        time.perf_counter() - began,
        f"payoff {fit.payoff:.0f}, {fit.settings['model_runs']:,} runs",
    )


def row(work, argument, **environment):
    command = [sys.executable, __file__, str(argument)]
    child = psutil.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | environment)
    peak = 0
    while child.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            peak = max(peak, child.memory_info().rss)
        time.sleep(0.02)
    seconds, result = child.communicate()[0].split(maxsplit=1)
    print(f"| {work} | {float(seconds):.3g} | {peak / 1e6:,.0f} | {result.strip()} |", flush=True)


def main():
    print("| Work | Seconds | Peak MB | Result |\n|---|---:|---:|---|")
    row("6,000 people over 5 years, not compiled", 6000, NUMBA_DISABLE_JIT="1")
    for n in (6000, 60_000, 600_000):
        row(f"{n:,} people over 5 years", n)
    row("The study's calibration", 0)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        print(*(one_run(size) if (size := int(sys.argv[1])) else calibration()))
