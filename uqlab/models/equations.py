"""What models that are written as equations share: they run on the compiled engine."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from uqlab.core.cells import Layout, same_time
from uqlab.core.errors import ModelError, UsageError, require_known
from uqlab.core.numbers import Array, as_count, is_number
from uqlab.core.parameters import Parameter
from uqlab.engine.derivatives import has_moving_jump, with_sensitivities
from uqlab.engine.expressions import Expression, parse
from uqlab.engine.solver import Schedule, Solver
from uqlab.engine.system import build_system
from uqlab.models.batch import Batch, Runs
from uqlab.models.calling import check_output_name
from uqlab.models.inputs import Input
from uqlab.models.model import About, Model

Formulas = Mapping[str, str | float]
Terms = Mapping[str, Sequence[tuple[str, Expression]]]
Flow = tuple[str | None, str | None, str]


class Options(About, total=False):
    """The keyword arguments of `ODEModel` and `CompartmentModel`."""

    outputs: Formulas | None
    definitions: Formulas | None
    inputs: Mapping[str, Input] | None
    start: float | None
    rtol: float
    atol: float | Mapping[str, float] | None
    max_step: float | None
    step_limit: int


class EquationModel(Model):
    """States whose derivatives are sums of signed `terms`. The `flows` are for the diagram."""

    _compiled = True
    _any_times = True

    def __init__(
        self,
        terms: Terms,
        flows: Sequence[Flow],
        initial: Formulas,
        parameters: Mapping[str, float | Parameter],
        times: Any,
        *,
        outputs: Formulas | None = None,
        definitions: Formulas | None = None,
        inputs: Mapping[str, Input] | None = None,
        start: float | None = None,
        rtol: float = 1e-8,
        atol: float | Mapping[str, float] | None = None,
        max_step: float | None = None,
        step_limit: int = 200_000,
        **about: Unpack[About],
    ) -> None:
        require_known(about, Options.__annotations__, "argument", type(self).__name__, ModelError)
        super().__init__(parameters, times, **about)
        if self.times is None or not terms:
            raise ModelError("The model needs at least one state, and times such as range(31).")
        if not (start is None or is_number(start)):
            raise ModelError(f"start must be a finite number, but is {start!r}.", "start")
        self._first = float(self.times.min() if start is None else start)

        self._inputs = dict(as_mapping({} if inputs is None else inputs, "inputs"))
        for name, table in self._inputs.items():
            if not isinstance(table, Input):
                raise ModelError(f"The input {name!r} must be an Input(times, values).", name)
        self._terms, self._flows = terms, flows
        self._initial = parse_all(initial, "initial", "the initial value of")
        self._definitions = parse_all(definitions, "definitions", "the definition of")
        self._derived = parse_all(outputs, "outputs", "the output")
        system = build_system(
            terms, self._initial, self._definitions, self._derived, [*parameters], [*self._inputs]
        )
        self._names = (*terms, *self._derived)
        for name in self._names:
            check_output_name(name)
        if type(self)._one_run is None:
            self._outputs, self._states = self._names, system.states
            for key in ("units", "labels"):
                require_known(about.get(key, {}), self._names, "output", key, ModelError)  # type: ignore[arg-type]

        if not (is_number(rtol) and 1e-14 <= rtol < 1):
            raise ModelError(f"rtol must lie between 1e-14 and 1, but is {rtol!r}.", "rtol")
        self._precision = max(float(rtol), Model._precision)
        self._solver = Solver(
            system,
            float(rtol),
            _absolute_tolerances(atol, system.states),
            math.inf if max_step is None else _positive(max_step, "max_step"),
            as_count(step_limit, "step_limit", 1),
        )
        self._require_solvable(self.times)

    @property
    def _start(self) -> float:
        return self._first

    def _times(self, times: Any) -> Array | None:
        wanted = super()._times(times)
        if times is not None:
            self._require_solvable(wanted)
        return wanted

    def _require_solvable(self, times: Any) -> None:
        if times.min() < self._first and not same_time(times.min(), self._first):
            raise UsageError(
                f"The time {times.min():g} lies before the model's start at {self._first:g}; "
                "leave it out, or give the model an earlier start=."
            )
        for name, table in self._inputs.items():
            table._require_cover(name, self._first, times.max())

    def _run(self, batch: Batch) -> Runs:
        values, failures = self._solve(self._solver, batch)
        return Runs(values.reshape(-1, batch.size), self._layout(batch), failures)

    def _with_slopes(self, names: Sequence[str]) -> Callable[[Batch], tuple[Runs, Array]]:
        """What gives a batch's runs and their slopes, as (parameter in `names`, cell, run)."""
        system, rows = self._solver.system, [list(self.parameters).index(name) for name in names]
        if has_moving_jump(system, rows):
            raise UsageError(
                "The equations jump at a moment that depends on the states or on a fitted "
                "parameter, which sensitivity equations do not see; leave out sensitivities=True."
            )
        atol = np.append(self._solver.atol, [np.nan] * len(rows) * len(system.states))
        solver = replace(self._solver, system=with_sensitivities(system, rows), atol=atol)

        def solve(batch: Batch) -> tuple[Runs, Array]:
            values, failures = self._solve(solver, batch)
            parts = [
                part.reshape(len(rows) + 1, -1, batch.size)
                for part in np.split(values, [len(atol)])
            ]
            cells = np.concatenate(parts, axis=1)
            cells[0, :, ~np.isfinite(cells).all(axis=(0, 1))] = np.nan
            return Runs(cells[0], self._layout(batch), failures).checked(), cells[1:]

        return solve

    def _layout(self, batch: Batch) -> Layout:
        assert batch.times is not None
        return Layout(self._names, frozenset(), tuple(batch.times.tolist()))

    def _solve(self, solver: Solver, batch: Batch) -> tuple[Array, dict[int, str]]:
        """Values as (output, time, run), and the failures."""
        assert batch.times is not None
        start, states = batch.restart or (self._first, None)
        times, positions = np.unique(np.maximum(batch.times, start), return_inverse=True)
        parameters = np.zeros((len(self.parameters) + 3 * len(self._inputs), batch.size))
        for row, (name, each) in enumerate(self.parameters.items()):
            parameters[row] = batch.theta.get(name, each.value)
        schedule = self._schedule(batch, start, times[-1])
        values, failures = solver.solve(parameters, times, schedule, states)
        return values if np.array_equal(times, batch.times) else values[:, positions], failures

    def _schedule(self, batch: Batch, start: float, end: float) -> Schedule:
        """Periods within which no timed change begins or ends, and no input has a table entry."""
        edges = [moment for change in batch.changes for moment in (change.start, change.end)]
        knots = [table.times for table in self._inputs.values()]
        starts = np.unique(np.concatenate([[start], edges, *knots]))
        starts = starts[(starts >= start) & (starts <= end)]

        pieces = [table._pieces(starts) for table in self._inputs.values()]
        shift = np.hstack([np.zeros((len(starts), len(self.parameters))), *pieces])
        scale, names = np.ones_like(shift), list(self.parameters)
        for change in batch.changes:
            during = (starts >= change.start) & (starts < change.end)
            for name, (factor, addend) in change.scale_and_shift.items():
                column = names.index(name)
                scale[during, column], shift[during, column] = factor, addend
        return Schedule(starts, scale, shift)

    def _structure(self) -> tuple[object, dict[str, Any]]:
        named = {**self._definitions, **self._derived}
        equations = [
            *([f"d{state}/dt", _sum_text(terms)] for state, terms in self._terms.items()),
            *([name, each.text] for name, each in named.items()),
            *([name, repr(table)] for name, table in self._inputs.items()),
            *([f"{state}({self._first:g})", self._initial[state].text] for state in self._terms),
        ]
        tables = [(each.times.tolist(), each.values.tolist()) for each in self._inputs.values()]
        solver = self._solver
        tolerances = solver.rtol, solver.atol.tolist(), solver.max_step
        fields = {
            "equations": equations,
            "states": list(self._terms),
            "flows": [list(flow) for flow in self._flows],
        }
        return (super()._structure()[0], equations, tables, tolerances), fields


def as_mapping(given: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a dict by name, but is {given!r:.60}.", what)
    return given


def parse_all(formulas: Formulas | None, what: str, place: str) -> dict[str, Expression]:
    formulas = as_mapping({} if formulas is None else formulas, what)
    return {name: parse(text, f"{place} {name}") for name, text in formulas.items()}


def _positive(value: Any, what: str) -> float:
    if not (is_number(value) and value > 0):
        raise ModelError(f"{what} must be a number above 0, but is {value!r}.", what)
    return float(value)


def _absolute_tolerances(atol: float | Mapping[str, float] | None, states: Sequence[str]) -> Array:
    given = (
        atol
        if isinstance(atol, Mapping)
        else dict.fromkeys(states if atol is not None else (), atol)
    )
    require_known(given, states, "state", "atol", ModelError)
    return np.array(
        [_positive(given[name], "atol") if name in given else np.nan for name in states]
    )


def _sum_text(terms: Sequence[tuple[str, Expression]]) -> str:
    parts = [
        f"{sign} ({term.text})"
        if (sign == "-" or len(terms) > 1) and term.needs_brackets
        else f"{sign} {term.text}"
        for sign, term in terms
    ]
    return " ".join(parts).removeprefix("+ ") or "0"
