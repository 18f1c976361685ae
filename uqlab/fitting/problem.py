"""`Problem`: a model, data, and how the one observes the other."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from uqlab.core.cells import Layout, same_time
from uqlab.core.errors import DataError, UsageError, require_known
from uqlab.core.numbers import Array, is_number
from uqlab.core.parameters import Parameter
from uqlab.fitting.noise import Normal, normal_log_density
from uqlab.fitting.observations import observations
from uqlab.models.batch import Batch, Runs
from uqlab.models.model import Model, as_columns, require_model


class Problem:
    """`observe` maps columns of `data` to noise models; `time` names the column of times.

    `estimate` lists the model's parameters to fit, by default all that are not fixed. The noise
    of a column, where it is not given, is the further parameter `sd_<column>`.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        time: str = "time",
        observe: Mapping[str, Normal] | None = None,
        *,
        estimate: Sequence[str] | None = None,
    ) -> None:
        self.model = require_model(model)
        if not isinstance(data, pd.DataFrame | Mapping):
            raise UsageError("data must be a DataFrame; read a file with read_table(path).")
        if not (
            isinstance(observe, Mapping)
            and observe
            and all(isinstance(noise, Normal) for noise in observe.values())
        ):
            raise UsageError(
                "observe must map columns to noise, as in {'cases': noise.Normal('I')}."
            )
        data = pd.DataFrame(data)
        timed = model.times is not None or model._any_times or time != "time"
        self._rows = observations(data, time if timed or time in data else None, observe)
        self._length = len(data)
        self._outputs = list(dict.fromkeys(noise.output for noise in observe.values()))
        if model._outputs is not None:
            require_known(self._outputs, model._outputs, "output", "observe")
        self._times = model._times(np.unique(self._rows["time"]) if model._any_times else None)
        self._cells: dict[Layout, np.ndarray] = {}

        free = [name for name, each in model.parameters.items() if not each.fixed]
        names = free if estimate is None else [estimate] if isinstance(estimate, str) else estimate
        require_known(names, free, "uncertain parameter", "estimate")
        self._free: dict[str, Parameter] = {name: model.parameters[name] for name in names}

        # Each estimated sd by name: the observations that it covers, and its limits.
        self._noise: dict[str, tuple[np.ndarray, tuple[float, float]]] = {}
        self._noise_values: dict[str, float] = {}
        for column, noise in observe.items():
            name, covered = f"sd_{column}", (self._rows["column"] == column).to_numpy()
            low, high = 0.0, np.inf
            if isinstance(noise.sd, Parameter):
                noise.sd.check(name)
                if noise.sd.value <= 0:
                    raise UsageError(f"The value of {name} must be above 0.")
                low, high = noise.sd.limits
                self._noise_values[name] = noise.sd.value
            if self._rows["sd"][covered].isna().any():
                if name in model.parameters:
                    raise UsageError(f"{name!r} names the noise of a column; rename the parameter.")
                self._noise[name] = covered, (max(low, 0.0), high)

    def predict(self, theta: Mapping[str, float] | None = None) -> pd.DataFrame:
        """A row per observation: time, column, output, observed and prediction."""
        given = {
            name: value for name, value in dict(theta or {}).items() if name not in self._noise
        }
        columns, size = as_columns(given, self.model, "theta")
        if size is not None:
            raise UsageError("theta must hold one number for each parameter here, not arrays.")
        prediction = self._predictions(columns, 1, strict=True)[:, 0]
        return self._rows.drop(columns=["row", "sd"]).assign(prediction=prediction)

    def log_likelihood(self, theta: Mapping[str, float] | None = None) -> float:
        """An sd that neither `theta` nor a `Parameter` gives takes its most likely value."""
        table = self.predict(theta)
        residuals = (table["observed"] - table["prediction"]).to_numpy()
        sd, given = self._rows["sd"].to_numpy(copy=True), self._noise_values | dict(theta or {})
        for name, (covered, _) in self._noise.items():
            likeliest = max(np.sqrt(np.mean(residuals[covered] ** 2)), 1e-150)
            if not (is_number(value := given.get(name, likeliest)) and value > 0):
                raise UsageError(f"{name} must be a number above 0, but is {value!r}.")
            sd[covered] = value
        return normal_log_density(residuals, sd)

    @property
    def _digest(self) -> str:
        return hashlib.sha256(self._rows.to_csv(lineterminator="\n").encode()).hexdigest()

    def _run(
        self, theta: Mapping[str, Array], size: int, times: Array | None
    ) -> tuple[Batch, Runs]:
        if self.model.stochastic:
            raise UsageError("A stochastic model has no likelihood here; fit its mean instead.")
        batch = Batch(theta, size, times, seed=0)
        return batch, self.model._evaluate(batch, self._outputs)

    def _predictions(self, theta: Mapping[str, Array], size: int, strict: bool = False) -> Array:
        """As (observation, run). A failed run is NaN, or an error if `strict`."""
        batch, runs = self._run(theta, size, self._times)
        layout = runs.require_any(batch) if strict else runs.layout
        if layout is None:
            return np.full((len(self._rows), size), np.nan)
        if layout not in self._cells:
            self._cells[layout] = self._match(layout)
        return runs.values[self._cells[layout]]

    def _match(self, layout: Layout) -> np.ndarray:
        """The cell that each observation observes."""
        times, cells = np.array(layout.times), []
        for row, time, output in self._rows[["row", "time", "output"]].itertuples(index=False):
            in_step = len(times) == self._length and (self._times is None or times[row] == time)
            if output in layout.scalars:
                position = 0
            elif in_step:
                position = row
            elif self._times is not None and (found := same_time(times, time)).any():
                position = int(np.argmax(found))
            else:
                raise DataError(
                    f"The model has no value of {output!r} for data row {row + 1}; give it times "
                    "that include the data's, or give its function an argument named times."
                )
            cells.append(layout.rows[output][position])
        return np.array(cells)
