"""The fit against the data."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from uqlab.core.card import ModelCard
from uqlab.core.plotting import COLOURS, label_over_time, legend, panels
from uqlab.core.wording import percent


def fit_against_data(
    observations: pd.DataFrame, curves: pd.DataFrame, card: ModelCard, level: float
) -> Figure:
    groups = observations.groupby("column", sort=False)
    handles: dict[str, Any] = {}
    with panels(groups.ngroups) as (figure, grid):
        for axes, (column, rows) in zip(grid, groups, strict=False):
            output = rows["output"].iloc[0]
            factor, unit = card.measure(output)
            curve = curves[curves["output"] == output].sort_values("time")
            label_over_time(axes, card, card.labels.get(output, str(column)), unit)
            x, along = card.shown_time(rows["time"]), card.shown_time(curve["time"])
            if x.isna().any() or along.isna().any():  # no course over time: go by row
                x = along = np.arange(1, len(rows) + 1)
                curve = rows.assign(margin=curve["margin"].iloc[0] if len(curve) == 1 else np.nan)
                axes.set_xlabel("observation")
            fitted, margin = curve["fitted"] * factor, curve["margin"] * factor
            (handles["fit"],) = axes.plot(along, fitted, color=COLOURS[0])
            handles[f"{percent(level)} interval of the fit"] = axes.fill_between(
                along, fitted - margin, fitted + margin, color=COLOURS[0], alpha=0.18, lw=0
            )
            observed, noise = rows["observed"] * factor, rows["margin"] * factor
            bars = axes.errorbar(x, observed, noise, fmt="o", color="black", ms=4, lw=0.9)
            handles["data"] = bars
            axes.margins(x=0.05)
        legend(figure, handles)
    return figure
