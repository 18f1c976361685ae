"""The result of `fit`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from uqlab.core.card import Measure
from uqlab.core.cells import cell_table
from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array, tails
from uqlab.core.result import Result
from uqlab.core.section import MOST_FINDINGS, Chart, Section, Table
from uqlab.core.wording import listing, number, percent, plural, sentence, span

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Result):
    """Estimates with their errors. As `draws=`, it gives parameters with their correlations."""

    @property
    def estimates(self) -> dict[str, float]:
        """The model's fitted parameters, ready for `simulate`. `table` adds estimated noise."""
        return dict(zip(self._drawn_names, self._data["estimate"].values.tolist(), strict=False))

    @property
    def converged(self) -> bool:
        return bool(self.settings["converged"])

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: estimate, sd, lower and upper. Intervals are cut to the bounds."""
        from scipy import stats

        data, count = self._data, len(self._drawn_names)
        estimate, sd, freedom = (data[name].values for name in ("estimate", "sd", "freedom"))
        probabilities = np.array(tails(level))[:, None]
        ends = estimate + sd * stats.t.ppf(probabilities, freedom)
        squares = stats.chi2.isf(probabilities, freedom[count:])
        ends[:, count:] = estimate[count:] * np.sqrt(freedom[count:] / squares)
        lower, upper = np.clip(ends, *data["limits"].values.T)
        columns = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame({"parameter": data["parameter"].values, **columns})

    def plot(self, level: float = 0.95) -> "Figure":
        """The data with their noise, and the fitted course with its interval."""
        from scipy import stats

        from uqlab.fitting.plots import fit_against_data

        data, upper = self._data, tails(level)[1]
        margin = data["curve_sd"].values * stats.t.ppf(upper, data["freedom"].values[0])
        curve = cell_table(data, fitted=data["curve"].values, margin=margin)
        rows = self._observations
        rows["margin"] = rows["sd"] * stats.norm.ppf(upper)
        return fit_against_data(rows, curve, self._card, level)

    @property
    def _observations(self) -> pd.DataFrame:
        names = ("time", "column", "output", "observed", "fitted", "sd")
        return pd.DataFrame({name: self._data[f"observation_{name}"].values for name in names})

    @property
    def _drawn_names(self) -> list[str]:
        return self._data["parameter"].values[: self._data.sizes["fitted"]].tolist()

    def _draw(self, unit: Array, rng: np.random.Generator) -> tuple[Array, list[str]]:
        """Multivariate t, or normal where the noise was given, cut to the limits."""
        from scipy import special

        data, (count, n) = self._data, unit.shape
        estimate, sd = (data[name].values[:count, None] for name in ("estimate", "sd"))
        if lost := np.array(self._drawn_names)[np.isnan(sd[:, 0])].tolist():
            raise UsageError(
                f"The fit has no error for {listing(lost)}, so it cannot be drawn from; "
                "follow its warnings and fit again."
            )
        strengths, axes = np.linalg.eigh(data["covariance"].values / (sd * sd.T))
        root = sd * (axes * np.sqrt(strengths.clip(min=0))) @ axes.T
        (low, high), freedom = data["limits"].values.T[:, :count, None], data["freedom"].values[0]
        values, pending, normal = np.empty((count, n)), np.arange(n), special.ndtri(unit)
        warnings = [f"From the fit: {each}" for each in self.warnings]
        for attempt in range(1000):
            if np.isfinite(freedom):
                normal = normal / np.sqrt(rng.chisquare(freedom, len(pending)) / freedom)
            values[:, pending] = tried = estimate + root @ normal
            pending = pending[((tried < low) | (tried > high)).any(axis=0)]
            if attempt == 0 and len(pending) > 0.05 * n:
                warnings.append(
                    f"{len(pending) / n:.0%} of the draws from the fit fell outside the bounds and "
                    "were drawn again, so the bounds shape this result as well as the data."
                )
            if not len(pending):
                return values, warnings
            normal = rng.standard_normal((count, len(pending)))
        raise UsageError(
            "The fit is far wider than its bounds, so it cannot be drawn from; "
            "leave out draws= to use the priors, or fit fewer parameters."
        )

    def _section(self, level: float) -> Section:
        card, table, rows = self._card, self.table(level), self._observations
        units = {each["parameter"]: each["unit"] for each in card.parameters}
        findings = [
            f"The estimate of {card.parameter_text(row.parameter)} is "
            f"{_estimate_text(row, units[row.parameter], level)}."
            for row in table.head(min(len(self._drawn_names), MOST_FINDINGS)).itertuples()
        ]
        estimates = pd.DataFrame(
            {
                "Parameter": row.parameter,
                "Unit": units.get(row.parameter, ""),
                "Estimate": number(row.estimate, row.sd),
                "Standard error": number(row.sd, row.sd),
                f"{percent(level)} interval": span(row.lower, row.upper),
            }
            for row in table.itertuples()
        )
        residuals = pd.DataFrame(
            {
                "Data": (measure := card.measure(row.output)).heading(row.column),
                card.time_heading: card.time_text(row.time),
                "Observed": measure.bare(row.observed, row.sd),
                "Fitted": measure.bare(row.fitted, row.sd),
                "Noise (sd)": measure.bare(row.sd, row.sd),
            }
            for row in rows.itertuples()
        )
        method = (
            f"{sentence(self.settings['method'])} on {plural(len(rows), 'observation')}, which "
            f"{'converged' if self.converged else 'did not converge'}. Errors come from the "
            "model's slopes at the estimate."
        )
        caption = f"The fit against the data. Bars hold {percent(level)} of the data's noise."
        return Section(
            "Fit to the data",
            findings,
            self.warnings,
            [method],
            [Chart("fit", caption, lambda: self.plot(level))],
            [
                Table("fit", "Estimates.", estimates, table),
                Table(
                    "residuals", "Observed and fitted.", card.without_empty_time(residuals), rows
                ),
            ],
        )


def _estimate_text(row: Any, unit: str, level: float) -> str:
    measure = Measure(100, "%") if unit == "fraction" else Measure(1, unit)
    if np.isnan(row.sd):
        return f"{measure.text(row.estimate)}, with an unknown error"
    return measure.with_interval(row.estimate, row.lower, row.upper, level)
