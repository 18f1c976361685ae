"""What a solution predicts: each observation with its noise, and the course between them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from uqlab.core.numbers import Array
from uqlab.fitting.intervals import PROBABILITIES, t_factors
from uqlab.fitting.problem.ages import goes_by_age
from uqlab.fitting.problem.likelihood import Likelihood
from uqlab.fitting.problem.problem import Problem
from uqlab.fitting.solution import Solution

POINTS = 200  # on a curve
MOST_NUMBERS = 10_000_000  # in the simulated data


def predictions(found: Solution, estimate: Array, rng: np.random.Generator) -> dict[str, Any]:
    """The variables `observation_*` and `curve_*` of a stored fit."""
    problem = found.local.objective.problem
    rows, curve = problem._rows, _curve_rows(problem)
    n = int(np.clip(MOST_NUMBERS // len(rows), 200, 4000))
    fitted, band, draw = _uncertain(found, estimate, rows, n, rng)
    means, scales = draw()
    if np.isnan(fitted).any():  # the run fails in the hold-out, which does not touch the fit
        fitted[~rows["held_out"]] = _uncertain(found, estimate, problem._fitted_rows, 2, rng)[0]

    means = means + found.local.objective.scatter(found.local.point, n)
    likelihood = Likelihood.of(rows, problem._noise, problem._scales)
    scatter = np.full(band.shape, np.nan)
    if (ran := np.isfinite(means).all(axis=0) & np.isfinite(scales).all(axis=0)).any():
        simulated = likelihood.simulate(means[:, ran], scales[:, ran], rng)
        scatter = _quantiles(simulated)
        scatter[np.isnan(band)] = np.nan
    sd = likelihood.sd(fitted[:, None], found.local.scales)[:, 0]

    course = fitted
    if curve is not rows:
        with np.errstate(invalid="ignore"):  # an output need not be finite where there are no data
            between = _uncertain(found, estimate, curve, min(n, 2000), rng)
        curve, course, band = (
            (rows, fitted, band) if np.isnan(between[0]).any() else (curve, *between[:2])
        )
    labels = ["experiment", "column", "time", *rows.filter(["age", "age_to", "group"])]
    rows = problem._measured(rows.assign(fitted=fitted, sd=sd))
    curve = problem._measured(curve.assign(fitted=course))
    columns = [*labels, "output", "observed", "held_out", "fitted", "sd"]
    return {
        **_variables("observation", rows[columns]),
        **_variables("curve", curve[[*labels, "fitted"]]),
        "observation_quantiles": (("observation", "score"), scatter[rows.index]),
        "curve_quantiles": (("curve", "score"), band[curve.index]),
    }


def _uncertain(
    found: Solution, estimate: Array, rows: pd.DataFrame, n: int, rng: np.random.Generator
) -> tuple[Array, Array, Callable[[], tuple[Array, Array]]]:
    """Predictions at the estimate, their quantiles, and what draws n of them and of the scales."""
    from scipy import stats

    local, objective = found.local, found.local.objective
    count, problem = len(objective.names), objective.problem
    if found.sample is not None:
        runs = n if problem.model._compiled else min(n, 500)
        sample = found.sample[:, rng.permutation(found.sample.shape[1])[:runs]]
        points = np.column_stack([estimate[:count], sample[:count]])
        fitted, means = np.split(objective.predict(points, problem._view(rows)), [1], axis=1)
        ran = np.isfinite(means).all(axis=0)
        band = _quantiles(means[:, ran] if ran.any() else means)
        again = np.resize(np.arange(means.shape[1]), n)
        return fitted[:, 0], band, lambda: (means[:, again], sample[count:, again])

    fitted, jacobian, _ = objective.slopes(local.point[:, None], problem._view(rows))
    root, likelihood = jacobian[..., 0] @ local.errors.root, Likelihood.of(rows, problem._noise, [])
    spread, freedom = np.linalg.norm(root, axis=1, keepdims=True), local.freedom(root)
    # What moves with parameters that the data leave free, as a forecast may, has no interval.
    blind = local.errors.blind / np.abs(local.errors.blind / local.sizes[:, None]).max(axis=0)
    drift = np.linalg.norm(jacobian[..., 0] @ blind, axis=1, keepdims=True)
    spread[drift > np.maximum(spread, 1e-3 * np.abs(fitted))] = np.nan
    distinct, row_of = np.unique(freedom, return_inverse=True)
    band = likelihood.moved(fitted, spread * stats.t.ppf(PROBABILITIES, distinct[:, None])[row_of])

    def draw() -> tuple[Array, Array]:
        moves = (
            root @ rng.standard_normal((root.shape[1], n)) * t_factors(freedom, n, rng, digits=1)
        )
        return likelihood.moved(fitted, moves), local.draw_scales(n, rng)

    return fitted[:, 0], band, draw


def _quantiles(draws: Array) -> Array:
    """Of each row. For so many of them, a sort is several times faster than `np.quantile`."""
    ordered = np.sort(draws).astype(float, copy=False)
    below, part = np.divmod(PROBABILITIES * (ordered.shape[1] - 1), 1)
    lesser, greater = (ordered.take(below.astype(int) + up, axis=1, mode="clip") for up in (0, 1))
    return np.where(np.isnan(ordered[:, -1:]), np.nan, lesser + part * (greater - lesser))


def _curve_rows(problem: Problem) -> pd.DataFrame:
    """Rows like the observations but at many times, if the model can be run at any."""
    rows, model = problem._rows, problem.model
    if not (model._compiled and model._any_times) or goes_by_age(rows):
        return rows
    time, since = rows["time"].to_numpy(), rows["since"].to_numpy()
    repeats = rows.duplicated(["term", "experiment", "column", *rows.filter(["age", "age_to"])])
    parts = []
    for _, own in sorted(rows.groupby(["term", "experiment"]).indices.items()):
        lengths = time[own] - since[own]
        if np.ptp(lengths) > 1e-9 * lengths[0]:  # counts over unlike intervals follow no curve
            parts.append((own, time[own], since[own]))
            continue
        series, first = own[~repeats.to_numpy()[own]], model._start + np.nan_to_num(lengths[0])
        times = np.tile(np.linspace(first, time[own].max(), POINTS), len(series))
        parts.append((series.repeat(POINTS), times, times - lengths[0]))
    chosen, time, since = map(np.concatenate, zip(*parts, strict=True))
    return rows.iloc[chosen].assign(time=time, since=since).reset_index(drop=True)


def _variables(dimension: str, table: pd.DataFrame) -> dict[str, Any]:
    return {
        f"{dimension}_{name}": (
            dimension,
            column.to_numpy(str if column.dtype.kind == "O" else None),
        )
        for name, column in table.items()
    }
