"""What results made of many runs have in common."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from uqlab.core.numbers import Array
from uqlab.core.result import Result


class EnsembleResult(Result):
    """A result that keeps a record of the runs that failed."""

    def failures(self) -> pd.DataFrame:
        """The parameters of each run that failed, and the reason."""
        data = self._data
        table = pd.DataFrame(data["failed_theta"].values.T, columns=data["drawn"].values)
        table.insert(table.shape[1], "reason", data["failed_reason"].values, allow_duplicates=True)
        return table


def failure_record(theta: Mapping[str, Array], failures: Mapping[int, str]) -> dict[str, Any]:
    """The failed runs as variables of a result's dataset."""
    values = np.array([each[list(failures)] for each in theta.values()])
    return {
        "failed_theta": (("drawn", "failed"), values.reshape(len(theta), len(failures))),
        "failed_reason": ("failed", np.array(list(failures.values()), dtype=str)),
        "drawn": np.array(list(theta), dtype=str),
    }


def without_failed(values: Array, failures: Mapping[int, str]) -> Array:
    """`values` less the failed runs, which are its last axis."""
    return np.ascontiguousarray(np.delete(values, list(failures), -1)) if failures else values


def settings(method: str, seed: int, runs: int, began: float, **more: Any) -> dict[str, Any]:
    """A result's `settings`; `began` is the `time.perf_counter()` at which the work started."""
    seconds = time.perf_counter() - began
    return {"method": method, "seed": seed, **more, "model_runs": runs, "seconds": seconds}
