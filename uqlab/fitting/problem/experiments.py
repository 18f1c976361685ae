"""Experiments that share a model, and the names of their own parameters."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from uqlab.core.errors import UsageError, require_known
from uqlab.core.numbers import is_number
from uqlab.core.wording import label
from uqlab.models.model import Model

Conditions = dict[str, dict[str, float]]  # the known parameter values of each experiment


def series_name(column: str, experiment: str) -> str:
    return f"{column} ({experiment})" if experiment else column


def own_name(name: str, experiment: str) -> str:
    return f"{name}[{experiment}]"


def read_conditions(given: Any, labels: Sequence[str], model: Model) -> Conditions:
    """With an entry for every experiment."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(each, Mapping) and all(map(is_number, each.values())) for each in given.values()
    ):
        raise UsageError(
            "conditions must map experiments to parameter values, as in {'north': {'N': 500}}."
        )
    named = {label(key): values for key, values in given.items()}
    require_known(named, labels, "experiment", "conditions")
    for values in named.values():
        require_known(values, model.parameters, "parameter", "conditions")
    return {key: {n: float(v) for n, v in named.get(key, {}).items()} for key in labels}


def as_seen_by(
    experiment: str, theta: Mapping[str, Any], known: Mapping[str, Any], names: Collection[str]
) -> dict[str, Any]:
    """The model's parameters, whose `names` these are, in one experiment.

    Its own entries of `theta` come first, then what is `known` of it, then the shared entries.
    """
    shared = {name: value for name, value in theta.items() if name in names}
    if not experiment:
        return shared
    own = {name: theta[key] for name in names if (key := own_name(name, experiment)) in theta}
    return shared | dict(known) | own
