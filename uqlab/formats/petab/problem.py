"""`load_petab`: a PEtab problem as a `Problem`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from uqlab.core.aliases import FilePath
from uqlab.core.errors import DataError
from uqlab.core.numbers import Array
from uqlab.core.paths import as_path
from uqlab.fitting.problem.observations import Observations
from uqlab.fitting.problem.operator import ObservationOperator, View
from uqlab.fitting.problem.problem import Problem
from uqlab.formats.petab.conditions import Conditions
from uqlab.formats.petab.files import Files, read_files
from uqlab.formats.petab.lint import linted
from uqlab.formats.petab.measurements import read_measurements
from uqlab.formats.petab.model import Preequilibration, SettlingModel
from uqlab.formats.petab.noise import SPREAD, NoiseTerms, noise_terms
from uqlab.formats.petab.parameters import as_parameter
from uqlab.formats.sbml.document import read_document
from uqlab.formats.sbml.formulas import own_name
from uqlab.formats.sbml.translation import Translation
from uqlab.models.equations import draw_flows
from uqlab.models.ode import ODEModel
from uqlab.parameters.parameter import Parameter


def load_petab(path: FilePath, **options: Any) -> Problem:
    """The problem that a YAML file of PEtab's format 1 describes. Keywords are for the `ODEModel`.

    Parameters keep their ids and are on the linear scale. Each condition is an experiment, named
    "before:condition" if it follows a pre-equilibration. `predict()` has a row per measurement.
    """
    path = as_path(path)
    files = read_files(path)
    document = read_document(files.model)
    with linted(files, document.getModel()):
        settable = [*files.parameters.index, *files.conditions]
        parts = Translation(document.getModel(), settable, files.names)
        return _problem(files, parts, {"name": parts.model.getName() or path.stem, **options})


def _problem(files: Files, parts: Translation, options: Mapping[str, Any]) -> Problem:
    listed = {own_name(name): as_parameter(row) for name, row in files.parameters.iterrows()}
    _override(parts, listed)
    conditions = Conditions(files, parts, listed)
    measured = read_measurements(files, parts)
    terms = noise_terms(measured, parts, set(conditions.varied))
    preequilibration = _preequilibration(parts, conditions, measured)
    model = _model(parts, measured["time"].to_numpy(), preequilibration, options)

    observations = _observations(terms, measured, files)
    known = _experiments(terms.rows, conditions, preequilibration)
    estimated = {name: p for name, p in parts.parameters.items() if not p.fixed}
    start_from = {
        own_name(name): as_parameter(row, "initialization")
        for name, row in files.parameters.iterrows()
        if own_name(name) in estimated and row.get("initializationPriorParameters")
    }
    operator = PetabOperator(model, observations, known)
    return Problem.from_parts(observations, operator, estimated, start_from, has_search_bounds=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class PetabObservations(Observations):
    measurements: pd.DataFrame  # the table's other columns

    def table(self, prediction: Array) -> pd.DataFrame:
        """A row per measurement, in their order and with the other columns of their table."""
        table = super().table(prediction).set_axis(self.rows["row"].to_numpy()).sort_index()
        others = self.measurements.drop(columns=list(table), errors="ignore")
        return table.assign(time=self.stamps).join(others)

    @property
    def checkpointed(self) -> pd.DataFrame:
        return self._as_hashed().checkpointed

    @cached_property
    def digest(self) -> str:
        return self._as_hashed().digest

    def _as_hashed(self) -> Observations:
        """Checkpoints and stored fits list a measurement again under the output of its noise."""
        rows = self.rows
        if SPREAD.column in rows:
            again = rows[rows[SPREAD.column] != ""]
            again = again.assign(column=_series_names(again[SPREAD.column], again["time"].isna()))
            rows = pd.concat([rows, again]).sort_values("term", kind="stable", ignore_index=True)
        return Observations(rows=rows, noise=self.noise, scales=self.scales, stamps=self.stamps)


class PetabOperator(ObservationOperator):
    only_measured = True

    def view(self, rows: pd.DataFrame, *, formulas: bool = True) -> View:
        """A row without a time is of a steady state."""
        return super().view(rows.fillna({"time": np.inf}), formulas=formulas)


def _override(parts: Translation, listed: Mapping[str, Parameter]) -> None:
    """The parameter table overrides the model's values, and its initial assignments."""
    for name in {*listed} & ({*parts.equations, *parts.outputs} - {*parts.held}):
        raise DataError(f"{name} changes during a run, so take it out of the parameter table.")
    for name in listed:
        for formulas in (parts.definitions, parts.equations, parts.initial):
            formulas.pop(name, None)
    parts.parameters |= listed


def _preequilibration(
    parts: Translation, conditions: Conditions, measured: pd.DataFrame
) -> Preequilibration:
    """Adds the parameters that hold the condition before an experiment, if any has one."""
    switch = ""
    before = {}
    if (measured["before"] != "").any():
        switch = parts.fresh("settle_first")
        before = {name: parts.fresh(f"{name}_before") for name in conditions.varied}
        parts.parameters |= {other: parts.parameters[name] for name, other in before.items()}
        parts.parameters[switch] = Parameter(0.0, fixed=True)
    held = [name for name in parts.held if name in parts.equations]
    return Preequilibration(switch, before, conditions.resets, held)


def _model(
    parts: Translation, times: Array, preequilibration: Preequilibration, options: Mapping[str, Any]
) -> ODEModel:
    finite = np.isfinite(times)
    grid = np.linspace(0, np.max(times[finite], initial=0) or 100, 101)
    arguments = (parts.equations, parts.initial, parts.parameters, grid)
    options = dict(
        definitions=parts.definitions, outputs=parts.outputs, events=parts.events, **options
    )
    if finite.all() and not preequilibration.switch:
        model = ODEModel(*arguments, **options)
        draw_flows(model, parts.flows)
        return model
    settling = SettlingModel(*arguments, **options)
    draw_flows(settling, parts.flows)
    settling.set_preequilibration(preequilibration)
    return settling


def _observations(terms: NoiseTerms, measured: pd.DataFrame, files: Files) -> Observations:
    """A steady state has no time. It is a series of its own, so that a course can be drawn."""
    rows = terms.rows
    steady = np.isinf(rows["time"])
    rows = rows.assign(
        experiment=_experiment_names(rows),
        column=_series_names(rows["output"], steady),
        time=rows["time"].mask(steady),
        held_out=False,
        since=np.nan,
        n=np.nan,
    )
    return PetabObservations(
        rows=rows.drop(columns=["before", "condition"]),
        noise=terms.noise,
        scales=terms.scales,
        stamps=measured["time"].to_numpy(),
        fixed_noise=terms.fixed,
        measurements=files.measurements.drop(columns=["time", "measurement"]),
    )


def _series_names(outputs: pd.Series, steady: pd.Series) -> pd.Series:
    return outputs + np.where(steady, " at steady state", "")


def _experiment_names(rows: pd.DataFrame) -> pd.Series:
    return (rows["before"] + ":" + rows["condition"]).str.lstrip(":")


def _experiments(
    rows: pd.DataFrame, conditions: Conditions, preequilibration: Preequilibration
) -> dict[str, dict[str, float]]:
    """The known values of the parameters in each."""
    rows = rows.drop_duplicates(["before", "condition"])
    known = {}
    for name, row in zip(_experiment_names(rows), rows.itertuples(), strict=True):
        values = dict(conditions.values[row.condition])
        if row.before:
            for parameter, value in conditions.values[row.before].items():
                values[preequilibration.before[parameter]] = value
            values[preequilibration.switch] = 1
        known[name] = values
    return known
