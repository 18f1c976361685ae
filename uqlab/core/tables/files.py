"""Open a file of any format, which its first bytes tell better than its name does."""

import gzip
import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import pandas as pd

from uqlab.core.errors import DataError, UQLabError, UsageError
from uqlab.core.paths import as_path, read_bytes
from uqlab.core.tables import grid
from uqlab.core.tables.text import read_text
from uqlab.core.tables.typed import read_parquet, read_transport
from uqlab.core.tables.workbooks import read_xls, read_xlsx

_WORKBOOKS = {b"PK\x03\x04": read_xlsx, b"\xd0\xcf\x11\xe0": read_xls}
_TYPED = {
    b"PAR1\x15": ("Parquet", read_parquet),
    b"HEADER RECORD*******LIB": ("SAS transport, version 5", read_transport),
}


def open_table(
    path: str | PathLike[str],
    encoding: str | None,
    separator: str | None,
    sheet: str | None,
    skip: Collection[int],
) -> grid.Grid | pd.DataFrame:
    """The cells of text or a workbook, or the table itself if the format has typed columns."""
    raw, source = _contents(as_path(path)), str(path)
    for start, read_workbook in _WORKBOOKS.items():
        if raw.startswith(start):
            with _reading(source, "an Excel workbook"):
                return read_workbook(raw, source, sheet, skip)
    if sheet is not None:
        raise UsageError(f"{source} is not a workbook; leave out sheet=.")
    for start, (kind, read_typed) in _TYPED.items():
        if raw.startswith(start):
            with _reading(source, kind):
                return read_typed(raw, source, encoding)
    return read_text(raw, source, encoding, separator, skip)


def _contents(path: Path) -> bytes:
    grid.require_bytes(len(raw := read_bytes(path, grid.MOST_BYTES + 1)), path)
    if raw.startswith(b"\x1f\x8b"):
        with _reading(str(path), "gzip"), gzip.open(io.BytesIO(raw)) as packed:
            raw = packed.read(grid.MOST_BYTES + 1)
    grid.require_bytes(len(raw), path)
    return raw


@contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    """The libraries raise errors of every kind on a damaged file."""
    try:
        yield
    except UQLabError:
        raise
    except Exception as error:
        raise DataError(
            f"{source} cannot be read as {kind} ({error!s:.120}); "
            "get a fresh copy, or save it as CSV."
        ) from error
