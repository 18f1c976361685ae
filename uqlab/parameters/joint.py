"""Draws of parameters whose priors depend on each other: shares, and latent parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from types import MappingProxyType
from typing import TypeAlias

import numpy as np

from uqlab.core.numbers import Array
from uqlab.parameters.conditional import Conditional
from uqlab.parameters.parameter import Parameter, conditional_priors, shares_of

Quantile: TypeAlias = Callable[[Parameter, Array], Array]

EDGE = 2.0**-53  # the least distance of a probability from 0 and 1, whose normal score is infinite
POINTS = 4096  # from which the marginal distributions of latent parameters are read
PLASTIC = 1.324717957244746  # the multiples of its inverse powers fill a square evenly


def to_priors(
    parameters: Mapping[str, Parameter],
    unit: Array,
    quantile: Quantile = Parameter.quantile,
    known: Mapping[str, float | Array] = MappingProxyType({}),
) -> dict[str, Array]:
    """Overwrite points of the unit cube, one row per parameter, with values; returns the rows.

    This is inverse transform sampling. The shares of a Dirichlet are gamma variates over their sum.
    A latent parameter follows its centre and its sd, which are `known` if they are not drawn here.
    """
    rows = dict(zip(parameters, unit, strict=True))
    log_gammas = {
        name: _log_gamma_quantile(shares_of(parameter)[name], rows[name])
        for name, parameter in parameters.items()
        if parameter.is_share
    }
    for name, parameter in parameters.items():
        if parameter.is_share:
            group = [log_gammas[other] for other in shares_of(parameter)]
            rows[name][:] = np.exp(log_gammas[name] - np.logaddexp.reduce(group))
        elif not parameter.is_latent:
            rows[name][:] = quantile(parameter, rows[name])
    for name, prior in conditional_priors(parameters).items():
        centre, sd = (rows[parent] if parent in rows else known[parent] for parent in prior.parents)
        rows[name][:] = prior.value(centre, sd, normal_scores(rows[name]))
    return rows


def families(parameters: Mapping[str, Parameter], others: Sequence[str] = ()) -> list[list[str]]:
    """Sets that conditional priors tie together, among these parameters and uncertain `others`."""
    names = dict.fromkeys([*parameters, *others])
    family_of: dict[str, set[str]] = {}
    for name, prior in conditional_priors(parameters).items():
        tied = [family_of.get(key, {key}) for key in (name, *prior.parents) if key in names]
        family = max(tied, key=len)
        for other in tied:
            if other is not family or len(other) == 1:
                family |= other
                family_of |= dict.fromkeys(other, family)
    members: dict[int, list[str]] = {}
    for name in names:
        if name in family_of:
            members.setdefault(id(family_of[name]), []).append(name)
    return [tied for tied in members.values() if len(tied) > 1]


def prior_quantiles(
    parameters: Mapping[str, Parameter], probabilities: Sequence[float] | Array
) -> dict[str, Array]:
    """Of each latent parameter under all the priors, by quasi-Monte Carlo to about 1% of its range.

    Steps with one sd add up to one normal step from the parameter that they set out from. So this
    is an integral in three dimensions. A parameter is left out if those two cannot be drawn alone.
    """
    priors = conditional_priors(parameters)
    if not priors:
        return {}
    points = np.arange(POINTS) + 0.5
    scores = normal_scores(points / POINTS)

    @cache
    def draws(name: str, power: int) -> Array | None:
        if parameters[name].fixed:
            return np.full(POINTS, float(parameters[name].value))
        if parameters[name].has_own_distribution:
            return parameters[name].quantile(points / PLASTIC**power % 1)
        return None

    ranks = (np.asarray(probabilities) * POINTS).astype(int).clip(max=POINTS - 1)
    whole: dict[str, Conditional] = {}
    quantiles = {}
    for name, prior in priors.items():
        before = whole.get(prior.centre)
        if before and (before.sd, before.log) == (prior.sd, prior.log):
            whole[name] = replace(before, factor=math.hypot(before.factor, prior.factor))
        else:
            whole[name] = prior
        centre = draws(whole[name].centre, 1)
        sd = draws(prior.sd, 2)
        if centre is not None and sd is not None:
            quantiles[name] = np.sort(whole[name].value(centre, sd, scores))[ranks]
    return quantiles


def normal_scores(probability: Array) -> Array:
    from scipy import special

    return special.ndtri(probability.clip(EDGE, 1 - EDGE))


def _log_gamma_quantile(shape: float, probability: Array) -> Array:
    from scipy import special

    with np.errstate(divide="ignore"):
        direct = np.log(special.gammaincinv(shape, probability))
        # Small shapes underflow, and there the distribution function is x^shape / Γ(shape + 1).
        return np.where(
            direct > -50, direct, (np.log(probability) + special.gammaln(shape + 1)) / shape
        )
