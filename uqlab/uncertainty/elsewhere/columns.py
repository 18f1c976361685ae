"""A table of runs as it was given: its cells as numbers, and what the names of its columns mean."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Self

import numpy as np
import pandas as pd

from uqlab.core.errors import DataError, UsageError, require_known
from uqlab.core.labels import Label, label_key
from uqlab.core.numbers import Array, is_number
from uqlab.core.wording import listing
from uqlab.tables.grid import folded, tidy
from uqlab.tables.marks import MISSING
from uqlab.tables.read import read_for_use
from uqlab.tables.values import column_of, require_no_doubt

# Each is matched against a `plain` name. Of those for the run, the first that fits holds.
_NUMBERED = r"_?(id|no|nr|num|number|index|idx)"
RUN = [
    re.compile(rf"run({_NUMBERED})?"),
    re.compile(rf"(sample|draw|sim|simulation|design|point|eval|trial|member)({_NUMBERED})?"),
    re.compile(rf"id|(job|task|array_task|slurm_array_task)({_NUMBERED})?|case{_NUMBERED}"),
]
ROW_LABELS = re.compile(r"index|unnamed_\d+|")  # as pandas and R write them
REPLICATE = re.compile(
    rf"(rep|replicate|replication|repeat|repetition|reali[sz]ation)({_NUMBERED})?"
)
SEED = re.compile(r"(random_|rng_)?seed")
BOOKKEEPING = re.compile(
    r"(wall|cpu|run|elapsed|compute)_?(time|clock|seconds)(_\w{1,7})?|elapsed(_\w{1,7})?|seconds|"
    r"host(name)?|node|worker|pid|timestamp|started|finished|message|notes?|comments?|reason"
)


def plain(name: object) -> str:
    """In lower case with underscores, so that "Run ID" is run_id, and R's risk.old. is risk_old."""
    return re.sub(r"[\W_]+", "_", folded(name)).strip("_")


def is_bookkeeping(name: str) -> bool:
    """Whether a column's name says that it is about the job, and not of the simulator."""
    kinds = (*RUN, ROW_LABELS, REPLICATE, SEED, BOOKKEEPING)
    return any(kind.fullmatch(plain(name)) for kind in kinds)


@dataclass(frozen=True)
class Sheet:
    """A table with text for the names of its columns, and its rows counted from 0."""

    frame: pd.DataFrame
    source: str  # what messages call it

    @classmethod
    def read(cls, table: object, role: str, keep_labels: bool = False) -> Self:
        """With `keep_labels`, an unnamed index that is not 0, 1, 2, … becomes the column index."""
        if isinstance(table, str | PathLike):
            frame = read_for_use(table, lambda _: True, lambda _: False, ragged=True)
            role = str(table)
        elif isinstance(table, pd.DataFrame | pd.Series | Mapping):
            frame = pd.DataFrame(table)
        else:
            raise UsageError(
                f"Expected a DataFrame or the path of a file as {role}, but got a "
                f"{type(table).__name__}; join several tables with pd.concat, and name the columns "
                "of an array with pd.DataFrame(array, columns=names)."
            )
        frame = frame.set_axis([_heading(name) for name in frame.columns], axis=1)
        is_counted = frame.index.equals(pd.RangeIndex(len(frame)))
        if keep_labels and frame.index.names == [None] and frame.index.is_unique and not is_counted:
            frame = frame.rename_axis("index")
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        frame = frame.reset_index(levels) if levels else frame
        frame = frame.reset_index(drop=True).rename(columns=str)
        if frame.columns.has_duplicates:
            name = frame.columns[frame.columns.duplicated()][0]
            raise DataError(f"There are two columns {name!r} in {role}; keep one.", name)
        if not len(frame):
            raise DataError(f"There are no rows in {role}; give one for each run.")
        return cls(frame, role)

    def names(self, without: Collection[str | None] = ()) -> list[str]:
        return [name for name in self.frame.columns if name not in without]

    def named(self, kind: re.Pattern[str], without: Collection[str | None]) -> list[str]:
        """The columns whose `plain` names are of this kind."""
        return [name for name in self.names(without) if kind.fullmatch(plain(name))]

    def require(self, name: str) -> str:
        require_known([name], self.names(), "column", self.source, DataError)
        return name

    def numbers(self, name: str) -> Array:
        """With NaN for a cell that is blank or is not a number."""
        cells = self.frame[name]
        if cells.dtype.kind in "biuf":
            return cells.to_numpy(dtype=float, na_value=np.nan)
        require_no_doubt(cells)
        is_numeric = cells.map(lambda cell: is_number(cell) or isinstance(cell, bool | np.bool_))
        is_numeric = is_numeric.to_numpy(bool)
        values = np.full(len(cells), np.nan)
        values[is_numeric] = cells[is_numeric].to_numpy(dtype=float)
        text = column_of(cells.astype(object).mask(is_numeric, None))
        spelled = text.numbers()
        others = np.array([spelled.get(cell, np.nan) for cell in text.cells], dtype=float)
        return np.where(is_numeric, values, others)

    def labels(self, name: str) -> pd.Series:
        """Whole numbers as integers and the rest as it is, with None for a blank."""
        codes, distinct = pd.factorize(self.frame[name])
        labels = np.array([*map(as_label, distinct), None], dtype=object)
        return pd.Series(labels[codes], dtype=object)

    def shown(self, name: str, row: int) -> str:
        """A cell, for a message."""
        cell = self.frame[name].iloc[row]
        if isinstance(cell, str) and cell.strip():
            return f"{cell!r:.80}"
        return "missing" if pd.isna(cell) or isinstance(cell, str) else label_key(cell)


def as_label(cell: object) -> Label | None:
    if is_number(cell) and not isinstance(cell, bool):
        return int(cell) if cell % 1 == 0 else float(cell)
    text = tidy(str(cell))
    if re.fullmatch(r"[0-9]{1,18}", text):
        return int(text)
    return None if text.casefold() in MISSING else text


def run_column(sheet: Sheet, stated: str | None, taken: Collection[str]) -> str | None:
    """The column that numbers the runs, if there is one."""
    if stated is not None:
        return sheet.require(stated)
    for kind in RUN:
        names = sheet.named(kind, taken)
        if len({tuple(pd.factorize(sheet.frame[name])[0]) for name in names}) > 1:
            raise DataError(
                f"Each of the columns {listing(names)} of {sheet.source} could number the runs; "
                f"say which with run={names[0]!r}, or rename the others."
            )
        if names:
            return names[0]
    return None


def _heading(name: object) -> str:
    """The levels of a pivoted table's heading, such as ("y", 3), become y[3]."""
    if not isinstance(name, tuple):
        return tidy(str(name).removesuffix(" 00:00:00"))
    first, *others = (_heading(part) for part in name)
    others = [part for part in others if part]
    return f"{first}[{', '.join(others)}]" if others else first
