"""Outputs by age, cut down to what a page can show."""

from dataclasses import replace

import numpy as np
import xarray as xr

from uqlab.core.card import ModelCard
from uqlab.core.cells import same_time, spaced
from uqlab.core.errors import UsageError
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
    outputs, ages = data["output"].values[kept], ages[kept]
    places = np.unique(outputs, return_index=True)[1][np.unique(outputs, return_inverse=True)[1]]
    order = np.lexsort((ages, places))

    suffixes = ["" if np.isnan(each) else f" at age {each:g}" for each in ages[order]]
    pairs = list(zip(outputs[order].tolist(), suffixes, strict=True))
    card = replace(
        card,
        labels={name + suffix: card.label(name) + suffix for name, suffix in pairs},
        units={name + suffix: card.units.get(name, "") for name, suffix in pairs},
    )
    names = np.array([name + suffix for name, suffix in pairs])
    return data.isel(cell=kept[order]).drop_vars("age").assign_coords(output=("cell", names)), card
