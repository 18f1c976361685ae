"""Outputs by age or by group, cut down to what a page can show."""

from dataclasses import replace

import numpy as np
import xarray as xr

from uqlab.core.card import ModelCard
from uqlab.core.cells import EVERYONE, same_time, spaced
from uqlab.core.errors import UsageError, require_known
from uqlab.core.numbers import is_number


def at_ages(data: xr.Dataset, card: ModelCard, age: float | None) -> tuple[xr.Dataset, ModelCard]:
    """With each output at this age, or else at three, as an output of its own."""
    ages = data["age"].values if "age" in data.coords else np.array([np.nan])
    if age is not None and not (is_number(age) and same_time(ages, age).any()):
        raise UsageError(f"The result has no age {age!r}; choose one of the model's ages.")
    if np.isnan(ages).all():
        return data.drop_vars("age", errors="ignore"), card
    wanted = [age] if age is not None else spaced(ages)[1:]
    kept = np.flatnonzero(np.isnan(ages) | same_time(ages[:, None], wanted).any(axis=1))
    _, firsts, output_of = np.unique(data["output"][kept], return_index=True, return_inverse=True)
    kept = kept[np.lexsort((ages[kept], firsts[output_of]))]
    suffixes = ["" if np.isnan(each) else f" at age {each:g}" for each in ages[kept]]
    return _renamed(data.isel(cell=kept).drop_vars("age"), card, suffixes)


def in_group(data: xr.Dataset, card: ModelCard, group: str | None) -> tuple[xr.Dataset, ModelCard]:
    """With the outputs of this group, or else of everyone."""
    groups = data["group"].values if "group" in data.coords else np.array([])
    require_known(
        [group] * (group is not None), dict.fromkeys(groups.tolist()), "group", "the result"
    )
    if not groups.size:
        return data, card
    data = data.isel(cell=groups == (group or EVERYONE)).drop_vars("group")
    return _renamed(data, card, [f" ({group})" * bool(group)] * data.sizes["cell"])


def _renamed(
    data: xr.Dataset, card: ModelCard, suffixes: list[str]
) -> tuple[xr.Dataset, ModelCard]:
    pairs = list(zip(data["output"].values.tolist(), suffixes, strict=True))
    card = replace(
        card,
        labels={name + suffix: card.label(name) + suffix for name, suffix in pairs},
        units={name + suffix: card.units.get(name, "") for name, suffix in pairs},
    )
    return data.assign_coords(output=("cell", np.array(["".join(each) for each in pairs]))), card
