"""The result of `propagate`, `evaluate` and `read_runs`."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Self

import pandas as pd
import xarray as xr

from uqlab.core.aliases import Moments
from uqlab.core.cells import Layout, by_output
from uqlab.core.errors import UsageError
from uqlab.execution.ensemble import EnsembleResult, draws_table, flat_section
from uqlab.results.section import Section
from uqlab.results.views import Labels, Outputs, chosen
from uqlab.uncertainty.report import profile_charts, propagation_section, ranked_outputs
from uqlab.uncertainty.summaries import succeeded, summary_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Propagation(EnsembleResult):
    """A model's outputs over draws of its parameters, or over the rows of a design."""

    @property
    def runs(self) -> xr.Dataset:
        """The runs by output.

        `propagate` leaves out those that failed, and of over a million holds only the first.
        `evaluate` keeps every row of its table, with NaN for a failed run.
        """
        return by_output(self.dataset["value"])

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters of those runs."""
        return draws_table(self.dataset)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row per output, time and element: mean, sd, median, lower and upper.

        `mc_error` is the Monte Carlo standard error of the mean, and `median_mc_error`,
        `lower_mc_error` and `upper_mc_error` are those of the quantiles. Above a million runs,
        `quantile_error` is the most by which those differ from the exact quantiles of the runs.

        The rows of a design need not be a random sample, so for `evaluate` the errors are NaN.
        """
        return summary_table(self, level)

    def plot(
        self,
        level: float = 0.95,
        *,
        output: Outputs = None,
        **labels: Labels,
    ) -> "Figure":
        """A fan chart for each output, or a histogram for one without a course over time.

        `output` is one or several outputs, elements or slices, and a keyword such as `age="old"`
        chooses one label of an axis or a list of them. Each element gets a panel, on one scale for
        its output. Where that would take more than 12, an output gets a heat map of its medians.
        """
        from uqlab.results.drawing import figure_of
        from uqlab.uncertainty.plots import fan_chart, medians

        def draw(view: Propagation) -> "Figure":
            values = succeeded(view.dataset)["value"].values
            return fan_chart(view.table(level), view.table(0.5), values, view.description, level)

        return figure_of(self, output, labels, draw, ranked_outputs, partial(medians, level=level))

    def plot_profiles(
        self,
        level: float = 0.95,
        *,
        output: Outputs = None,
        times: Moments | None = None,
        **labels: Labels,
    ) -> "Figure":
        """Medians and intervals along an axis, at a few times. Choose one label of any other."""
        from uqlab.results.profiles import profiles

        view = self._with_axes(output, labels)
        return profiles(view.table(level), Layout.of(view.dataset).axes, self.description, times)

    def plot_heat_map(self, *, output: Outputs = None, **labels: Labels) -> "Figure":
        """The medians of each output that has axes, by element and time."""
        from uqlab.results.drawing import heat_maps
        from uqlab.uncertainty.plots import medians

        view = self._with_axes(output, labels)
        axes = Layout.of(view.dataset).axes
        maps = {name: medians(chosen(view, name, {}), name) for name in axes}
        return heat_maps(maps, axes, self.description)

    def section(self, level: float) -> Section:
        section = flat_section(self, level, propagation_section, "median")
        section.charts.extend(profile_charts(self, level, self.plot_profiles, self.plot_heat_map))
        return section

    def _with_axes(self, output: Outputs, labels: Mapping[str, Labels]) -> Self:
        view = chosen(self, output, labels)
        axes = Layout.of(view.dataset).axes
        if not axes:
            raise UsageError("These outputs have no ages, nor any other axis; use plot() instead.")
        return chosen(view, list(axes), {})
