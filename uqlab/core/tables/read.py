"""`read_table`: a file as a DataFrame."""

import re
from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from uqlab.core.errors import UsageError, warn
from uqlab.core.numbers import as_count
from uqlab.core.tables.files import open_table
from uqlab.core.tables.grid import Cell, folded
from uqlab.core.tables.layout import columns_of, find_table, without_total
from uqlab.core.tables.values import MISSING, Column, Spelling
from uqlab.core.wording import label

_TRUTH = {"true": True, "false": False}


def read_table(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    percent: str | None = None,
    missing: Iterable[str | float] = (),
    separator: str | None = None,
    sheet: str | None = None,
    skip: Iterable[int] = (),
) -> pd.DataFrame:
    """A table from delimited text, Excel, Parquet or SAS transport, gzipped or not.

    Titles, footnotes and empty rows are left out. A column holds numbers, dates or True and False
    if all its cells do or are missing. Stray text among numbers or dates is kept, with a warning.

    Keywords, which are needed only where an error or a warning asks for them:
        encoding: of text that is neither UTF-8 nor UTF-16, as in "cp1251".
        decimal: "." or ",", where 1,234 could be read two ways.
        dayfirst: whether 03/04/2020 is in April.
        percent: whether 12% is 0.12 ("fraction", the usual reading) or 12 ("number").
        missing: more marks for a missing value than NA, - and the like, as in [-999, "n.d."].
        separator: the character between cells, if not a comma, semicolon, tab or bar.
        sheet: its name, if a workbook has tables in several.
        skip: lines of text or rows of a sheet to leave out, counted from 1.
    """
    marks = _listed(missing)
    spelling = Spelling(decimal, dayfirst, percent, MISSING | {folded(label(m)) for m in marks})
    grid = open_table(path, encoding, separator, sheet, as_lines(skip))
    if isinstance(grid, pd.DataFrame):
        if as_lines(skip):
            raise UsageError(f"{path} has no lines to skip; drop rows from the DataFrame instead.")
        return grid.mask(grid.isin(marks)) if marks else grid
    header, body = find_table(grid)
    columns = columns_of(grid, header, without_total(grid, body), spelling)
    shown = marks_of(columns.values())
    return pd.DataFrame(
        {name: _series(name, column, shown, grid.separator) for name, column in columns.items()}
    )


def as_lines(skip: Any) -> Collection[int]:
    if not isinstance(skip, Iterable):  # pandas would take it for a count
        raise UsageError(f"skip must list lines, as in [1, 2], but is {skip!r}.")
    if isinstance(skip, range) and 0 not in skip:
        return skip
    return {as_count(line, "A line in skip", 1) for line in skip}


def marks_of(columns: Iterable[Column]) -> set[str]:
    """The decimal marks that the numeric columns show."""
    return {mark for each in columns if each.mostly(each.as_numbers) for mark in each.marks}


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _series(name: str, column: Column, marks: set[str], separator: str | None) -> pd.Series:
    values: Mapping[Cell, Any]
    if column.mostly(column.as_numbers):
        values, kind = column.numbers(marks, separator), "number"
        # A code such as -999 may be written -999.0 as well.
        values = {
            c: np.nan if label(v) in column.spelling.missing else v for c, v in values.items()
        }
    elif column.mostly(column.as_dates):
        values, kind = column.dates(), "date"
    elif all(folded(cell) in _TRUTH for cell in column.present):
        values, kind = {cell: _TRUTH[folded(cell)] for cell in column.present}, "truth value"
    else:
        return pd.Series([None if cell == "" else str(cell) for cell in column.cells])
    if stray := [cell for cell in column.present if cell not in values]:
        warn(
            f"{column.name(stray[0])} is not a {kind}, and is kept as text; correct it, or if it "
            f"marks a missing value, give missing=[{stray[0]!r:.60}] in read_table."
        )
    values = {**values, **{cell: cell for cell in stray}}
    series = pd.Series([values.get(cell, np.nan) for cell in column.cells])
    if "date" in folded(name) and all(re.fullmatch(r"[12]\d{7}", str(c)) for c in column.present):
        compact = pd.to_datetime(series.map(label), format="%Y%m%d", errors="coerce")
        return compact if 0 < compact.count() == series.count() else series
    return series
