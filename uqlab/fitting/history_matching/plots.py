"""The waves of a history match."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from uqlab.fitting.history_matching.section import Waves
from uqlab.results.axes import log_axis
from uqlab.results.plotting import COLOURS, GREY, legend, panels, wrap

BLUE, ORANGE, GREEN = COLOURS[:3]
SPREAD = 0.5  # of the runs of one wave, along the axis of the waves


def waves(match: Waves) -> Figure:
    table = match.waves()
    design = match.design()
    handles: dict[str, Artist] = {}
    with panels(3 + design.shape[1], 2.3) as (figure, grid):
        left, error, validation = grid[:3]
        _logarithmic(left, table["wave"], table["share_left"], "Share of the prior left")
        _logarithmic(error, table["wave"], table["error"], "Emulator's error, in sds of the noise")
        error.axhline(1, color=GREY, lw=0.8)
        (handles["Q²"],) = validation.plot(table["wave"], table["q2"].clip(lower=0), "s-", c=GREY)
        (handles["coverage of 95% intervals"],) = validation.plot(
            table["wave"], table["coverage"], "^--", color="black"
        )
        validation.set(title="Validation", ylim=(0, 1.05))
        for axes, name in zip(grid[3:], design, strict=False):
            handles |= _runs(axes, design[name], match.draws[name])
        for axes in grid:
            axes.set(xlabel="wave", xlim=(0.5, len(table) + 0.5))
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        legend(figure, handles)
    return figure


def _logarithmic(axes: Axes, waves: pd.Series, values: pd.Series, title: str) -> None:
    axes.plot(waves, values.clip(lower=1e-30), "o-", color=BLUE)
    axes.set(title=title, yscale="log")
    log_axis(axes.yaxis)


def _runs(axes: Axes, values: pd.Series, draws: pd.Series) -> dict[str, Artist]:
    """Of one parameter."""
    offsets = SPREAD * (np.arange(len(values)) * 0.618 % 1 - 0.5)
    places = values.index.get_level_values("wave").to_numpy() + offsets
    failed = values.index.get_level_values("failed").to_numpy(bool)
    handles: dict[str, Artist] = {}
    (handles["run"],) = axes.plot(places[~failed], values[~failed], ".", color=BLUE, ms=3)
    if failed.any():
        (handles["failed run"],) = axes.plot(places[failed], values[failed], "x", c=ORANGE, ms=4)
    lower, upper = draws.quantile([0.025, 0.975])
    handles["95% of the draws"] = axes.axhspan(lower, upper, color=GREEN, alpha=0.35, zorder=0)
    axes.set_title(wrap(str(values.name)))
    if values.min() > 0 and values.quantile(0.99) > 30 * values.median():
        axes.set_yscale("log")
        log_axis(axes.yaxis)
    return handles
