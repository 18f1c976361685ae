"""A user's table as a checked list of observations."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from uqlab.core.errors import DataError, require_known
from uqlab.core.numbers import Array, is_number
from uqlab.core.parameters import Parameter
from uqlab.fitting.noise import Normal


def observations(
    data: pd.DataFrame, time: str | None, observe: Mapping[str, Normal]
) -> pd.DataFrame:
    """A row for each value that is not missing. Its `sd` is NaN if that is to be estimated."""
    times = np.full(len(data), np.nan) if time is None else _numbers(data, time)
    parts = []
    for column, noise in observe.items():
        values, sd = _numbers(data, column), noise.sd
        present = ~np.isnan(values)
        if not present.any():
            raise DataError(f"The column {column!r} has no values; take it out of observe.", column)
        if time is not None:
            _require(data, time, ~present | ~np.isnan(times), "give the time of every observation")
        if isinstance(sd, str):
            sds = _numbers(data, sd)
            _require(data, sd, ~present | (sds > 0), "give every observation an sd above 0")
        else:
            known = sd.value if isinstance(sd, Parameter) and sd.fixed else sd
            sds = np.full(len(data), known if is_number(known) else np.nan, dtype=float)
        rows = {"row": np.arange(len(data)), "time": times, "column": column}
        part = pd.DataFrame({**rows, "output": noise.output, "observed": values, "sd": sds})
        parts.append(part[present])
    return pd.concat(parts, ignore_index=True)


def _numbers(data: pd.DataFrame, column: str) -> Array:
    require_known([column], list(data.columns), "column", "the data", DataError)
    cells = data[column]
    if cells.ndim > 1:
        raise DataError(f"The data have two columns named {column!r}; rename one.", column)
    if cells.dtype.kind in "mM":
        raise DataError(f"The column {column!r} holds dates; convert them to model time.", column)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    fine = np.isfinite(values) | cells.isna().to_numpy()
    _require(data, column, fine, "write a finite number, or leave the cell empty")
    return values


def _require(data: pd.DataFrame, column: str, fine: np.ndarray, remedy: str) -> None:
    if not fine.all():
        row = int(np.argmin(fine))
        raise DataError(
            f"Data row {row + 1} has '{data[column].iloc[row]}' in the column {column!r}; {remedy}."
        )
