"""The measurement and observable tables as outputs of the model and rows of a problem."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from uqlab.core.errors import DataError, require_known
from uqlab.formats.petab.files import Files, as_number
from uqlab.formats.petab.parameters import BASES
from uqlab.formats.sbml.formulas import own_name
from uqlab.formats.sbml.translation import Translation
from uqlab.symbolic.expressions import parse


@dataclass(frozen=True)
class Spread:
    """The noise of a measurement. `formula` is for the natural logarithm, if `log`."""

    formula: str
    laplace: bool
    log: bool

    @property
    def names(self) -> tuple[str, ...]:
        return parse(self.formula, "the noise").names

    def as_multiple(self, known: Mapping[str, float]) -> tuple[float, str | None] | None:
        """A factor and at most one unknown, if it is a product of just those and the `known`."""
        text = self.formula
        if self.laplace or not re.fullmatch(r"[\w.*()+-]+", text):
            return None
        factor = 1.0
        unknown = []
        for operand in re.findall(r"[^*()]+", text):
            if operand in known or re.fullmatch(r"[\d.]+(e[-+]?\d+)?", operand):
                factor *= known[operand] if operand in known else float(operand)
            else:
                unknown.append(operand)
        calls_a_function = re.search(r"\w\(", text)
        if len(unknown) > 1 or not {*unknown} <= {*self.names} or calls_a_function:
            return None
        return factor, unknown[0] if unknown else None


def read_measurements(files: Files, parts: Translation) -> pd.DataFrame:
    """A row for each, with its conditions, time, observed, output and `spread`.

    The outputs are added to the model: one for each observable and set of its parameters.
    """
    table = files.measurements
    observables = files.observables
    require_known(
        table["observableId"].unique(),
        [*observables.index],
        "observable",
        "the measurements",
        DataError,
    )
    for column in ("simulationConditionId", "preequilibrationConditionId"):
        used = filter(None, table.get(column, pd.Series()).unique())
        require_known(used, [*files.conditions.index], "condition", "the measurements", DataError)
    taken = {*parts.equations, *parts.outputs, *parts.definitions, *parts.parameters}
    names = {name: own_name(name) for name in (*files.parameters.index, *files.conditions)}
    if "t_" not in taken:
        names["t"] = "t"

    def scope(kind: str, observable: str, cell: str, formula: str) -> dict[str, str]:
        given = [text.strip() for text in cell.split(";")] if cell else []
        pattern = rf"(?<!\w){kind}Parameter(\d+)_{observable}(?!\w)"
        placeholders = max(map(int, re.findall(pattern, formula)), default=0)
        # Some problems list a number for the noise, though its formula has no placeholder.
        is_spare = kind == "noise" and not placeholders and all(map(_is_number, given))
        if len(given) != placeholders and not is_spare:
            raise DataError(
                f"A measurement of {observable} has the {kind}Parameters {cell!r}; give one for "
                "each placeholder in the observable's formulas."
            )
        return {
            f"{kind}Parameter{n}_{observable}": _operand(text) for n, text in enumerate(given, 1)
        }

    @cache
    def output(observable: str, cell: str) -> tuple[str, dict[str, str]]:
        formula, noise = observables.loc[observable, ["observableFormula", "noiseFormula"]]
        meanings = names | scope("observable", observable, cell, f"{formula} {noise}")
        name = own_name(observable)
        if name in taken:
            namesakes = sum(other.startswith(name) for other in parts.outputs)
            name = parts.fresh(f"{name}_{namesakes + 1}")
        taken.add(name)
        parts.outputs[name] = parts.formula.of_text(
            formula, f"the observable {observable}", meanings
        )
        return name, meanings

    @cache
    def spread(observable: str, cell: str, noise_cell: str) -> Spread:
        row = observables.loc[observable]
        name, meanings = output(observable, cell)
        scale = row.get("observableTransformation") or "lin"
        kind = row.get("noiseDistribution")
        require_known([scale], BASES, "transformation", observable, DataError)
        require_known([kind or "normal"], ["normal", "laplace"], "noise", observable, DataError)
        meanings = (
            {observable: name}
            | meanings
            | scope("noise", observable, noise_cell, row["noiseFormula"])
        )
        formula = parts.formula.of_text(row["noiseFormula"], f"the noise of {observable}", meanings)
        formula = f"({formula})*{math.log(10)!r}" if scale == "log10" else formula
        return Spread(formula, kind == "laplace", scale != "lin")

    rows = []
    for position, row in enumerate(table.to_dict("records")):
        key = row["observableId"], row.get("observableParameters", "")
        noise = spread(*key, row.get("noiseParameters", ""))
        moment, observed = (
            as_number(row[name], f"The {name} in row {position + 1} of the measurements")
            for name in ("time", "measurement")
        )
        if not (moment >= 0 and (0 if noise.log else -np.inf) < observed < np.inf):
            raise DataError(
                f"Measurement {position + 1} is {observed:g} at time {moment:g}; give a time of 0 "
                "or more, and a finite value that is above 0 for a logarithmic observable."
            )
        conditions = row.get("preequilibrationConditionId", ""), row["simulationConditionId"]
        rows.append((*conditions, moment, observed, output(*key)[0], noise))
    return pd.DataFrame(
        rows, columns=["before", "condition", "time", "observed", "output", "spread"]
    )


def used_names(parts: Translation) -> Collection[str]:
    """Everything that the model's formulas refer to."""
    texts = [*parts.equations.values(), *parts.initial.values()]
    texts += [*parts.definitions.values(), *parts.outputs.values()]
    trees = [tree for jump in parts.events for tree in jump.formulas]
    trees += [parse(text, "a formula") for text in texts]
    return {name for tree in trees for name in tree.names}


def _is_number(text: str) -> bool:
    return not text.isidentifier()


def _operand(text: str) -> str:
    if not _is_number(text):
        return own_name(text)
    value = as_number(text, "A parameter of a measurement")
    return repr(value) if value >= 0 else f"({value!r})"
