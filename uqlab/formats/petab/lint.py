"""A problem's tables, checked by petab's own linter.

The checks that `petab.v1.lint_problem` makes of the tables are called one by one, so that each
objection is known with its file and none goes to the log. The SBML reader checks the model.
Tables of format 2 are checked as they are read, and get only the warnings from here.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from uqlab.core.caveats import Caveat
from uqlab.core.errors import DataError, UQLabError, suggest, warn
from uqlab.core.extras import import_extra
from uqlab.core.wording import listing
from uqlab.formats.petab.files import COLUMNS, Files

if TYPE_CHECKING:
    import libsbml

_NUMERIC = {"lowerBound", "upperBound", "nominalValue", "estimate", "time", "measurement"}


class Objection(NamedTuple):
    file: str
    message: str

    def __str__(self) -> str:
        return f"petab's linter objects to {self.file}: {self.message}"


@contextmanager
def linted(files: Files, model: "libsbml.Model") -> Iterator[None]:
    """Round the reading of a problem, whose errors then also say what the linter says.

    What is objected to in a problem that can be read all the same is a warning.
    """
    if files.version == 2:
        yield
        for caveat in (*_unused_parameter_warnings(files, model), *_old_column_warnings(files)):
            warn(caveat)
        return
    for objection in _first_objections(files):
        raise DataError(f"{objection}; correct that.")
    try:
        yield
    except UQLabError as error:
        objections = list(_objections(files, model))
        if not objections:
            raise
        raise DataError(f"{error} And {objections[0]}.", error.subject) from error
    for caveat in (*_unused_parameter_warnings(files, model), *_spare_noise_warnings(files)):
        warn(caveat)
    for objection in _objections(files, model):
        warn(
            Caveat(
                "petab-linter",
                f"The problem is read as it is meant, but petab's linter objects to "
                f"{objection.file}: {objection.message}; correct that for the sake of other tools.",
            )
        )


def _unused_parameters(files: Files, model: "libsbml.Model") -> list[str]:
    used = files.used_names
    return [
        name
        for name in files.parameters.index
        if name not in used and model.getElementBySId(name) is None
    ]


def _unused_parameter_warnings(files: Files, model: "libsbml.Model") -> Iterator[Caveat]:
    """Such a parameter is most likely misspelt, and then the model keeps its own value."""
    known = [parameter.getId() for parameter in model.getListOfParameters()]
    for name in _unused_parameters(files, model):
        yield Caveat(
            "petab-unused",
            f"The parameter {name} in {files.named('parameter')} has no effect, as nothing uses "
            f"it; take it out, or else {suggest(name, known)}",
        )


def _old_column_warnings(files: Files) -> Iterator[Caveat]:
    """A column that would change a problem of format 1 is a mere note in format 2."""
    for kind, table, column, successor in (
        ("parameter", files.parameters, "objectivePriorType", "priorDistribution"),
        ("observable", files.observables, "observableTransformation", "noiseDistribution"),
        ("measurement", files.measurements, "preequilibrationConditionId", "experimentId"),
        ("measurement", files.measurements, "simulationConditionId", "experimentId"),
    ):
        if column in table and not table[column].isin(["", "lin"]).all():
            yield Caveat(
                "petab-unused",
                f"The column {column} in {files.named(kind)} has no effect, as nothing uses it in "
                f"format 2; say the same by {successor}, and take it out.",
            )


def _has_spare_noise(files: Files) -> pd.Series:
    """Whether each measurement has noiseParameters, though its noise has no placeholder."""
    table = files.measurements
    formulas = table["observableId"].map(files.observables["noiseFormula"]).astype(str)
    has_placeholder = formulas.str.contains(r"\bnoiseParameter\d+_")
    return ~has_placeholder & (table.get("noiseParameters", "") != "")


def _spare_noise_warnings(files: Files) -> Iterator[Caveat]:
    if names := files.measurements["observableId"][_has_spare_noise(files)].unique().tolist():
        yield Caveat(
            "petab-unused",
            f"The column noiseParameters in {files.named('measurement')} has no effect, as nothing "
            f"uses it for {listing(names, most=6)}; empty those cells, or write "
            f"noiseParameter1_{names[0]} in the noiseFormula.",
        )


def _first_objections(files: Files) -> Iterator[Objection]:
    """To what must be right before the tables can be read at all."""
    lint = import_extra("petab.v1", "petab", "Reading PEtab").lint
    for kind, table in (
        ("parameter", files.parameters),
        ("condition", files.conditions),
        ("observable", files.observables),
    ):
        yield from _run(files, kind, lint.check_ids, table.index, kind)
    conditions = _typed(files.conditions)
    yield from _run(files, "condition", lint.check_condition_df, conditions)
    yield from _run(files, "observable", lint.assert_unique_observable_ids, files.observables)
    # A scale that is left out is linear.
    table = files.parameters
    scales = table.reindex(columns=["parameterScale"], fill_value="").replace("", "lin")
    parameters = _typed(table[["estimate"]]).assign(parameterScale=scales.to_numpy()[:, 0])
    for check in (
        lint.assert_unique_parameter_ids,
        lint.assert_parameter_scale_is_valid,
        lint.assert_parameter_estimate_is_boolean,
    ):
        yield from _run(files, "parameter", check, parameters)


def _objections(files: Files, sbml_model: "libsbml.Model") -> Iterator[Objection]:
    """To all the tables and the model, less what is unused, which has warnings of its own."""
    from petab.v1 import lint
    from petab.v1.models.sbml_model import SbmlModel

    model = SbmlModel(sbml_model)
    parameters = _typed(files.parameters.drop(index=_unused_parameters(files, sbml_model)))
    conditions = _typed(files.conditions)
    observables = _typed(_respelt(files.observables))
    measurements = files.measurements.copy()
    measurements.loc[_has_spare_noise(files), measurements.columns == "noiseParameters"] = ""
    measurements = _typed(_distinct(measurements))
    yield from _run(files, "parameter", lint.check_parameter_df, parameters)
    check = lint.assert_measurement_conditions_present_in_condition_table
    yield from _run(files, "measurement", check, measurements, conditions)
    check = lint.assert_model_parameters_in_condition_or_parameter_table
    yield from _run(files, "parameter", check, model, conditions, parameters)
    for name in filter(model.has_entity_with_id, observables.index):
        yield Objection(files.named("observable"), f"Observable ID {name} shadows model entity")

    faults = list(_run(files, "observable", lint.check_observable_df, observables))
    yield from faults
    if faults:  # the other checks need the formulas, some of which only uqlab may be able to read
        return
    yield from _run(files, "condition", lint.check_condition_df, conditions, model, observables)
    yield from _run(files, "measurement", lint.check_measurement_df, measurements, observables)
    check = lint.assert_all_parameters_present_in_parameter_df
    tables = (observables, measurements, conditions)
    yield from _run(files, "parameter", check, parameters, model, *tables)


def _run(
    files: Files, kind: str, check: Callable[..., None], *arguments: object
) -> Iterator[Objection]:
    """What one check objects to, if anything, in the files of this kind."""
    try:
        with warnings.catch_warnings(action="ignore"):
            check(*arguments)
    except Exception as error:  # for a cell of the wrong kind, the checks raise all sorts
        message = " ".join(str(error).split()).removesuffix(".")
        yield Objection(files.named(kind), message)


def _respelt(observables: pd.DataFrame) -> pd.DataFrame:
    """With formulas that mean the same, without two usual things that the linter does not know.

    Those are SymPy's spellings, with which format 1 began, and an observable's id in its noise.
    """
    table = observables.replace({r"\*\*": "^", r"\bAbs\(": "abs("}, regex=True)
    formulas = table[["observableFormula", "noiseFormula"]].itertuples()
    noise = [f"({mean})".join(re.split(rf"\b{name}\b", sd)) for name, mean, sd in formulas]
    return table.assign(noiseFormula=noise)


def _distinct(measurements: pd.DataFrame) -> pd.DataFrame:
    """One row of each kind that the checks can tell apart, as they take a while for each row."""
    signs = np.sign(pd.to_numeric(measurements["measurement"], errors="coerce"))
    optional = COLUMNS[1]["measurement"].optional
    kinds = measurements.filter(["observableId", "simulationConditionId", *optional])
    return measurements[~kinds.assign(sign=signs).duplicated()]


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    """As petab would have read it: NaN for an empty cell, and numbers in the columns of those."""
    table = table.astype(object).where(table != "", np.nan)
    for column in _NUMERIC.intersection(table):
        with suppress(ValueError):
            table[column] = table[column].astype(float)
    return table
