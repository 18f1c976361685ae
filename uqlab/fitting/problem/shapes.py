"""A user's data, in any shape, as a table with a column under each name that the problem uses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from uqlab.core.errors import DataError, UsageError, require_known
from uqlab.core.tables import read_table
from uqlab.core.tables.grid import as_cell, folded
from uqlab.core.tables.values import Column, is_value
from uqlab.fitting.problem.columns import PLACE, cells, numbers, require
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
    companions = _names(
        [
            getattr(n, each.name)
            for n in observe.values()
            for each in fields(n)
            if each.name != "output"
        ]
    )
    wanted = [*keys, *observed, *companions, *_names([long])]

    data = _frame(given)
    if indexed := [
        name for name in _matches(data.index.names, wanted).values() if name not in data
    ]:
        data = data.reset_index(indexed)
    data = data.rename(columns={own: name for name, own in _matches(data.columns, wanted).items()})
    if long is None and any(column in data for column in observed):
        return data
    if time not in data and (times := [name for name in data if is_value(as_cell(name))])[1:]:
        named = long or _naming_column(data, observed)
        values = long[1] if long else "value" if named else observed[0]
        data = _stacked(data, times, time, values)
    if long := long or _long_columns(data, observed, [*keys, *companions]):
        return _spread(
            data, long[0], long[1], terms, companions, [key for key in keys if key in data]
        )
    return data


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


def _matches(present: Collection[Any], wanted: Collection[Any]) -> dict[Any, Any]:
    """What each wanted name is called, if it is there: just so, or but for case and spaces."""
    found = {name: name for name in wanted if name in present}
    for name in wanted:
        free = [own for own in present if own is not None and own not in found.values()]
        alike = [] if name in found else [own for own in free if folded(own) == folded(name)]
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


def _naming_column(data: pd.DataFrame, observed: Sequence[Any]) -> Any:
    """The column whose cells name what is observed, if there is one."""
    wanted = set(map(folded, observed))
    texts = data.select_dtypes(exclude=["number", "datetime"])
    found = [name for name, each in texts.items() if wanted & set(map(folded, each))]
    if len(found) > 1:
        raise DataError(
            f"The columns {found[0]!r} and {found[1]!r} both name what is observed; "
            "say which does, and which has the values, with long=(names, values)."
        )
    return found[0] if found else None


def _long_columns(
    data: pd.DataFrame, observed: Sequence[Any], used: Sequence[str]
) -> tuple[Any, Any] | None:
    if any(name in data for name in observed) or (names := _naming_column(data, observed)) is None:
        return None
    rest = [name for name in data if name != names and name not in used]
    numeric = [name for name in data.select_dtypes("number") if name in rest]
    for values in ([name for name in rest if folded(name) == "value"], rest):
        if len(values) == 1:
            return names, values[0]
    raise DataError(
        f"The column {names!r} names what is observed, but it is not clear which has the values; "
        f"say so, as in long=({names!r}, {(numeric or ['value'])[0]!r})."
    )


def _spread(
    data: pd.DataFrame,
    names: Any,
    values: Any,
    terms: Sequence[Sequence[Any]],
    companions: Sequence[str],
    keys: Sequence[str],
) -> pd.DataFrame:
    """A long table with a column added for each variable. Its rows stay, so errors can name them.

    Values that belong together, as the classes of a multinomial do, are put on their first row.
    """
    labels, given = cells(data, names), cells(data, values)
    require(data, names, (labels.notna() | given.isna()).to_numpy(), "name every value's variable")
    wanted = [*(name for term in terms for name in term), *(c for c in companions if c not in data)]
    exact = {str(name): name for name in wanted}
    loose = {folded(name): name for name in wanted}
    present = [str(each) for each in labels.dropna().unique()]
    # Case counts only if the table itself has both a name just so and another like it.
    for name in exact.keys() & present:
        if rivals := [
            own
            for own in present
            if own not in exact and own.strip() != name and folded(own) == folded(name)
        ]:
            raise DataError(
                f"The column {names!r} has both {name!r} and {rivals[0]!r}; "
                "spell them alike if they are one variable, or else rename one."
            )
    variable = np.array(
        [exact.get(str(e).strip(), loose.get(folded(e))) for e in labels], dtype=object
    )
    require_known(
        wanted, {*variable, *present} - {None}, "variable", f"the column {names!r}", DataError
    )
    amounts = numbers(data.assign(**{str(values): given.where(pd.notna(variable))}), str(values))

    def occasions(columns: Sequence[Any]) -> tuple[pd.Series, pd.Series]:
        """A number for each combination of these columns, and which repeat of it a row is."""
        rows = pd.Series([str(row) for row in data[list(columns)].to_numpy(object).tolist()])
        return rows, rows.groupby([rows, variable.astype(str)]).cumcount()

    rows, repeat = occasions(keys)
    if repeat[pd.notna(variable)].any():
        rows, repeat = occasions([c for c in data if c not in (names, values, *companions)])
    occasion = rows + repeat.astype(str)
    spread = data.copy()
    for name in wanted:
        own = variable == name
        spread[name] = occasion.map(dict(zip(occasion[own], amounts[own], strict=True))).to_numpy()
    for term in terms:
        among = pd.Series(variable).isin(term)
        first = (among & ~occasion.where(among).duplicated()).to_numpy()
        spread.loc[~first, list(term)] = np.nan
    return spread
