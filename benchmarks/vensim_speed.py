"""Runs of an SIR model in 3,200 steps with 101 saved times, by `load_vensim` and by PySD."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pysd

import uqlab as uq

EQUATIONS = [
    "S = INTEG(-infection, N - 5)", "I = INTEG(infection - recovery, 5)", "R = INTEG(recovery, 0)",
    "infection = beta * S * I / N", "recovery = I / duration", "beta = 0.3", "duration = 5",
    "N = 1000", "INITIAL TIME = 0", "FINAL TIME = 100", "TIME STEP = 0.03125", "SAVEPER = 1",
]  # fmt: skip


def milliseconds(work):
    rounds = []
    for _ in range(5):
        began = time.process_time()
        work()
        rounds.append(1000 * (time.process_time() - began))
    return np.median(rounds)


with TemporaryDirectory() as folder:
    path = Path(folder, "sir.mdl")
    path.write_text("{UTF-8}\n" + "".join(f"{each} ~~|\n" for each in EQUATIONS), encoding="utf-8")
    ours, theirs = uq.load_vensim(path), pysd.read_vensim(path)

print("| Method | ms per run |\n|---|---:|")
print(f"| PySD's `run` | {milliseconds(theirs.run):.3g} |")
for n in (1, 100, 4096):
    each = milliseconds(lambda n=n: ours.simulate({"beta": np.linspace(0.2, 0.4, n)})) / n
    print(f"| `simulate`, batch of {n:,} | {each:.2g} |")
