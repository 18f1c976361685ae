"""Read delimited text as people save it, and stop where it is ambiguous."""

import codecs
import csv
import io
import re
import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from uqlab.core.errors import DataError, UsageError

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}
_MARKS = (  # UTF-32 first, as its mark begins like that of UTF-16
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}([ \u00a0\u202f][0-9]{3})+([.,][0-9]+)?")

Row = tuple[int, list[str]]  # the line number, and the cells


def read_table(
    path: str | PathLike[str], *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """A table from a file separated by commas, semicolons or tabs, with the header on top.

    A column is numeric if all its cells are numbers or missing (empty, NA, N/A, NaN, null), and
    text otherwise, with a warning if most are numbers. Empty rows are skipped. `encoding` is
    needed for files that are neither UTF-8 nor carry a byte-order mark, and `decimal` ("." or ",")
    where 1,234 could be read two ways.
    """
    if decimal not in (None, ".", ","):
        raise UsageError(f"decimal must be '.' or ',', but is {decimal!r}.")
    delimiter, rows = _split(_decode(Path(path), encoding), path)
    (_, header), *body = rows
    for line, cells in body:
        if (len(cells) < len(header) and any(header[len(cells) :])) or any(cells[len(header) :]):
            raise DataError(
                f"Line {line} of {path} has {len(cells)} cells but the header has {len(header)}; "
                "remove any title or footnote, and quote text that holds a separator."
            )

    columns = {}
    for position, name in enumerate(header):
        cells = [row[position] if position < len(row) else "" for _, row in body]
        if name in columns or (not name and position and any(cells)):
            fault = f"repeats the name {name!r}" if name else "has no name"
            raise DataError(
                f"Column {position + 1} of {path} {fault}; "
                "start the file with one row that names each column once."
            )
        if name or any(cells):
            columns[name or "index"] = cells
    marks = decimal or _decimal_marks(delimiter, body, path)
    for name, cells in columns.items():
        if stray := _stray_text([line for line, _ in body], cells, marks):
            warnings.warn(
                f"Column {name!r} of {path} is read as text because of {stray}; "
                "if it should be numeric, write a plain number there or leave the cell empty.",
                stacklevel=2,
            )
    return pd.DataFrame({name: _column(cells, marks) for name, cells in columns.items()})


def _decode(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path} ({error.strerror}); check the path.") from None
    marked = next((name for marks, name in _MARKS if raw.startswith(marks)), "utf-8")
    if not encoding and marked == "utf-8" and b"\0" in raw:
        raise DataError(
            f"{path} is not plain text; save it as CSV, or if it is UTF-16 pass encoding='utf-16'."
        )
    try:
        return raw.decode(encoding or marked).lstrip("\ufeff")
    except LookupError:
        raise UsageError(f"Unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} of {path} is not valid {encoding or marked}; name the file's encoding, "
            "as in encoding='cp1252' for Western European Windows."
        ) from None


def _split(text: str, path: object) -> tuple[str, list[Row]]:
    """The delimiter and the rows. The delimiter is the one that splits the most lines evenly."""
    if declared := re.match(r"sep=(.)(?=[\r\n])", text):  # Excel's own hint
        text = text[declared.end() :]
    best: tuple[int, str, list[Row]] | None = None
    fault = "is empty; give a header and at least one row"
    for delimiter in [declared[1]] if declared else "\t;,":
        source = io.StringIO(text, newline="")
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            fault = f"cannot be read at line {reader.line_num} ({error}); check its quotes"
            continue
        rows = [row for row in rows if any(row[1])]
        if len(rows) > 1:
            width = len(rows[0][1])
            score = sum(len(cells) == width for _, cells in rows) if width > 1 else 0
            if best is None or score > best[0] or best[0] == 0:
                best = score, delimiter, rows
    if best is None:
        raise DataError(f"{path} {fault}.")
    if text.count('"') % 2 and any("\n" in cell for _, cells in best[2] for cell in cells):
        raise DataError(f"{path} has a quote that is never closed; close or remove it.")
    if all(_NUMBER.fullmatch(name) for name in best[2][0][1]):
        raise DataError(f"{path} starts with numbers; add a first row that names the columns.")
    return best[1:]


def _decimal_marks(delimiter: str, body: list[Row], path: object) -> str:
    """The characters that are decimal marks in this file."""
    numbers = [(line, cell) for line, cells in body for cell in cells if _NUMBER.fullmatch(cell)]
    certain = "".join(cell for _, cell in numbers if not _MAY_BE_THOUSANDS.fullmatch(cell))
    certain += "".join(c for _, cells in body for c in cells if _SPACED_THOUSANDS.fullmatch(c))
    marks = "".join(mark for mark in ".," if mark in certain)
    if delimiter != ";" and "," not in marks:
        marks = "."
    for line, cell in numbers:
        if _MAY_BE_THOUSANDS.fullmatch(cell) and (len(marks) != 1 or marks not in cell):
            raise DataError(
                f"{cell} on line {line} of {path} could be a decimal or thousands; "
                "say which is the decimal mark with decimal='.' or decimal=','."
            )
    return marks


def _stray_text(lines: list[int], cells: list[str], marks: str) -> str | None:
    """The first cell that is no number, in a column where at least half are."""
    rows = zip(lines, cells, strict=True)
    present = [(line, cell) for line, cell in rows if cell.casefold() not in _MISSING]
    text = [f"{cell!r} on line {line}" for line, cell in present if _number(cell, marks) is None]
    return text[0] if 0 < 2 * len(text) <= len(present) else None


def _column(cells: list[str], marks: str) -> pd.Series:
    """Numbers if every cell that is present is one; otherwise the text."""
    present = [None if cell.casefold() in _MISSING else cell for cell in cells]
    numbers = [np.nan if cell is None else _number(cell, marks) for cell in present]
    return pd.Series([cell or None for cell in cells] if None in numbers else numbers)


def _number(cell: str, marks: str) -> float | None:
    cell = cell.replace("−", "-")
    if _SPACED_THOUSANDS.fullmatch(cell):
        cell = "".join(cell.split())
    if len(marks) == 1:
        group = "," if marks == "." else r"\."
        if re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+(\{marks}[0-9]*)?", cell):
            cell = re.sub(group, "", cell)
    if not _NUMBER.fullmatch(cell) or any(mark in cell and mark not in marks for mark in ".,"):
        return None
    return int(cell) if re.fullmatch(r"[-+]?[0-9]{1,18}", cell) else float(cell.replace(",", "."))
