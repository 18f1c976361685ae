"""Intervals and draws from stored estimates, which have a `sample` or else linearised errors."""

import numpy as np
import xarray as xr
from scipy import special

from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array, tails
from uqlab.core.wording import listing

# A distribution is stored as its quantiles at these normal scores, so that any level can be drawn.
SCORES = np.linspace(-3.6, 3.6, 37)
PROBABILITIES = special.ndtr(SCORES)


def between_scores(quantiles: Array, level: float) -> tuple[Array, Array]:
    """A central interval from quantiles whose last axis follows `SCORES`."""
    place = np.interp(special.ndtri(tails(level)), SCORES, np.arange(len(SCORES)) * (1 - 1e-12))
    below, part = place.astype(int), place % 1
    ends = quantiles[..., below] + part * (quantiles[..., below + 1] - quantiles[..., below])
    return ends[..., 0], ends[..., 1]


def quantiles(data: xr.Dataset, probabilities: Array) -> Array:
    """As (probability, parameter), within the limits."""
    from scipy import stats
    from scipy.interpolate import PchipInterpolator

    if "sample" in data:
        return np.quantile(data["sample"].values, probabilities, axis=1)
    scores = special.ndtri(probabilities).clip(SCORES[0], SCORES[-1])
    own = _values(data, slice(None), stats.t.ppf(probabilities, data["freedom"].values[:, None])).T
    scales = [
        np.exp(PchipInterpolator(SCORES, np.log(each))(scores)) if each[0] > 0 else scores * np.nan
        for each in data["scale_quantiles"].values
    ]
    ends = np.column_stack([own, *scales])
    return np.clip(ends, *data["limits"].values.T)


def draw(
    data: xr.Dataset, rows: list[int], unit: Array, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """The parameters in `rows` for these points of the unit cube, and any warnings."""
    if lost := [str(data["parameter"].values[row]) for row in rows if np.isnan(data["sd"][row])]:
        raise UsageError(
            f"The fit has no error for {listing(lost)}, so it cannot be drawn from; "
            "follow its warnings and fit again, or use MCMC() with priors."
        )
    if "sample" not in data:
        return _draw_linearised(data, rows, unit, rng)
    sample, n = data["sample"].values[rows], unit.shape[1]
    return sample[:, np.resize(rng.permutation(sample.shape[1]), n)], []


def _draw_linearised(
    data: xr.Dataset, rows: list[int], unit: Array, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """Multivariate t, or normal where the noise was given, cut to the limits."""
    count, n = unit.shape
    sd = data["sd"].values[rows, None]
    strengths, axes = np.linalg.eigh(data["covariance"].values[np.ix_(rows, rows)] / (sd * sd.T))
    root = (axes * np.sqrt(strengths.clip(min=0))) @ axes.T
    (low, high), freedom = data["limits"].values.T[:, rows, None], data["freedom"].values[rows]
    values, pending, normal = np.empty((count, n)), np.arange(n), special.ndtri(unit)
    warnings = []
    for attempt in range(1000):
        scores = root @ normal * t_factors(freedom, len(pending), rng)
        values[:, pending] = tried = _values(data, rows, scores)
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
        "fit fewer parameters, or use MCMC()."
    )


def _values(data: xr.Dataset, rows: list[int] | slice, scores: Array) -> Array:
    """The parameters so many standard errors from their estimates, each on its own scale."""
    count = data.sizes["fitted"]
    estimate, sd = (data[name].values[:count][rows, None] for name in ("estimate", "sd"))
    values = estimate + sd * scores
    if "logarithmic" in data:
        own = data["logarithmic"].values[rows]
        values[own] = estimate[own] * np.exp((sd[own] / estimate[own] * scores[own]).clip(max=500))
    return values


def t_factors(freedom: Array, n: int, rng: np.random.Generator, digits: int = 4) -> Array:
    """What turns rows of n normal draws into Student's t, each with its own `freedom`.

    Rows share their work if the logarithms of that agree to so many `digits`.
    """
    distinct, row_of = np.unique(np.round(np.log(freedom), digits), return_inverse=True)
    factors, chance = np.ones((len(distinct), n)), rng.random(n)
    for row, each in zip(factors, np.exp(distinct), strict=True):
        if np.isfinite(each):
            row[:] = np.sqrt(each / special.chdtri(each, chance).clip(min=1e-100))
    return factors[row_of]
