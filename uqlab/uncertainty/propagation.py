"""The result of `propagate`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from uqlab.core.cells import at_last_time, by_output, cell_table, select, spaced
from uqlab.core.section import MOST_FINDINGS, Chart, Section, Table, omitted
from uqlab.core.summaries import summarise
from uqlab.core.wording import number, percent
from uqlab.execution.ensemble import EnsembleResult
from uqlab.uncertainty.tally import summarise_tally, tallied

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Propagation(EnsembleResult):
    """A model's outputs over draws of its parameters."""

    @property
    def runs(self) -> xr.Dataset:
        """The runs that succeeded, by output. Of over a million, only the first are held."""
        return by_output(self._data["value"])

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters of those runs."""
        return self._draws

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row per output and time: mean, sd, median, lower and upper.

        `mc_error` is the Monte Carlo standard error of the mean, and `median_mc_error`,
        `lower_mc_error` and `upper_mc_error` are those of the quantiles. Above a million runs,
        `quantile_error` is the most by which those differ from the exact quantiles of the runs.
        """
        if "knot" in self._data.dims:
            return cell_table(self._data, **summarise_tally(self._data, level))
        return cell_table(self._data, **summarise(self._data["value"].values, level))

    def plot(
        self,
        level: float = 0.95,
        *,
        output: str | None = None,
        age: float | None = None,
        group: str | None = None,
    ) -> "Figure":
        """A fan chart for each output, or a histogram for one without a course over time."""
        from uqlab.uncertainty.plots import fan_chart

        view = self._view(output, age, group)
        return fan_chart(
            view.table(level), view.table(0.5), view._data["value"].values, view._card, level
        )

    def plot_profiles(
        self, level: float = 0.95, *, output: str | None = None, times: Any = None
    ) -> "Figure":
        """For an age-structured model: medians and intervals against age, at a few times."""
        from uqlab.core.age_plots import profiles

        return profiles(select(self.table(level), output, None), self._card, times)

    def plot_heat_map(self, *, output: str | None = None) -> "Figure":
        """For an age-structured model: the medians by age and time."""
        from uqlab.core.age_plots import age_by_time

        return age_by_time(select(self.table(), output, None), self._card)

    def _section(self, level: float) -> Section:
        section = super()._section(level)
        if "age" in self._data.coords:
            caption = f"By age: the median, and the range that holds {percent(level)} of the runs."
            section.charts.append(Chart("age-profiles", caption, lambda: self.plot_profiles(level)))
        if "age" in self._data.coords and len(np.unique(self._data["time"])) > 3:
            section.charts.append(
                Chart("age-by-time", "The median by age and time.", self.plot_heat_map)
            )
        return section

    def _page(self, level: float) -> Section:
        card, table = self._card, self.table(level)
        findings = [
            f"{card.label(row.output)}{card.when(row.time)}: {self._told(table, row, level)}"
            f"{self._since(table, row)}."
            for row in at_last_time(table).head(MOST_FINDINGS).itertuples()
        ]
        few = table[table["time"].isin(spaced(table["time"])) | table["time"].isna()]
        shown = pd.DataFrame(self._shown(row, level) for row in few.itertuples())
        caption = f"The median of the runs and the range that holds {percent(level)} of them."
        count = tallied(self._data) if "knot" in self._data.dims else self._data.sizes["draw"]
        return Section(
            "Uncertainty in the outputs",
            findings,
            self.warnings,
            [f"From {count:,} runs, with {self.settings['draws']}."],
            [Chart("fan", caption + omitted(table), lambda: self.plot(level))],
            [
                Table(
                    "propagation",
                    "The Monte Carlo error is about how far an end of the interval would move "
                    "with another seed.",
                    card.without_empty_time(shown),
                    table,
                )
            ],
        )

    def _told(self, table: pd.DataFrame, row: Any, level: float) -> str:
        greatest = table["median"][table["output"] == row.output].abs().max()
        if max(-row.lower, row.upper) < self._card.precision * greatest:
            return "next to 0"
        return self._card.measure(row.output).with_interval(row.median, row.lower, row.upper, level)

    def _since(self, table: pd.DataFrame, last: Any) -> str:
        course = table[table["output"] == last.output].sort_values("time")
        if len(course) < 2:
            return ""
        card, measure = self._card, self._card.measure(last.output)
        first, peak = course.iloc[0], course.loc[course["median"].idxmax()]

        def told(row: pd.Series) -> str:
            spread = max(row["upper"] - row["lower"], last.upper - last.lower) / 2
            return measure.text(row["median"], spread) + card.when(row["time"])

        if peak["median"] - max(first["median"], last.median) > 0.1 * abs(peak["median"]):
            return f", after the median peaks at {told(peak)}"
        return f", against {told(first)}"

    def _shown(self, row: Any, level: float) -> dict[str, str]:
        card, measure = self._card, self._card.measure(row.output)
        error = max(row.lower_mc_error, row.upper_mc_error) * measure.factor
        return {
            "Output": measure.heading(card.label(row.output)),
            card.time_heading: card.time_text(row.time),
            "Median": measure.bare(row.median, (row.upper - row.lower) / 2),
            f"{percent(level)} interval": measure.span(row.lower, row.upper),
            "Monte Carlo error": number(error, 10 * error),
        }
