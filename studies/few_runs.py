"""What 300 runs recover of a full sensitivity analysis and a full posterior.

The model of Thomas et al. (2014), Obesity 22:590, is quick, so the full answers can be had. Here it
is treated as if each run took an hour.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import uqlab as uq

DATA = Path(__file__).resolve().parents[1] / "data"
SEED = 300
RUNS = 300
YEAR = 2033
CLASSES = {"normal": "normal", "overweight": "I1", "obese": "I2", "extremely obese": "I3"}
DESIGN_FACTOR = 1.286  # published for obesity in England in 2019, and taken for every year
LAST_SURVEY = 1997
INDEX_TARGET = 0.02
SHIFT_TARGET = 0.25  # of a mean, in posterior sds
SPREAD_TARGET = 0.25  # of an sd

# What obesity in England depends on, if each of the ten rates may lie anywhere in its range.
model = uq.catalog.prevalence_plateau("UK")
where = {"outputs": "obesity", "times": [YEAR], "seed": SEED}
full_indices = uq.sobol(model, 2**15, **where)
emulator = uq.emulate(model, RUNS, **where)
few_indices = uq.sobol(emulator, seed=SEED)
plain_indices = uq.sobol(model, 2 ** int(np.log2(RUNS / (len(full_indices.table()) + 2))), **where)
full, few, plain = (
    result.table().set_index("parameter") for result in (full_indices, few_indices, plain_indices)
)
indices = pd.DataFrame(
    {
        "full": full["ST"],
        "emulator": few["ST"],
        "lower": few["ST_lower"],
        "upper": few["ST_upper"],
        "no emulator": plain["ST"],
    }
).sort_values("full", ascending=False)
index_miss = (indices["emulator"] - indices["full"]).abs()
plain_miss = (indices["no emulator"] - indices["full"]).abs()
covered = indices["full"].between(indices["lower"], indices["upper"])

# The starting shares and the three rates of weight gain, from the early surveys.
surveys = uq.read_table(DATA / "england_prevalence.csv").query("year <= @LAST_SURVEY")
edges = surveys[["overweight_or_obese", "obese", "severely_obese"]].to_numpy()
shares = dict(zip(CLASSES, -np.diff(edges, prepend=100, append=0).T, strict=True))
surveys = pd.DataFrame(
    {"year": surveys["year"], **shares, "n": surveys["measured"] / DESIGN_FACTOR**2}
)
starts = {
    name: uq.Parameter(model.parameters[name].value, (0, top))
    for name, top in {"I1_start": 0.5, "I2_start": 0.35, "I3_start": 0.1}.items()
}
problem = uq.Problem(
    model.with_parameters(starts),
    surveys,
    "year",
    {tuple(CLASSES): uq.noise.Multinomial(list(CLASSES.values()), n="n")},
    estimate=[*starts, "a", "a1", "a2"],
)
full_fit = uq.fit(problem, uq.MCMC(), seed=SEED)
few_fit = uq.fit(problem, uq.HistoryMatching(max_runs=RUNS), seed=SEED)
exact, matched = (fit.table().set_index("parameter") for fit in (full_fit, few_fit))
posteriors = pd.DataFrame(
    {
        "full mean": exact["estimate"],
        "mean": matched["estimate"],
        "shift in sds": (matched["estimate"] - exact["estimate"]) / exact["sd"],
        "full sd": exact["sd"],
        "sd": matched["sd"],
        "ratio of sds": matched["sd"] / exact["sd"],
    }
)
shift = posteriors["shift in sds"].abs()
spread = (posteriors["ratio of sds"] - 1).abs()


def cost(result):
    return f"{result.settings['model_runs']:,} runs"


def shortfalls(misses, target):
    beyond = misses.index[misses > target]
    return ", ".join(beyond) if len(beyond) else "none"


def on_outliers():
    """A warning that the full fit shares is about the surveys, and not about the emulator."""
    fits = (full_fit, few_fit)
    if all(any(warning.code == "outliers" for warning in fit.warnings) for fit in fits):
        return " Full MCMC finds outliers in the surveys too, so they are not the emulator's doing."
    return ""


def comparison():
    figure = Figure(figsize=(8.4, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    rows = np.arange(len(indices))
    left.barh(rows, indices["full"], color="#CCCCCC", label="full analysis")
    left.hlines(rows, indices["lower"], indices["upper"], color="#0072B2")
    left.plot(indices["emulator"], rows, "o", color="#0072B2", ms=4, label=f"{RUNS} runs at most")
    left.plot(
        indices["no emulator"], rows, "x", color="#D55E00", label="the same, with no emulator"
    )
    left.set_yticks(rows, indices.index)
    left.set_xlabel(f"Total index of obesity in {YEAR}")
    rows = np.arange(len(exact))
    for table, offset, colour in [(exact, -0.13, "#AAAAAA"), (matched, 0.13, "#0072B2")]:
        lower, middle, upper = (
            (table[name] - exact["estimate"]) / exact["sd"]
            for name in ("lower", "estimate", "upper")
        )
        right.hlines(rows + offset, lower, upper, color=colour, lw=2)
        right.plot(middle, rows + offset, "o", color=colour, ms=4)
    right.set_yticks(rows, exact.index)
    right.set_xlabel("Mean and 95% interval, in sds of the full posterior")
    for axes in (left, right):
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


report = uq.Report(
    "A slow model, from a few hundred runs",
    question=f"How much of a full analysis do {RUNS} runs recover?",
    summary=(
        f"Without an emulator, the {cost(plain_indices)} that the budget allows leave a total "
        f"index {plain_miss.max():.2f} out.{on_outliers()}"
    ),
    keep_order=True,
)
report.add(
    comparison(),
    title="Few runs against many",
    finding=(
        f"An emulator of {RUNS} runs gives every total index to within {index_miss.max():.3f} of "
        f"the answer from {cost(full_indices)}. History matching with {cost(few_fit)} gives every "
        f"posterior mean to within {shift.max():.2f} sd, and every sd to within "
        f"{spread.max():.0%}, of MCMC with {cost(full_fit)}."
    ),
    text="The model is quick, so the full answers can be had. All figures are of one seed.",
    headline=True,
)
report.add(
    indices,
    title="Total indices",
    finding=(
        f"The emulator's 95% intervals hold {covered.sum()} of the {len(indices)} full indices. "
        f"Those that it misses by over {INDEX_TARGET}: {shortfalls(index_miss, INDEX_TARGET)}."
    ),
    text="The full indices have a small sampling error of their own.",
)
report.add(
    posteriors,
    title="Posteriors",
    finding=(
        f"Means that are over {SHIFT_TARGET} sd out: {shortfalls(shift, SHIFT_TARGET)}. Sds that "
        f"are over {SPREAD_TARGET:.0%} out: {shortfalls(spread, SPREAD_TARGET)}."
    ),
    text=f"They are given the surveys of England up to {LAST_SURVEY}.",
)
report.add(few_fit, title="The fit by history matching")
report.add(few_indices, emulator.validation, appendix=True)
report.write()
