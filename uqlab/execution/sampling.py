"""Draw a model's uncertain parameters, from their priors and from what `draws=` gives."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from uqlab.core.errors import UsageError, require_known
from uqlab.core.numbers import Array, as_count
from uqlab.core.parameters import Parameter
from uqlab.core.wording import listing, plural
from uqlab.execution.designs import DESIGNS, balance_warnings
from uqlab.models.model import Model, as_columns


@runtime_checkable
class JointDistribution(Protocol):
    """Something, such as a fit, from which several parameters are drawn together."""

    @property
    def _drawn_names(self) -> list[str]: ...

    def _draw(self, unit: Array, rng: np.random.Generator) -> tuple[Array, list[str]]:
        """Values as (parameter, draw) for these points of the unit cube, and any warnings."""


@dataclass(frozen=True)
class Sample:
    names: list[str]
    matrix: Array  # (parameter, draw)
    origin: str  # where the draws came from, in words
    warnings: list[str]

    @property
    def theta(self) -> dict[str, Array]:
        return dict(zip(self.names, self.matrix, strict=True))

    @property
    def size(self) -> int:
        return self.matrix.shape[1]


def sample(model: Model, n: int, draws: Any, design: str, seed: int) -> Sample:
    """n draws. Parameters that `draws` does not cover come from their priors."""
    n = as_count(n, "n", 2)
    require_known([design], DESIGNS, "design", "the call")
    make, design_text = DESIGNS[design]
    rng = np.random.default_rng([seed, 1])  # apart from the design's stream
    warnings = balance_warnings(n) if design == "sobol" else []

    theta: dict[str, Array] = {}
    joint = draws._drawn_names if isinstance(draws, JointDistribution) else []
    require_known(joint, model.parameters, "parameter", "the fit given as draws")
    if draws is not None and not joint:
        theta, rows = as_columns(draws, model, "draws")
        rows = rows or 1
        if rows != n:  # use each row as nearly equally often as possible
            picks = np.resize(rng.permutation(rows), n)
            theta = {name: values[picks] for name, values in theta.items()}
        if 1 < rows < n:
            warnings.append(
                f"The {n:,} draws reuse the {rows:,} rows given, so the Monte Carlo errors leave "
                f"out the noise in those rows; give more rows, or use n = {rows:,}."
            )
    given = [*theta, *joint]
    priors = uncertain(model, without=given)

    # The design turns into the parameters in place, as a copy costs as much as a small model's run.
    matrix = make(len(priors) + len(joint), n, seed) if priors or joint else np.empty((0, n))
    to_priors(priors, matrix[: len(priors)])
    if joint:
        matrix[len(priors) :], notes = draws._draw(matrix[len(priors) :], rng)
        warnings += notes
    elif theta:
        matrix = np.vstack([matrix, *theta.values()])

    origins = [f"{listing(given)} from the {'fit' if joint else 'table given'}"] if given else []
    if priors:
        origins.append(f"{plural(len(priors), 'parameter')} from the priors by {design_text}")
    origin = ", and ".join(origins) or "no uncertain parameter"
    return Sample([*priors, *given], matrix, origin, warnings)


def uncertain(model: Model, without: Collection[str] = ()) -> dict[str, Parameter]:
    """The parameters to draw from their priors."""
    found = {
        name: each for name, each in model.parameters.items() if not (each.fixed or name in without)
    }
    for name, each in found.items():
        if not each.can_be_sampled:
            raise UsageError(
                f"Parameter {name!r} has neither a prior nor two bounds, so it cannot be sampled; "
                "give it either, or make it a plain number."
            )
        if each.is_share and (others := set(each.prior.concentrations) - set(found)):
            raise UsageError(
                f"draws gives {listing(sorted(others))} but not {name!r}, so the shares would not "
                "sum to 1; give all of them or none."
            )
    return found


def to_priors(parameters: Mapping[str, Parameter], unit: Array) -> dict[str, Array]:
    """Overwrite points of the unit cube, one row per parameter, with values; returns the rows."""
    rows = dict(zip(parameters, unit, strict=True))
    weights = {
        name: _log_gamma_quantile(each.prior.concentrations[name], rows[name])
        for name, each in parameters.items()
        if each.is_share
    }
    for name in rows:
        if name in weights:  # gamma variates over their sum are Dirichlet
            group = [weights[other] for other in parameters[name].prior.concentrations]
            rows[name][:] = np.exp(weights[name] - np.logaddexp.reduce(group))
        else:
            rows[name][:] = parameters[name].quantile(rows[name])

    return rows


def _log_gamma_quantile(shape: float, probability: Array) -> Array:
    from scipy import special

    with np.errstate(divide="ignore"):
        direct = np.log(special.gammaincinv(shape, probability))
        # Small shapes underflow, and there the distribution function is x^shape / Γ(shape + 1).
        return np.where(
            direct > -50, direct, (np.log(probability) + special.gammaln(shape + 1)) / shape
        )
