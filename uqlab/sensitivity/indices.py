"""The result of `sobol`."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from uqlab.core.cells import at_last_time, cell_table, select
from uqlab.core.numbers import tails
from uqlab.core.section import MOST_FINDINGS, Chart, Section, Table, omitted
from uqlab.core.wording import listing, number, percent
from uqlab.execution.ensemble import EnsembleResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NEGLIGIBLE = 0.01  # a total index below which an input is left off the page


class SobolIndices(EnsembleResult):
    """How the variance of each output divides among the inputs."""

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row per output, time and parameter: S1 and ST, each with `_lower` and `_upper`.

        Estimates are raw, so noise can make one negative. Where an output does not vary beyond
        numerical error they are NaN, and `no_variance` is true.
        """
        data, z = self._data, NormalDist().inv_cdf(tails(level)[1])
        cells, parameters = cell_table(data), data["parameter"].values
        table = cells.loc[cells.index.repeat(len(parameters))].reset_index(drop=True)
        table["parameter"] = np.tile(parameters, len(cells))
        for index in ("S1", "ST"):
            value, margin = data[index].values.ravel(), z * data[f"{index}_error"].values.ravel()
            table[index] = value
            table[f"{index}_lower"], table[f"{index}_upper"] = value - margin, value + margin
        return table.assign(no_variance=table["ST"].isna())

    def plot(
        self,
        level: float = 0.95,
        *,
        output: str | None = None,
        time: float | None = None,
        age: float | None = None,
        group: str | None = None,
    ) -> "Figure":
        """Bars of the indices at one time: by default, the last at which each output varies."""
        from uqlab.sensitivity.plots import bars

        view = self._view(output, age, group)
        return bars(_latest(select(view.table(level), None, time)), view._card)

    def plot_over_time(
        self,
        level: float = 0.95,
        *,
        output: str | None = None,
        age: float | None = None,
        group: str | None = None,
    ) -> "Figure":
        """The total indices of the leading inputs over time."""
        from uqlab.sensitivity.plots import over_time

        view = self._view(output, age, group)
        return over_time(view.table(level), view._card)

    def _page(self, level: float) -> Section:
        card, table = self._card, self.table(level)
        latest = _latest(table)
        outputs = list(latest.groupby("output", sort=False))
        findings = [self._finding(rows) for _, rows in outputs[:MOST_FINDINGS]]
        largest = table.groupby("parameter", sort=False)["ST_upper"].max()
        if idle := list(largest.index[largest < NEGLIGIBLE]):
            findings.append(
                f"Knowing {listing(idle)} exactly would remove under {percent(NEGLIGIBLE)} "
                f"{'each ' * (len(idle) > 1)}of the variance of any of these outputs."
            )

        bars = f"Sobol indices with their {percent(level)} intervals.{omitted(table)}"
        charts = [Chart("sobol-bars", bars, lambda: self.plot(level))]
        if table.dropna()["time"].nunique() > 1:
            caption = "Total indices over time. A gap is where the output does not vary."
            charts.append(Chart("sobol-over-time", caption, lambda: self.plot_over_time(level)))
        shown = pd.DataFrame(
            {
                "Output": card.label(output),
                card.time_heading: card.time_text(row["time"]),
                "Input": "none: it does not vary" if row["no_variance"] else row["parameter"],
                "First order": _index_text(row, "S1"),
                "Total": _index_text(row, "ST"),
            }
            for output, rows in outputs
            for _, row in _leading(rows).iterrows()
        )
        caption = f"Inputs with a total index of {NEGLIGIBLE} or more; {percent(level)} intervals."
        method = (
            f"From {self.settings['model_runs']:,} runs, with the inputs drawn independently from "
            "their priors. An input's first-order index is the share of an output's variance that "
            "it causes alone. Its total index adds what it causes together with others."
        )
        return Section(
            "What drives the uncertainty",
            findings,
            self.warnings,
            [method],
            charts,
            [Table("sobol", caption, card.without_empty_time(shown), table)],
        )

    def _finding(self, rows: pd.DataFrame) -> str:
        card, ranked = self._card, _leading(rows)
        top = ranked.iloc[0]
        subject = f"{card.label(top['output'])}{card.when(top['time'])}"
        if top["no_variance"]:
            return f"{subject} does not vary with the inputs, beyond numerical error."
        rivals = ranked[ranked["ST_upper"] >= top["ST_lower"]]
        if len(rivals) > 1:
            names = [f"{row.parameter} ({row.ST:.2f})" for row in rivals.itertuples()]
            return (
                f"{subject} is most sensitive to {listing(names)}, whose total indices these runs "
                "cannot put in order."
            )
        text = (
            f"{subject} is most sensitive to {card.parameter_text(top['parameter'])}, "
            f"with a total index of {top['ST']:.2f}"
        )
        if others := [f"{row.parameter} ({row.ST:.2f})" for row in ranked[1:3].itertuples()]:
            text += f"; then {'come' if len(others) > 1 else 'comes'} {listing(others)}"
        return text + "."


def _latest(table: pd.DataFrame) -> pd.DataFrame:
    """Each output's rows at the last time at which it varies, or at its last time."""
    never = table.groupby("output")["no_variance"].transform("all")
    return at_last_time(table[~table["no_variance"] | never])


def _leading(rows: pd.DataFrame) -> pd.DataFrame:
    ranked = rows.sort_values("ST", ascending=False, kind="stable")
    return ranked.head(max(1, (ranked["ST"] >= NEGLIGIBLE).sum()))


def _index_text(row: pd.Series, index: str) -> str:
    if row["no_variance"]:
        return "–"
    value, lower, upper = (number(row[index + end], 0.01) for end in ("", "_lower", "_upper"))
    return f"{value} ({lower} to {upper})"
