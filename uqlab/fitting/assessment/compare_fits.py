"""`compare_fits`: several methods on one problem."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from uqlab.core.card import ModelCard
from uqlab.core.errors import UsageError
from uqlab.core.numbers import as_seed
from uqlab.core.result import Result
from uqlab.core.section import Chart, Section, Table
from uqlab.core.wording import listing, number, percent, sentence, span, yes_no
from uqlab.execution.ensemble import settings
from uqlab.fitting.fit import fit
from uqlab.fitting.mcmc.posterior import Posterior
from uqlab.fitting.problem.problem import Problem
from uqlab.fitting.result import Fit
from uqlab.fitting.search.objective import require_problem
from uqlab.fitting.section import covered
from uqlab.fitting.solution import require_method

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare_fits(
    problem: Problem, methods: Sequence[Any] | Mapping[str, Any], seed: int | None = None
) -> "FitComparison":
    """Fit by each of `methods`, a list or a mapping by name, and set the fits side by side.

    A finished fit of the same data can stand for its method. A method that does not apply is left
    out with a warning.
    """
    began, seed, problem = time.perf_counter(), as_seed(seed), require_problem(problem)
    if not (isinstance(methods, list | tuple | Mapping) and methods):
        raise UsageError("methods must list some methods, as in [LeastSquares(), MCMC()].")
    named = list(methods.items()) if isinstance(methods, Mapping) else [("", m) for m in methods]
    for _, each in named:
        if not isinstance(each, Fit):
            require_method(each)
        elif each.settings["data_sha256"] != problem._digest:
            raise UsageError("One of the fits is of other data; fit it to this problem first.")
    _warm_up(problem)

    fits: dict[str, Fit] = {}
    refusals = []
    for given, each in named:
        try:
            done = each if isinstance(each, Fit) else fit(problem, each, seed)
        except UsageError as error:
            refusals.append(f"{given or type(each).__name__} is left out. {error}")
            continue
        name = str(given or done.settings["method"])
        fits[f"{name} ({len(fits) + 1})" if name in fits else name] = done
    if not fits:
        raise UsageError(refusals[0])

    said = pd.Series({name: each.warnings for name, each in fits.items()}).explode().dropna()
    warnings = [
        f"{sentence(listing(list(rows.index)))}: {text}"
        for text, rows in said.groupby(said, sort=False)
    ]
    runs = sum(each.settings["model_runs"] for each in fits.values())
    made = settings("compare fits", seed, runs, began, data_sha256=problem._digest)
    return FitComparison(_nest(fits), problem.model._card(), made, refusals + warnings)


def _warm_up(problem: Problem) -> None:
    """So that no method's time includes compiling the model or loading a library."""
    import emcee  # noqa: F401
    import lmfit  # noqa: F401

    problem._predictions({}, 1, problem._fitted_view, problem._run)


def _nest(fits: Mapping[str, Fit]) -> xr.Dataset:
    """All fits in one dataset, where the names of the nth begin with `n.`."""
    parts = [
        each._data.rename(
            {name: f"{n}.{name}" for name in {*each._data.variables, *each._data.dims}}
        )
        for n, each in enumerate(fits.values())
    ]
    records = [
        json.dumps([isinstance(each, Posterior), asdict(each._card), each.settings, each.warnings])
        for each in fits.values()
    ]
    return xr.merge(parts).assign(method=np.array(list(fits)), record=("method", np.array(records)))


