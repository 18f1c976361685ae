"""What the heading of a column of results stands for: an output, its labels and a time."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from uqlab.core.labels import Label, split_indices, unquoted
from uqlab.tables.values import is_value
from uqlab.uncertainty.elsewhere.columns import as_label

TIME_WORDS = "time|t|day|week|month|year|hour|date|step"
FEWEST_TIMES = 3  # headings such as y_1 that make a course, where the outputs are not named

_GAP = r"[\s_.@:,\[(]"
_NUMBER = r"-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[T ]\d\d:\d\d(?::\d\d)?)?"
_WORD = rf"(?:(?P<unit>{TIME_WORDS})[\s_=]*)?"
_ENDS_IN_TIME = re.compile(
    rf"(?P<rest>.*?)(?:^|(?<=\])|{_GAP}+){_WORD}(?P<time>{_DATE}|{_NUMBER})[\])]?", re.IGNORECASE
)


class Heading(NamedTuple):
    output: str
    labels: tuple[Label | None, ...] = ()
    time: str | None = None  # a number or a date, as it is written
    unit: str = ""  # the word before the time, as in y_day3


def headings_of(
    columns: Sequence[str], outputs: Sequence[str] | None, axes: Callable[[str], int], timed: bool
) -> dict[str, Heading]:
    """By column, for those that hold any of the `outputs`, or for all.

    `axes` says how many labels an output is known to have in its headings. Only if `timed` may a
    heading end in a time.
    """
    if outputs is None:
        stems = _stems(columns, timed)
        headings = _by_stem(columns, stems, axes, timed)
        return {column: headings.get(column, Heading(column)) for column in columns}
    headings = {name: Heading(name) for name in outputs if name in columns}
    stems = [name for name in outputs if name not in headings]
    return headings | _by_stem([c for c in columns if c not in headings], stems, axes, timed)


def _stems(columns: Sequence[str], timed: bool) -> list[str]:
    """The outputs that several columns seem to share."""
    arrays = Counter(m[1] for column in columns if (m := re.match(r"([^\[]*\w)\[", column)))
    stems = [name for name, count in arrays.items() if count > 1]
    if timed:
        rests = Counter(m["rest"] for column in columns if (m := _ENDS_IN_TIME.fullmatch(column)))
        stems += [
            rest.partition("[")[0] or "y" for rest, count in rests.items() if count >= FEWEST_TIMES
        ]
    return [stem for stem in dict.fromkeys(stems) if stem not in columns]


def _by_stem(
    columns: Sequence[str], stems: Sequence[str], axes: Callable[[str], int], timed: bool
) -> dict[str, Heading]:
    """A column belongs to the longest stem that begins it. Bare times belong to a lone stem."""
    suffixes: dict[str, dict[str, str]] = {stem: {} for stem in stems}
    longest_first = sorted(stems, key=len, reverse=True)
    for column in columns:
        for stem in longest_first:
            if column.startswith(stem) and re.match(rf"{_GAP}|\d", column[len(stem) :]):
                suffixes[stem][column] = column[len(stem) :]
                break
    times = {column: column for column in columns if timed and _is_time(column)}
    timeless = [stem for stem in stems if not any(map(_ENDS_IN_TIME.fullmatch, suffixes[stem]))]
    if len(timeless) > 1:
        timeless = [stem for stem in timeless if not suffixes[stem]]
    if times and len(timeless) == 1:
        suffixes[timeless[0]] = times
    headings: dict[str, Heading] = {}
    for stem, by_column in suffixes.items():
        parsed = {c: _parsed(stem, suffix, axes(stem), timed) for c, suffix in by_column.items()}
        headings |= _of_one_form(parsed, axes(stem))
    return {column: headings[column] for column in columns if column in headings}


def _is_time(text: str) -> bool:
    match = _ENDS_IN_TIME.fullmatch(text)
    return not match["rest"] if match and not is_value(text) else is_value(text)


def _parsed(output: str, suffix: str, axes: int, timed: bool) -> Heading:
    if timed and not axes and is_value(moment := _bare(suffix)):
        return Heading(output, (), moment)
    match = _ENDS_IN_TIME.fullmatch(suffix) if timed else None
    if match and len(labels := _labels(match["rest"], axes)) >= axes:
        return Heading(output, labels, match["time"], (match["unit"] or "").lower())
    return Heading(output, _labels(suffix, axes))


def _bare(suffix: str) -> str:
    """Without the marks that set it off from the output's name."""
    text = suffix.lstrip(" _.@:")
    return text[1:].removesuffix("]").removesuffix(")") if text[:1] in ("[", "(") else text


def _labels(suffix: str, axes: int) -> tuple[Label | None, ...]:
    text = _bare(suffix)
    if not text:
        return ()
    parts = [text]
    if axes != 1 and suffix.lstrip().startswith("["):
        parts = split_indices(text, [])
    elif axes > 1:
        parts = text.split("_")
    return tuple(as_label(unquoted(part)) for part in parts)


def _of_one_form(headings: Mapping[str, Heading], axes: int) -> dict[str, Heading]:
    """Beside y_1 and y_2, neither y_total nor y_total_1 is of the output y."""

    def form(heading: Heading) -> tuple[bool, int]:
        return heading.time is None, abs(len(heading.labels) - axes)

    if len(headings) == 1 and not axes:  # what follows the name is a unit, as in "cost (EUR)"
        return {column: heading._replace(labels=()) for column, heading in headings.items()}
    simplest = min(map(form, headings.values()), default=None)
    return {column: heading for column, heading in headings.items() if form(heading) == simplest}
