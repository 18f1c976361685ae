"""Dates as model times."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from uqlab.core.card import Calendar
from uqlab.core.errors import DataError, UsageError
from uqlab.core.numbers import Array, is_number
from uqlab.core.tables.values import column_of
from uqlab.core.wording import plural_unit, singular_unit
from uqlab.models.model import Model

_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7}
_MONTHS = {"month": 1, "year": 12}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_ISO.fullmatch(cell.strip()))
    return isinstance(cell, datetime.date | np.datetime64) and not pd.isna(cell)


def respelled(cells: pd.Series) -> pd.Series:
    """With text such as 31 Jan 2024 made dates, if the column has any."""
    cells = cells.astype(object)
    if not any(isinstance(cell, str) and not is_date(cell) for cell in cells):
        return cells
    column = column_of(cells)
    found, present = column.dates(), set(column.present)
    return pd.Series(
        [found.get(c, c) if c in present else None for c in column.cells], dtype=object
    )


def as_dates(cells: pd.Series, what: str, like: pd.Timestamp | None = None) -> pd.Series:
    """In the time zone of `like`, or else of the first. `what` names them in an error."""
    dates = []
    for row, cell in enumerate(cells):
        date = (
            pd.to_datetime(str(cell).strip(), format="ISO8601", errors="coerce")
            if is_date(cell)
            else pd.NaT
        )
        if pd.isna(date) and not pd.isna(cell):
            place = f"Data row {row + 1} of {what}" if len(cells) > 1 else what
            raise DataError(f"{place} is '{cell}'; write a date as year-month-day.")
        if not pd.isna(date):
            date = pd.Timestamp(cell) if getattr(cell, "tzinfo", None) else date
            like = like or date
            date = date.tz_convert(like.tz) if date.tz and like.tz else date.tz_localize(like.tz)
        dates.append(date)
    return pd.Series(dates)


@dataclass(frozen=True)
class Clock:
    """Turns dates into times: by a `calendar`, or as `unit`s after `origin`, which is `zero`."""

    origin: pd.Timestamp
    zero: float
    unit: str
    calendar: Calendar | None
    assumed: bool  # the origin or the unit was not stated

    def times(self, dates: pd.Series) -> Array:
        if self.calendar is None and self.unit in _MONTHS:
            months = _months(dates) - _months(pd.Series([self.origin]))
            return self.zero + months / _MONTHS[self.unit]
        if self.calendar is None:
            days = (dates - self.origin) / pd.Timedelta(days=1)
            return self.zero + days.to_numpy(float) / _DAYS[self.unit]
        days = dates.dt.day_of_year - 1 + (dates - dates.dt.normalize()) / pd.Timedelta(days=1)
        years = dates.dt.year + days / (365 + dates.dt.is_leap_year)
        return (years.to_numpy(float) - self.calendar.year) * self.calendar.per_year

    def __str__(self) -> str:
        if self.calendar:
            return "Dates follow the model's calendar"
        origin = str(self.origin).removesuffix(" 00:00:00")
        return f"Dates are counted in {plural_unit(self.unit)}, with {origin} at time {self.zero:g}"


def _months(dates: pd.Series) -> Array:
    """Since the year 0, so that the same day of any two months is nearly a whole number apart."""
    days = dates.dt.day - 1 + (dates - dates.dt.normalize()) / pd.Timedelta(days=1)
    return (12 * dates.dt.year + dates.dt.month + days / dates.dt.days_in_month).to_numpy(float)


def as_time(given: Any, clock: Clock | None, what: str) -> float:
    """A number, or a date if the data have dates."""
    if clock and is_date(given):
        return float(clock.times(as_dates(pd.Series([given]), what, clock.origin))[0])
    if not is_number(given):
        raise UsageError(
            f"{what} has {given!r:.60} for a time; give a number"
            f"{' or a date as year-month-day' if clock else ', as the data have no dates'}."
        )
    return float(given)


def clock_for(model: Model, dates: pd.Series, origin: Any) -> Clock:
    """Without an `origin` or a calendar, the earliest date is the model's start."""
    stated = model._about.get("time_unit", "")
    unit = singular_unit(stated) or "day"
    if origin is None and (calendar := model._about.get("calendar")):
        return Clock(dates.min(), 0, unit, calendar, assumed=False)
    if unit not in _DAYS | _MONTHS:
        raise UsageError(
            f"Dates cannot be counted in the model's time unit {stated!r}; "
            f"make its time_unit one of {', '.join(_DAYS | _MONTHS)}, or give the times as numbers."
        )
    if origin is None:
        return Clock(dates.min(), model._start if model.times is not None else 0, unit, None, True)
    return Clock(
        as_dates(pd.Series([origin]), "origin", dates.min())[0], 0, unit, None, assumed=not stated
    )
