"""Nested dataclasses as a flat dictionary of arrays, which can be stored without pickle."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Arrays: TypeAlias = dict[str, NDArray[np.generic]]


def flatten(value: object, path: str) -> Arrays:
    """The arrays of a dataclass, a tuple, an array or a scalar, with `path` as their prefix."""
    if is_dataclass(value):
        arrays: Arrays = {f"{path}.class": np.array(type(value).__name__)}
        members = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, tuple):
        arrays = {f"{path}.length": np.array(len(value))}
        members = {str(index): member for index, member in enumerate(value)}
    else:
        return {path: np.asarray(value)}
    for name, member in members.items():
        arrays |= flatten(member, f"{path}.{name}")
    return arrays


def restore(
    arrays: Mapping[str, NDArray[np.generic]], path: str, classes: Mapping[str, type]
) -> object:
    """The inverse of `flatten`. Only the given classes are ever built."""
    if f"{path}.class" in arrays:
        cls = classes[str(arrays[f"{path}.class"])]
        return cls(*(restore(arrays, f"{path}.{field.name}", classes) for field in fields(cls)))
    if f"{path}.length" in arrays:
        length = int(arrays[f"{path}.length"])
        return tuple(restore(arrays, f"{path}.{index}", classes) for index in range(length))
    array = np.asarray(arrays[path])
    return array.item() if array.ndim == 0 else array
