"""A user's data, in any shape, as a table with a column under each name that the problem uses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from os import PathLike
from typing import Any

import pandas as pd

from uqlab.core.errors import DataError, UsageError
from uqlab.core.tables import read_table
from uqlab.core.tables.grid import as_cell
from uqlab.core.tables.values import Column, is_value
from uqlab.fitting.problem.columns import PLACE, loosely, numbers
from uqlab.fitting.problem.long import naming_column, spread, value_column
from uqlab.fitting.problem.noise import Noise
from uqlab.models.model import Model
from uqlab.models.population import PopulationModel


def as_table(
    given: Any,
    model: Model,
    observe: Mapping[Any, Noise],
    time: str,
    others: Sequence[Any],
    long: Any,
) -> pd.DataFrame:
    """`others` are the arguments, besides `time`, that may name columns which tell rows apart."""
    if not (long is None or (isinstance(long, tuple | list) and len(_names(long)) == 2)):
        raise UsageError(f"long must name two columns, as (names, values), but is {long!r}.")
    groups = ["group", *model._by] if isinstance(model, PopulationModel) else []
    keys = _names([time, *others, *groups])
    terms = [list(key) if isinstance(key, tuple) else [key] for key in observe]
    observed = [column for term in terms for column in term]
    companions = [name for noise in observe.values() for name in _columns_of(noise)]

    data = _renamed(_frame(given), [*keys, *observed, *companions, *_names([long])])
    if long is None and any(column in data for column in observed):
        return data
    names = long[0] if long else naming_column(data, observed)
    times = [name for name in data if is_value(as_cell(name))]
    if time not in data and len(times) > 1:
        unnamed = observed[0] if names is None else "value"
        data = _stacked(data, times, time, long[1] if long else unnamed)
    if names is None:
        return data
    long = long or (names, value_column(data, names, [*keys, *companions]))
    return spread(data, long, terms, companions, keys)


def _frame(data: Any) -> pd.DataFrame:
    if isinstance(data, str | PathLike):
        return read_table(data)
    if not isinstance(data, pd.DataFrame | Mapping):
        raise UsageError(f"data must be a DataFrame or a file's path, but is {data!r:.60}.")
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise DataError(f"The data are not a table ({error}); give lists of one length.") from error


def _names(arguments: Sequence[Any]) -> list[str]:
    listed = (each if isinstance(each, tuple | list) else [each] for each in arguments)
    return [name for each in listed for name in each if isinstance(name, str)]


def _columns_of(noise: Noise) -> list[str]:
    return _names([getattr(noise, each.name) for each in fields(noise) if each.name != "output"])


def _renamed(data: pd.DataFrame, wanted: Collection[Any]) -> pd.DataFrame:
    """With its columns, and any of its index, spelled as they are wanted."""
    indexed = [own for own in _matches(data.index.names, wanted).values() if own not in data]
    data = data.reset_index(indexed) if indexed else data
    return data.rename(columns={own: name for name, own in _matches(data.columns, wanted).items()})


def _matches(present: Collection[Any], wanted: Collection[Any]) -> dict[Any, Any]:
    """What each wanted name is called, if it is there: just so, or loosely."""
    found = {name: name for name in wanted if name in present}
    for name in wanted:
        free = [own for own in present if own is not None and own not in found.values()]
        alike = [] if name in found else [own for own in free if loosely(own) == loosely(name)]
        if len(alike) > 1:
            raise DataError(
                f"{name!r} could be the column {alike[0]!r} or {alike[1]!r}; spell it as one does.",
                name,
            )
        if alike:
            found[name] = alike[0]
    return found


def _stacked(data: pd.DataFrame, times: Sequence[Any], time: str, values: str) -> pd.DataFrame:
    """A table with a column per time, as one with a row per time."""
    header = Column([as_cell(name) for name in times], lambda _: "in the header")
    moments: dict[Any, Any] = {**header.numbers(), **header.dates()}
    rest = data.drop(columns=times)
    for name in rest:
        if str(name)[:1].isdigit():
            raise DataError(f"The column {name!r} stands among times; make it one, or rename it.")
    parts = [
        rest.assign(**{time: moments[cell], values: numbers(data, name)}).set_axis(
            [f"{row + 1}, under {name}," for row in range(len(data))]
        )
        for name, cell in zip(times, header.cells, strict=True)
    ]
    return pd.concat(parts).rename_axis(PLACE)
