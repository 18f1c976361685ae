"""The one place that knows ArviZ, whose interface changed between 0.23 and 1."""

import warnings
from collections.abc import Mapping
from typing import Any

from uqlab.core.numbers import Array


def as_arviz(groups: Mapping[str, Mapping[str, Array]]) -> Any:
    """From groups of arrays that begin with (chain, draw)."""
    arviz = _arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups)
    return arviz.from_dict(groups)


def leave_one_out(data: Any) -> tuple[Array, Array]:
    """The log predictive density of each case, and the Pareto k that says if it can be trusted."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about high k, which the caller reports
        found = _arviz().loo(data, pointwise=True)
    pointwise = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
    return pointwise.values, found.pareto_k.values


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1
        import arviz

    return arviz
