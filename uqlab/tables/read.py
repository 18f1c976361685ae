"""`read_table`: a file as a DataFrame."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from uqlab.core.aliases import FilePath
from uqlab.core.caveats import Caveat
from uqlab.core.errors import DataError, UsageError, warn
from uqlab.core.numbers import as_count
from uqlab.core.wording import label
from uqlab.tables.censored import Range, is_ambiguous, is_censored, values_and_ranges
from uqlab.tables.files import open_table
from uqlab.tables.grid import Cell, Row, folded
from uqlab.tables.labels import names_labels, would_lose_labels
from uqlab.tables.layout import columns_of, find_table, without_total
from uqlab.tables.marks import MISSING
from uqlab.tables.periods import is_period
from uqlab.tables.stata import VALUE_LABELS
from uqlab.tables.values import Column, Doubtful, Spelling, is_value, require_no_doubt

_TRUTH = {"true": True, "false": False}


def read_table(
    path: FilePath,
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
    """A table from delimited text, Excel, Parquet, Stata or SAS transport, compressed or not.

    Titles, footnotes and empty rows are left out. A column holds numbers, dates or True and False
    if all its cells do or are missing. Stray text among numbers or dates is kept, with a warning.
    A censored value such as <0.5 is kept as text too, for a `Problem` to read.

    Keywords, which are needed only where an error or a warning asks for them:
        encoding: of text that is neither UTF-8 nor UTF-16, as in "cp1251".
        decimal: "." or ",", where 1,234 could be read two ways.
        dayfirst: whether 03/04/2020 is in April.
        percent: whether 12% is 0.12 ("fraction", the usual reading) or 12 ("number").
        missing: more marks for a missing value than NA, - and the like, as in [-999, "n.d."].
        separator: the character between cells, if not a comma, semicolon, tab, bar or spaces.
        sheet: its name, if a workbook has tables in several.
        skip: lines of text or rows of a sheet to leave out, counted from 1.
    """
    marks = _listed(missing)
    spelling = Spelling(decimal, dayfirst, percent, MISSING | {folded(label(m)) for m in marks})
    grid = open_table(path, encoding, separator, sheet, as_lines(skip))
    if isinstance(grid, pd.DataFrame):
        if as_lines(skip):
            raise UsageError(f"{path} has no lines to skip; drop rows from the DataFrame instead.")
        return _with_value_labels(grid, marks, strict=True)
    header, body = find_table(grid)
    columns = columns_of(grid, header, without_total(grid, body), spelling)
    return _table(columns, grid.separator, names_labels, strict=True)


def read_for_use(
    path: FilePath,
    is_wanted: Callable[[str], bool],
    holds_labels: Callable[[str], bool],
    *,
    ragged: bool = False,
) -> pd.DataFrame:
    """As `read_table`, for a caller that will use only some columns or rows, and check those.

    A cell that `read_table` would refuse is `Doubtful`, and stray text gives no warning. If
    `ragged`, a line may end early, as when a program fails while writing it.
    """
    grid = open_table(path, None, None, None, ())
    if isinstance(grid, pd.DataFrame):
        return _with_value_labels(grid, [], strict=False)
    header, body = find_table(grid)
    if not any(map(is_wanted, {str(row.cells[0]) for row in body})):  # else rows go by their label
        body = without_total(grid, body)
    if ragged:
        body = [Row(line, [*cells, *[""] * (header.extent - len(cells))]) for line, cells in body]
    columns = columns_of(grid, _with_spare_names(header, body, is_wanted), body, Spelling())
    return _table(columns, grid.separator, holds_labels, strict=False)


def _with_spare_names(header: Row, body: list[Row], is_wanted: Callable[[str], bool]) -> Row:
    """Names for remarks that have none, and for unused columns that repeat one."""
    names = list(header.cells)
    for position, name in enumerate(header.cells[1:], 1):
        if name == "":
            cells = {cell for row in body for cell in row.cells[position : position + 1]} - {""}
            is_spare = bool(cells) and not any(map(is_value, cells))
        else:
            is_time = is_value(name) or is_period(name)
            is_spare = name in names[:position] and not (is_time or is_wanted(str(name)))
        if is_spare:
            names[position] = f"{name or 'remarks'} in column {position + 1}"
    return Row(header.line, names)


def _table(
    columns: Mapping[str, Column],
    separator: str | None,
    holds_labels: Callable[[str], bool],
    strict: bool,
) -> pd.DataFrame:
    shown = marks_of(columns.values())
    table = {}
    for name, column in columns.items():
        if folded(name) == "last update":  # Eurostat's stamp, whose day and month are in doubt
            values = _stamps(column)
            kind = "date"
        else:
            values, kind = _values(column, shown, separator, strict)
        if kind == "text" and not (strict or holds_labels(name)):  # some rows may be numbers
            for cell, number in column.numbers_if_clear(shown, separator).items():
                if len({*column.as_numbers[cell].values()}) > 1:
                    values[cell] = number
        if kind == "number" and holds_labels(name) and would_lose_labels(name, values):
            values = {cell: str(cell) for cell in column.present}
            kind = "label"
        if kind in ("number", "text") and not holds_labels(name) and is_ambiguous(column):
            values |= _with_clear_ranges(column, shown, separator, strict)
        stray = [cell for cell in column.present if cell not in values]
        unexplained = [cell for cell in stray if kind != "number" or not is_censored(cell)]
        if unexplained and strict:
            _warn_of_text(column.name(unexplained[0]), unexplained[0], kind)
        values |= {cell: cell for cell in stray}
        series = pd.Series([values.get(cell, np.nan) for cell in column.cells])
        table[name] = _compact_dates(series, column) if "date" in folded(name) else series
    return pd.DataFrame(table)


def as_lines(skip: object) -> Collection[int]:
    if not isinstance(skip, Iterable):  # pandas would take it for a count
        raise UsageError(f"skip must list lines, as in [1, 2], but is {skip!r}.")
    if isinstance(skip, range) and 0 not in skip:
        return skip
    return {as_count(line, "A line in skip", 1) for line in skip}


def marks_of(columns: Iterable[Column]) -> set[str]:
    """The decimal marks that the numeric columns show."""
    return {mark for column in columns if column.mostly(column.as_numbers) for mark in column.marks}


def _listed(given: Cell | Iterable[Cell]) -> list[Cell]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _values(
    column: Column, marks: set[str], separator: str | None, strict: bool
) -> tuple[dict[Cell, object], str]:
    """What the cells of a column stand for, and the kind of those values."""
    if column.mostly(column.as_numbers):
        read = column.numbers if strict and not is_ambiguous(column) else column.numbers_if_clear
        numbers = read(marks, separator)
        # A code such as -999 may be written -999.0 as well.
        missing = column.spelling.missing
        return {c: np.nan if label(v) in missing else v for c, v in numbers.items()}, "number"
    if column.mostly(column.as_dates):
        try:
            return dict(column.dates()), "date"
        except DataError as error:
            if strict:
                raise
            return {cell: Doubtful(str(cell), str(error)) for cell in column.as_dates}, "date"
    if all(folded(cell) in _TRUTH for cell in column.present):
        return {cell: _TRUTH[folded(cell)] for cell in column.present}, "truth value"
    return {cell: None if cell == "" else str(cell) for cell in column.cells}, "text"


def _with_clear_ranges(
    column: Column, marks: set[str], separator: str | None, strict: bool
) -> dict[Cell, object]:
    """Numbers, and ranges written with a decimal point, while the file can still tell its mark."""
    values = values_and_ranges(column, marks, separator)
    if strict:
        require_no_doubt(values.values())
    return {
        cell: str(value) if isinstance(value, Range) else value for cell, value in values.items()
    }


def _stamps(column: Column) -> dict[Cell, object]:
    """Dates if their order is clear, and else text."""
    with suppress(DataError):
        dates = column.dates()
        if len(dates) == len(column.present):
            return dict(dates)
    return {cell: str(cell) for cell in column.present}


def _compact_dates(series: pd.Series, column: Column) -> pd.Series:
    """Numbers such as 20240131 as dates, if all of them are."""
    if not all(re.fullmatch(r"[12]\d{7}", str(cell)) for cell in column.present):
        return series
    compact = pd.to_datetime(series.map(label), format="%Y%m%d", errors="coerce")
    return compact if 0 < compact.count() == series.count() else series


def _with_value_labels(table: pd.DataFrame, missing: list[Cell], strict: bool) -> pd.DataFrame:
    """Less what is `missing`, by its code or its label, and with Stata's codes as their labels."""
    value_labels: Mapping[str, Mapping[int, str]] = table.attrs.pop(VALUE_LABELS, {})
    table = table.mask(table.isin(missing)) if missing else table
    for name, labels in value_labels.items():
        codes = table[name].mask(
            table[name].map(labels).isin(missing) & table[name].isin([*labels])
        )
        labelled = codes.isin([*labels])
        table[name] = codes
        if labelled.any():
            table[name] = pd.Series([labels.get(code, code) for code in codes])
        if strict and 0 < labelled.sum() < codes.count():
            text = table[name][labelled].iloc[0]
            _warn_of_text(f"The value label {text!r} in the column {name!r}", text, "number")
    return table


def _warn_of_text(subject: str, cell: Cell, kind: str) -> None:
    warn(
        Caveat(
            "cell-kept-as-text",
            f"{subject} is not a {kind}, and is kept as text; correct it, or if it "
            f"marks a missing value, give missing=[{cell!r:.60}] in read_table.",
        )
    )
