"""Parameters with their priors as plain data, which JSON holds."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from uqlab.core.aliases import Json
from uqlab.parameters import distributions
from uqlab.parameters.conditional import Conditional
from uqlab.parameters.distributions import Dirichlet, Distribution, Prior, ScipyDistribution
from uqlab.parameters.parameter import Parameter

FAMILIES = {family.__name__: family for family in Distribution.__subclasses__()}
TABULATED = 4097  # quantiles that stand for a distribution that a user has written
FARTHEST_SCORE = 6.0  # the normal score of the outermost of them


def parameter_record(parameter: Parameter) -> dict[str, Json]:
    """Exact for the priors of `uq.dist` and SciPy's own; any other is kept as a table."""
    bounds = None
    if parameter.bounds is not None:
        bounds = [None if end is None else float(end) for end in parameter.bounds]
    return {
        "value": float(parameter.value),
        "bounds": bounds,
        "prior": None if parameter.prior is None else _prior_record(parameter.prior),
        "unit": None if parameter.unit is None else str(parameter.unit),
        "description": None if parameter.description is None else str(parameter.description),
        "fixed": bool(parameter.fixed),
        "log": bool(parameter.log),
    }


def parameter_from_record(record: Mapping[str, Any]) -> Parameter:
    bounds = record["bounds"] and tuple(record["bounds"])
    prior = record["prior"] and _prior_from_record(record["prior"])
    return Parameter(**{**record, "bounds": bounds, "prior": prior})


def _prior_record(prior: Prior) -> dict[str, Json]:
    if isinstance(prior, Conditional):
        return {"kind": "conditional", "named": asdict(prior)}
    if isinstance(prior, Dirichlet):
        return {"kind": "dirichlet", "shares": [[*share] for share in prior.concentrations.items()]}
    if not isinstance(prior, Distribution):
        return _scipy_record(prior)
    if type(prior).__module__ != distributions.__name__:
        return _scipy_record(prior.scipy)
    return {"kind": "uqlab", "family": type(prior).__name__, "named": _plain(prior.given_arguments)}


def _scipy_record(prior: ScipyDistribution) -> dict[str, Json]:
    from scipy import special, stats

    if type(getattr(stats, str(prior.dist.name), None)) is type(prior.dist):
        return {
            "kind": "scipy",
            "family": prior.dist.name,
            "positional": [np.asarray(value).tolist() for value in prior.args],
            "named": _plain(prior.kwds),
        }
    probabilities = special.ndtr(np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, TABULATED))
    ends = [end for end in prior.support() if np.isfinite(end)]
    values = np.unique(np.append(prior.ppf(probabilities), ends))
    return {
        "kind": "masses" if hasattr(prior, "pmf") else "histogram",
        "values": values.tolist(),
        "cumulative": prior.cdf(values).tolist(),
    }


def _plain(arguments: Mapping[str, object]) -> dict[str, Json]:
    return {name: np.asarray(value).tolist() for name, value in arguments.items()}


def _prior_from_record(record: Mapping[str, Any]) -> Prior:
    from scipy import stats

    match record["kind"]:
        case "conditional":
            return Conditional(**record["named"])
        case "dirichlet":
            return Dirichlet(dict(record["shares"]))
        case "uqlab":
            named = {
                name: tuple(value) if isinstance(value, list) else value
                for name, value in record["named"].items()
            }
            return FAMILIES[record["family"]](**named)
        case "masses":
            masses = np.diff(record["cumulative"], prepend=0)
            return stats.rv_discrete(values=(record["values"], masses / masses.sum()))()
        case "histogram":
            histogram = (np.diff(record["cumulative"]), np.array(record["values"]))
            return stats.rv_histogram(histogram, density=False)()
    family = getattr(stats, record["family"])
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{record['family']} is not a distribution")
    return family(*record["positional"], **record["named"])
