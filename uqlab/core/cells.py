"""Outputs laid flat. A *cell* is one output at one time, so methods see a plain matrix."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from uqlab.core.errors import UsageError, require_known
from uqlab.core.numbers import Array, is_number


@dataclass(frozen=True)
class Layout:
    """The order of the cells: each output in turn, at every time unless it is one of `scalars`."""

    outputs: tuple[str, ...]
    scalars: frozenset[str]
    times: tuple[float, ...]

    @cached_property
    def rows(self) -> dict[str, range]:
        """The cells of each output."""
        rows, first = {}, 0
        for name in self.outputs:
            rows[name] = range(first, first + (1 if name in self.scalars else len(self.times)))
            first = rows[name].stop
        return rows

    def only(self, outputs: Sequence[str]) -> "Layout":
        return Layout(tuple(outputs), self.scalars & set(outputs), self.times)

    def coordinates(self) -> dict[str, Any]:
        """The output and the time of each cell, for xarray. A scalar's time is NaN."""
        names = [name for name, rows in self.rows.items() for _ in rows]
        times = [(np.nan,) if name in self.scalars else self.times for name in self.outputs]
        return {"output": ("cell", np.array(names)), "time": ("cell", np.concatenate(times))}


def by_output(array: xr.DataArray) -> xr.Dataset:
    """An array over cells as a dataset with one variable per output and a `time` dimension."""
    names, times = array["output"].values, array["time"].values
    plain = array.drop_vars(["output", "time"]).transpose(..., "cell")
    others, variables, coordinates = plain.dims[:-1], {}, dict[Any, Any](plain.coords)
    for name in dict.fromkeys(names.tolist()):
        rows = np.flatnonzero(names == name)
        values = plain.values[..., rows[0] : rows[-1] + 1]
        if np.isnan(times[rows[0]]):
            variables[name] = (others, values[..., 0])
        else:
            variables[name], coordinates["time"] = ((*others, "time"), values), times[rows]
    return xr.Dataset(variables, coordinates)


def cell_table(data: xr.Dataset, **columns: Array) -> pd.DataFrame:
    """A table with a row per cell: its output, its time, and these columns."""
    return pd.DataFrame({"output": data["output"].values, "time": data["time"].values, **columns})


def select(table: pd.DataFrame, output: str | None, time: float | None) -> pd.DataFrame:
    """The rows of one output and one time; None takes all."""
    if output is not None:
        require_known([output], list(table["output"].unique()), "output", "the result")
        table = table[table["output"] == output]
    if time is not None:
        if not is_number(time):
            raise UsageError(f"time must be one number, but is {time!r}.")
        found = same_time(table["time"].to_numpy(), time)
        if not found.any():
            raise UsageError(
                f"The result has no time {time:g}; its times run from {table['time'].min():g} to "
                f"{table['time'].max():g}, and times= chooses others."
            )
        table = table[found]
    return table


def at_last_time(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of each output at its latest time, and those of outputs without a time."""
    last = table.groupby("output")["time"].transform("max")
    return table[(table["time"] == last) | last.isna()]


def spaced(times: Collection[float], most: int = 4) -> list[float]:
    """A few of these times, evenly spread and ending with the last, for a table on a page."""
    ordered = np.unique(np.array(times))
    ordered = ordered[np.isfinite(ordered)]
    picks = np.linspace(0, len(ordered) - 1, min(most, len(ordered)))
    return ordered[picks.round().astype(int)].tolist()


def same_time(one: Any, other: Any) -> Any:
    """Whether times are equal but for round-off, as 0.3 and 3 × 0.1 are."""
    return np.isclose(one, other, rtol=1e-12, atol=0)
