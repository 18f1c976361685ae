"""`read_parameters`: a table as the parameters of a model."""

import ast
import difflib
import math
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import pandas as pd

from uqlab.core.distributions import Dirichlet, Distribution
from uqlab.core.errors import DataError, ModelError, UQLabError, suggest, warn
from uqlab.core.parameters import Parameter, as_parameters
from uqlab.core.tables.files import open_table
from uqlab.core.tables.grid import Cell, folded
from uqlab.core.tables.layout import columns_of, find_table
from uqlab.core.tables.read import as_lines, marks_of
from uqlab.core.tables.values import Column, Spelling, column_of

_HEADINGS = {
    "name": ["name", "parameter"],
    "value": ["value"],
    "lower": ["lower", "low", "min", "minimum", "lower bound"],
    "upper": ["upper", "high", "max", "maximum", "upper bound"],
    "bounds": ["bounds", "range"],
    "prior": ["prior", "distribution"],
    "fixed": ["fixed"],
    "unit": ["unit", "units"],
    "description": ["description"],
}
_ROLES = {heading: role for role, headings in _HEADINGS.items() for heading in headings}
_PRIORS = {kind.__name__.lower(): kind for kind in (*Distribution.__subclasses__(), Dirichlet)}
_INFINITE = {
    sign + word: float(f"{sign[:1].replace('−', '-')}inf")
    for sign in ("", "+", "-", "−")
    for word in ("inf", "infinity", "∞")
}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_LONGEST_PRIOR = 1000


def read_parameters(
    table: str | PathLike[str] | pd.DataFrame,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    skip: Iterable[int] = (),
) -> dict[str, Parameter]:
    """Parameters by name, from a file or a DataFrame with a row for each.

    The columns are name and value, and any of lower and upper (or bounds, as "0 to 1"), prior
    (as "LogNormal(median=1, sigma=0.5)"), fixed, unit and description. A parameter with neither
    bounds nor a prior is fixed, unless its `fixed` says no. The keywords are `read_table`'s.
    """
    spelling, source = Spelling(decimal, percent="fraction"), "the table"
    if not isinstance(table, pd.DataFrame):
        table, source = open_table(table, encoding, separator, sheet, as_lines(skip)), str(table)
    if isinstance(table, pd.DataFrame):
        frame = table.reset_index() if folded(table.index.name) in _HEADINGS["name"] else table
        given = [(str(name), column_of(cells, spelling)) for name, cells in frame.items()]
        separator = ","
    else:
        given = list(columns_of(table, *find_table(table), spelling).items())
        separator = table.separator
    columns = _by_role(given, source)
    if "bounds" in columns:
        columns["lower"], columns["upper"] = _ends(columns.pop("bounds"))
    numeric = {role: columns[role] for role in ("value", "lower", "upper") if role in columns}
    marks = marks_of(numeric.values())
    fields: dict[str, list[Any]] = {
        role: _numbers(column, marks, separator) if role in numeric else _texts(column)
        for role, column in columns.items()
    }

    if isinstance(table, pd.DataFrame) and "prior" in fields:  # which may hold them as objects
        priors = frame.iloc[:, [column for _, column in given].index(columns["prior"])]
        for row, prior in enumerate(priors):
            if isinstance(prior, Distribution | Dirichlet) or hasattr(prior, "ppf"):
                fields["prior"][row] = prior

    parameters: dict[str, Parameter] = {}
    for row, name in enumerate(map(str, columns["name"].cells)):
        try:
            if not name or name in parameters:
                raise DataError("give every row a name of its own.")
            parameters[name] = _parameter({role: cells[row] for role, cells in fields.items()})
        except UQLabError as error:
            place = columns["name"].place(row)
            raise DataError(f"Parameter {name!r} {place}: {error}", name) from None
    return as_parameters(parameters)