class FitComparison(Result):
    """Fits of one problem by several methods."""

    @property
    def fits(self) -> dict[str, Fit]:
        """Each fit in full, by name."""
        data, fits = self._data, {}
        for n, name in enumerate(data["method"].values):
            own = data[[key for key in data.variables if str(key).startswith(f"{n}.")]]
            own = own.rename(
                {key: str(key).split(".", 1)[1] for key in {*own.variables, *own.dims}}
            )
            sampled, card, made, warnings = json.loads(data["record"].values[n])
            fits[str(name)] = (Posterior if sampled else Fit)(
                own, ModelCard(**card), made, warnings
            )
        return fits

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row per method and parameter: estimate, sd, lower, upper, and the method's figures.

        These are log_likelihood, holdout_rmse, holdout_covered (the share of held-out data within
        the prediction interval), model_runs, seconds and converged.
        """
        parts = {}
        for name, each in self.fits.items():
            held = each.residuals(level).query("held_out")
            parts[name] = each.table(level)[
                ["parameter", "estimate", "sd", "lower", "upper"]
            ].assign(
                log_likelihood=each.log_likelihood,
                holdout_rmse=np.sqrt((held["residual"] ** 2).mean(skipna=False)),
                holdout_covered=covered(held.dropna(subset="lower")).mean(),
                model_runs=each.settings["model_runs"],
                seconds=each.settings["seconds"],
                converged=each.converged,
            )
        return pd.concat(parts, names=["method"]).reset_index("method").reset_index(drop=True)

    def plot(self, level: float = 0.95) -> "Figure":
        """Each parameter's estimate and interval by each method."""
        from uqlab.fitting.assessment.plots import estimates_by_method

        return estimates_by_method(self.table(level), level)

    def _section(self, level: float) -> Section:
        table, fits = self.table(level), self.fits
        fitted = {name for each in fits.values() for name in each._positions}
        methods = table.drop_duplicates("method")
        outputs = {
            name for each in fits.values() for name in each._data["observation_output"].values
        }
        measures = {self._card.measure(name, difference=True) for name in outputs}
        measure = measures.pop() if len(measures) == 1 else self._card.measure("")
        summary = pd.DataFrame(
            {
                "Method": sentence(row.method),
                "Log-likelihood": number(row.log_likelihood, 0.1),
                measure.heading("Hold-out error"): measure.bare(
                    row.holdout_rmse, row.holdout_rmse / 5
                ),
                "Hold-out covered (%)": number(100 * row.holdout_covered, 10),
                "Model runs": f"{row.model_runs:,}",
                "Seconds": number(row.seconds, row.seconds),
                "Converged": yes_no(row.converged),
            }
            for row in methods.itertuples()
        )
        estimates = pd.DataFrame(
            {
                "Parameter": name,
                "Method": sentence(row.method),
                "Estimate": number(row.estimate, min(row.sd, abs(row.estimate))),
                f"{percent(level)} interval": span(row.lower, row.upper),
            }
            for name, rows in table.groupby("parameter", sort=False)
            for row in rows.itertuples()
        )
        caption = (
            "The log-likelihood is at the estimates, with the noise at its likeliest."
            + " The hold-out error is a root mean square."
            * bool(methods["holdout_rmse"].notna().any())
        )
        return Section(
            "Fitting methods compared",
            _agreement(table[table["parameter"].isin(fitted)]),
            self.warnings,
            [],
            [Chart("methods", "Estimates and intervals by method.", lambda: self.plot(level))],
            [
                Table("methods", caption, summary.loc[:, (summary != "–").any()], table),
                Table("estimates", "Estimates by method.", estimates),
            ],
        )


def _agreement(table: pd.DataFrame) -> list[str]:
    """Sentences on the greatest differences between the methods that converged."""
    findings, good = [], table[table["converged"]]
    if failed := table["method"][~table["converged"]].unique().tolist():
        findings.append(f"{sentence(listing(failed))} did not converge.")
    gaps, ratios = [], []
    for name, rows in good.groupby("parameter", sort=False):
        for one, other in combinations(rows.itertuples(), 2):
            # A method with no error is held to the other's, or to agreement in three digits.
            sd = np.nan_to_num(np.fmin(one.sd, other.sd)) + 1e-3 * abs(one.estimate) + 1e-300
            gaps.append((abs(one.estimate - other.estimate) / sd, name, one, other))
            narrow, wide = sorted([one, other], key=lambda row: row.upper - row.lower)
            if narrow.upper > narrow.lower and wide.upper > wide.lower:
                ratio = (wide.upper - wide.lower) / (narrow.upper - narrow.lower)
                ratios.append((ratio, name, narrow, wide))
    if not gaps:
        return findings or [f"Only {good['method'].iloc[0]} was run."]
    gap, name, one, other = max(gaps, key=lambda each: each[0])
    if gap > 1:
        names = list(dict.fromkeys(each[1] for each in gaps if each[0] > 1))
        spread = abs(one.estimate - other.estimate)
        first = (
            f"The methods disagree on {listing(names)} by more than a standard error: {name} is "
            f"{number(one.estimate, spread)} by {one.method} but {number(other.estimate, spread)} "
            f"by {other.method}."
        )
    else:
        methods = listing(good["method"].unique().tolist())
        first = f"The estimates by {methods} agree within a standard error."
    ratio, name, narrow, wide = max(ratios, key=lambda each: each[0], default=(0, "", one, other))
    if ratio > 1.5:
        findings.append(
            f"The interval of {name} is {number(ratio, ratio)} times as wide by {wide.method} "
            f"as by {narrow.method}."
        )
    return [first, *findings]
