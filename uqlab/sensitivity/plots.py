"""Figures of Sobol indices."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from uqlab.core.card import ModelCard
from uqlab.core.cells import with_times
from uqlab.core.plotting import (
    COLOURS,
    GREY,
    label_over_time,
    label_rows,
    legend,
    line_style,
    panels,
    wrap,
)

MOST_BARS = 8
MOST_LINES = 7


def bars(table: pd.DataFrame, card: ModelCard) -> Figure:
    """`table` has each output at one time."""
    groups = table.groupby("output", sort=False)
    count = min(table["parameter"].nunique(), MOST_BARS)
    styles = {"ST": ("total", -0.19, COLOURS[0]), "S1": ("first order", 0.19, "#A6D3F0")}
    handles: dict[str, Any] = {}
    with panels(groups.ngroups, height=1.1 + 0.3 * count, sharex=True) as (figure, grid):
        for axes, (output, rows) in zip(grid, groups, strict=False):
            rows = rows.sort_values("ST", ascending=False, kind="stable").head(count)
            for index, (name, offset, colour) in styles.items():
                values = rows[index].fillna(0)
                margins = (rows[f"{index}_upper"] - values).fillna(0)
                places = np.arange(len(rows)) + offset
                drawn = axes.barh(
                    places, values, 0.38, xerr=margins, color=colour, error_kw={"lw": 0.9}
                )
                handles[name] = drawn.patches[0]
            label_rows(axes, list(rows["parameter"]))
            title = card.label(output) + card.when(rows["time"].iloc[0])
            axes.set(title=wrap(title, 24), xlabel="share of variance")
            _mark_if_constant(axes, rows)
        legend(figure, handles)
    return figure


def over_time(table: pd.DataFrame, card: ModelCard) -> Figure:
    table = with_times(table)
    leading = table.groupby("parameter", sort=False)["ST"].max().nlargest(MOST_LINES).index
    groups = table.groupby("output", sort=False)
    handles: dict[str, Any] = {}
    with panels(groups.ngroups, sharey=True) as (figure, grid):
        for axes, (output, cells) in zip(grid, groups, strict=False):
            for position, name in enumerate(leading):
                rows, style = cells[cells["parameter"] == name], line_style(position)
                time, band = card.shown_time(rows["time"]), (rows["ST_lower"], rows["ST_upper"])
                (handles[name],) = axes.plot(time, rows["ST"], **style)
                axes.fill_between(time, *band, color=style["color"], alpha=0.15, lw=0)
            label_over_time(axes, card, card.label(output), "total index")
            _mark_if_constant(axes, cells)
        legend(figure, handles)
    return figure


def _mark_if_constant(axes: Axes, rows: pd.DataFrame) -> None:
    if rows["no_variance"].all():
        axes.text(0.5, 0.5, "no variance", transform=axes.transAxes, ha="center", color=GREY)
