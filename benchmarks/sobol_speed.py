"""Sobol indices with intervals for 300 outputs, against a call of SALib for each.

Our time is the whole of `sobol(...).table()`, with the design and the model's runs. SALib's is that
of `analyze` alone. It is called for every tenth output, and its time is multiplied by ten.
"""

import threading
import time

import numpy as np
import psutil
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample

import uqlab as uq

N, TIMES, EVERY = 8192, np.linspace(15.6, 1560, 100), 10


def with_peak_memory(work):
    done, peak, process = threading.Event(), [0], psutil.Process()

    def watch():
        while not done.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch).start()
    began, result = time.perf_counter(), work()
    done.set()
    return result, time.perf_counter() - began, peak[0]


def main():
    model = uq.catalog.valencia()
    uq.sobol(model, 64, seed=1)  # compiles
    table, ours, memory = with_peak_memory(lambda: uq.sobol(model, N, times=TIMES, seed=1).table())

    bounds = {name: each.bounds for name, each in model.parameters.items() if each.bounds}
    space = {"num_vars": len(bounds), "names": list(bounds), "bounds": list(bounds.values())}
    design = dict(zip(bounds, sample(space, N, calc_second_order=False, seed=1).T, strict=True))
    runs, theirs, gaps, widths = model.simulate(design, times=TIMES), 0, [], []
    for (output, moment), rows in list(table.groupby(["output", "time"]))[::EVERY]:
        values, began = runs[output].sel(time=moment).values.copy(), time.perf_counter()
        found = analyze(space, values, calc_second_order=False, seed=1)
        theirs += EVERY * (time.perf_counter() - began)
        gaps += [abs(rows[index] - found[index]).max() for index in ("S1", "ST")]
        widths.append((rows["ST_upper"] - rows["ST"]).max() / found["ST_conf"].max())
    print("| Outputs | Ours, s | SALib, s | Ratio | Peak MB | Greatest difference | Our width |")
    print("|---:|---:|---:|---:|---:|---:|---:|")
    print(
        f"| {len(table) // len(bounds)} | {ours:.2f} | {theirs:.0f} | {theirs / ours:.0f} | "
        f"{memory / 1e6:,.0f} | {max(gaps):.0e} | {np.median(widths):.2f} |"
    )


if __name__ == "__main__":
    main()
