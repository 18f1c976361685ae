"""Columns in which a table says which of its runs failed."""

import re
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from uqlab.core.errors import DataError, UsageError
from uqlab.core.labels import label_key
from uqlab.core.wording import listing
from uqlab.uncertainty.elsewhere.columns import Sheet, plain

# A column, or by column the value or the values that mean success.
Status: TypeAlias = str | Mapping[str, object]

_EXIT_CODE = re.compile(r"(exit|return|error)_?(code|status)|exit|rc|retcode")
_SUCCESS = re.compile(r"(is_|run_)?(ok|success|succeeded|successful|converged|completed?|valid)")
_FAILURE = re.compile(r"(is_|has_|run_)?(fail|failed|failure|crashed|error|errors|error_message)")
_STATUS = re.compile(r"(run_|job_|sim_)?status|(run|job)_state")
_GOOD = re.compile(
    r"ok(ay)?|success(ful)?|succeeded|done|completed?|finished|converged|pass(ed)?|normal|good"
)
_BAD = re.compile(r".*(fail|err|crash|time_?d?_?out|cancel|kill|abort|diverg|memory|oom).*")
_YES = {"1", "true", "yes", "y", "t"}
_NO = {"0", "false", "no", "n", "f", "none"}


def status_columns(sheet: Sheet, status: Status | None, taken: Collection[str | None]) -> list[str]:
    """Those that are stated, or else those whose names and cells say so."""
    if status is not None:
        if not isinstance(status, str | Mapping):
            raise UsageError(
                f"status is {status!r:.60}; give a column's name, or say what success looks like, "
                "as in status={'flag': 0}."
            )
        return [sheet.require(name) for name in ([status] if isinstance(status, str) else status)]
    names = [name for kind in (_EXIT_CODE, _STATUS) for name in sheet.named(kind, taken)]
    for name in [*sheet.named(_SUCCESS, taken), *sheet.named(_FAILURE, taken)]:
        numbers = sheet.numbers(name)
        if np.isin(numbers[~np.isnan(numbers)], [0, 1]).all():  # or it is an output
            names.append(name)
    for name in sheet.names(without={*taken, *names}):  # under any name, as "state" or "result"
        if sheet.frame[name].dtype.kind == "O":
            words = {plain(cell) for cell in sheet.frame[name].dropna().unique()} - {""}
            if any(map(_GOOD.fullmatch, words)) and any(map(_BAD.fullmatch, words)):
                names.append(name)
    return names


def stated_failures(
    sheet: Sheet,
    columns: Collection[str],
    status: Status | None,
    runs: np.ndarray,
    has_results: np.ndarray,
) -> pd.Series:
    """By row, the reason of each that a column marks as failed.

    `runs` has a code for the run of each row. A long table may give a run's status in one row only.
    """
    reasons = {}
    for name in columns:
        words = _words(sheet, name)
        if isinstance(status, Mapping):
            good = np.atleast_1d(np.array(status[name], dtype=object))
            succeeded = words.isin([_word(value) for value in good])
        else:
            succeeded = _succeeded(name, words, has_results)
        if succeeded is None or not succeeded.any():
            cells = [sheet.shown(name, row) for row in words.drop_duplicates().index]
            raise DataError(
                f"It is not clear that any run succeeded by the column {name!r} of {sheet.source}, "
                f"which has {listing(cells, 4)}; say which value means success, as in "
                f"status={{{name!r}: {cells[0]}}}, or ignore the column with status={{}}.",
                name,
            )
        is_blank = words == ""
        succeeded |= is_blank & (~is_blank).groupby(runs).transform("any")
        for row in np.flatnonzero(~succeeded).tolist():
            reasons[row] = f"its {name} is {sheet.shown(name, row)}"
    return pd.Series(reasons, dtype=object)


def _words(sheet: Sheet, name: str) -> pd.Series:
    labels = sheet.labels(name)
    return labels.map({label: _word(label) for label in labels.unique()})


def _word(cell: object) -> str:
    """Slurm's exit code 0:0 is 0."""
    text = "" if cell is None else label_key(cell).casefold()
    return "0" if text == "0:0" else text


def _succeeded(name: str, words: pd.Series, has_results: np.ndarray) -> pd.Series | None:
    """None where the column can be read in two ways."""
    distinct = set(words)
    good = {word for word in distinct if _GOOD.fullmatch(plain(word))}
    if _EXIT_CODE.fullmatch(plain(name)):
        return words.isin({"0", *good})
    if _FAILURE.fullmatch(plain(name)):
        return words.isin({"", *_NO, *good})
    if good or _SUCCESS.fullmatch(plain(name)) or distinct & {"true", "yes"}:
        return words.isin(good or _YES)
    if all(map(_BAD.fullmatch, distinct - {""})):
        return words == ""
    with_results = set(words[has_results])  # codes, of which 0 and 1 can each mean success
    return words.isin(with_results) if len(with_results) == 1 else None