def _by_role(given: Iterable[tuple[str, Column]], source: str) -> dict[str, Column]:
    """Other columns, such as a source, are left alone unless they seem meant to count."""
    columns: dict[str, Column] = {}
    for name, column in given:
        heading = folded(name.replace("_", " "))
        role = _ROLES.get(heading)
        if role in columns:
            raise DataError(f"Two columns of {source} give the {role}; remove or rename {name!r}.")
        if role:
            columns[role] = column
        elif near := difflib.get_close_matches(heading, _ROLES, 1, 0.8):
            raise DataError(f"Unknown column {name!r} in {source}; did you mean {near[0]!r}?")
        elif column.as_numbers and column.mostly(column.as_numbers) and name != "index":
            warn(
                f"The numbers in the column {name!r} of {source} are not used; "
                "state uncertainty in the columns lower, upper and prior."
            )
    for role in ("name", "value"):
        if role not in columns:
            raise DataError(f"There is no column {role!r} in {source}; add it, or rename one.")
    if "bounds" in columns and columns.keys() & {"lower", "upper"}:
        raise DataError(f"There are bounds and also lower or upper in {source}; keep one form.")
    return columns


def _ends(bounds: Column) -> list[Column]:
    pairs: dict[Cell, list[str]] = {}
    for cell in bounds.present:
        text = str(cell).strip("()[] ")
        splits = (re.split(between, text) for between in (r"\s+to\s+|;|,\s", ","))
        pair = next((each for each in splits if len(each) == 2), None)
        if pair is None or re.fullmatch(r"[-+]?\d+,\d+", str(cell)):  # a decimal comma?
            raise DataError(f"{bounds.name(cell)} is not a pair; write it as in '0 to 1'.")
        pairs[cell] = [end.strip().replace("None", "") for end in pair]
    return [
        Column([pairs.get(c, ["", ""])[end] for c in bounds.cells], bounds.place, bounds.spelling)
        for end in (0, 1)
    ]


def _numbers(column: Column, marks: set[str], separator: str | None) -> list[float | None]:
    found = column.numbers(marks, separator)
    for cell in column.present:
        if cell not in found:
            if folded(cell) not in _INFINITE:
                raise DataError(f"{column.name(cell)} is not a number; write one.")
            found[cell] = _INFINITE[folded(cell)]
    return [found.get(cell) for cell in column.cells]


def _texts(column: Column) -> list[str | None]:
    present = set(column.present)
    return [str(cell) if cell in present else None for cell in column.cells]


def _parameter(row: Mapping[str, Any]) -> Parameter:
    if row["value"] is None:
        raise DataError("it has no value; write one.")
    ends = [
        None if end in (-math.inf, math.inf) else end for end in map(row.get, ("lower", "upper"))
    ]
    bounds = None if ends == [None, None] else (ends[0], ends[1])
    word = folded(row.get("prior") or "")
    if word == "uniform" and None in ends:
        raise DataError("a uniform prior needs both bounds; give them.")
    prior = None if word in ("", "uniform", "fixed") else _prior(row["prior"])
    fixed = word == "fixed" or (
        prior is None and all(row.get(e) is None for e in ("lower", "upper"))
    )
    if stated := row.get("fixed"):
        if folded(stated) not in _TRUTH:
            raise DataError(f"fixed is {stated!r}; write yes or no.")
        fixed = _TRUTH[folded(stated)]
    if fixed:  # a table may keep the range of what is fixed for now
        bounds = prior = None
    return Parameter(
        row["value"], bounds, prior, row.get("unit"), row.get("description"), fixed=fixed
    )


def _prior(text: Any) -> Any:
    """One of `uq.dist`, called with plain numbers. The text is parsed and never run."""
    if not isinstance(text, str):
        return text
    try:
        if len(text) > _LONGEST_PRIOR:
            raise ValueError
        call = ast.parse(re.sub(r"^(uq\.)?dist\.", "", text).replace("−", "-"), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError
        positional = [ast.literal_eval(each) for each in call.args]
        named = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
        if kind := _PRIORS.get(call.func.id.lower()):
            return kind(*positional, **named)
    except ModelError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise DataError(
            f"its prior is {text!r:.60}; write a distribution with plain numbers, "
            "as in LogNormal(median=1, sigma=0.5)."
        ) from None
    known = [each.__name__ for each in _PRIORS.values()]
    raise DataError(f"its prior {call.func.id!r} is unknown; {suggest(call.func.id, known)}")
