"""Runs of a small and a large Vensim model, by `load_vensim` and by PySD, on one thread.

The small one is an SIR model. The large one has that in each of 100 regions, which mix, with a
lookup, a smoothed response and a fixed delay in each.
"""

import os
import time
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ.update(UQLAB_CACHE="off", UQLAB_THREADS="1")

import numpy as np
import pysd

import uqlab as uq

CLOCK = ["INITIAL TIME = 0", "FINAL TIME = 100", "SAVEPER = 1"]
SMALL = [
    "S = INTEG(-infection, N - 5)", "I = INTEG(infection - recovery, 5)", "R = INTEG(recovery, 0)",
    "infection = beta * S * I / N", "recovery = I / duration", "beta = 0.3", "duration = 5",
    "N = 1000", "TIME STEP = 0.03125", "ill = I",
]  # fmt: skip
LARGE = [
    "Region: (r1-r100)", "N[Region] = 1000 + 10 * Region", "beta = 0.3", "duration = 5",
    "S[Region] = INTEG(waning[Region] - infection[Region], N[Region] - 5)",
    "I[Region] = INTEG(infection[Region] - recovery[Region], 5)",
    "R[Region] = INTEG(recovery[Region] - waning[Region], 0)",
    "ill = SUM(I[Region!])", "share[Region] = 0.9 * I[Region] / N[Region] + 0.1 * ill / 150500",
    "caution((0, 1), (0.01, 0.95), (0.02, 0.85), (0.05, 0.7), (0.1, 0.6), (1, 0.5))",
    "seen[Region] = SMOOTH3(share[Region], 7)",
    "infection[Region] = beta * caution(seen[Region]) * S[Region] * share[Region]",
    "recovery[Region] = I[Region] / duration",
    "waning[Region] = DELAY FIXED(recovery[Region], 60, 0)", "TIME STEP = 0.25",
]  # fmt: skip
BATCH = 1024


def milliseconds(work, rounds=1):
    times = []
    for _ in range(rounds):
        began = time.process_time()
        work()
        times.append(1000 * (time.process_time() - began))
    return np.median(times)


def write(equations, folder):
    path = Path(folder, "model.mdl")
    text = "".join(f"{equation} ~~|\n" for equation in equations + CLOCK)
    path.write_text("{UTF-8}\n" + text, encoding="utf-8")
    return path


def measure(equations, folder, end):
    """PySD runs up to the time `end`, and the time of its steps is scaled to the whole run."""
    path = write(equations, folder)
    load = partial(uq.load_vensim, path, outputs="ill")
    ours = load()
    theirs = partial(pysd.read_vensim(path).run, return_columns=["ill"])
    results = []
    starting = milliseconds(partial(theirs, final_time=0))
    stepping = milliseconds(lambda: results.append(theirs(final_time=end))) - starting
    batch = partial(ours.simulate, {"beta": np.linspace(0.2, 0.4, BATCH)})
    times = {
        "Loading, by PySD": milliseconds(partial(pysd.read_vensim, path)),
        "Loading and compiling for one run": milliseconds(lambda: load().simulate()),
        "Compiling for a batch, and running it": milliseconds(batch),
        "One run, by PySD": starting + stepping * 100 / end,
        "One run": milliseconds(ours.simulate, 5),
        f"Each run of a batch of {BATCH:,}": milliseconds(batch, 3) / BATCH,
    }
    np.testing.assert_allclose(ours.simulate()["ill"][: end + 1], results[0]["ill"], rtol=1e-9)
    return times


warnings.filterwarnings("ignore", module="pysd")
with TemporaryDirectory() as folder:
    trivial = uq.load_vensim(write(["y = INTEG(k, 0)", "k = 1", "TIME STEP = 1"], folder))
    once = milliseconds(lambda: [trivial.simulate({"k": [1] * runs}) for runs in (1, BATCH)])
    small = measure(SMALL, folder, 100)
    large = measure(LARGE, folder, 2)

print("| Milliseconds | 3 stocks, 3,200 steps | 600 stocks, 400 steps |\n|---|---:|---:|")
for work in small:
    cells = (f"{float(f'{column[work]:.2g}'):,g}" for column in (small, large))
    print(f"| {work} | {' | '.join(cells)} |")
print("\nPySD's run of the large model is scaled up from its first 8 steps.")
print(f"The loop itself is compiled once per install, in {once / 1000:.1f} s for both widths.")
