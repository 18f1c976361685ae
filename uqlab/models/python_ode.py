"""An `ODEModel` whose right-hand side is a Python function, solved by SciPy."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from uqlab.core.errors import ModelError, UQLabError, require_known
from uqlab.core.numbers import Array
from uqlab.core.parameters import Parameter
from uqlab.engine.field import Field
from uqlab.models.batch import Batch, Runs, join
from uqlab.models.calling import source_of
from uqlab.models.compiled import Formulas, as_mapping
from uqlab.models.ode import ODEModel

TIME = ("t", "time", "_t", "_")


class _Failed(Exception):
    """The solver cannot go on."""


class PythonODEModel(ODEModel):
    """The engine still gives the initial values and the further outputs."""

    _compiled = False

    def __init__(
        self,
        equations: Callable[..., Any],
        initial: Formulas,
        parameters: Mapping[str, float | Parameter],
        times: Any,
        **options: Any,
    ) -> None:
        for name in {"inputs", "events"} & {*options}:
            raise ModelError(f"{name}= needs equations as text; write them so, or leave it out.")
        still = dict.fromkeys(as_mapping(initial, "initial"), 0)
        super().__init__(still, initial, parameters, times, **options)
        self._function, self._states = equations, ()  # no method may use the engine's equations
        taken = list(inspect.signature(equations).parameters.values())
        names = [each.name for each in taken if each.kind is not each.VAR_KEYWORD]
        if len(names) < 2 or (names[0] in TIME) == (names[1] in TIME):
            raise ModelError(
                "The function must begin with the arguments (t, y) or (y, t), with the time named "
                f"t, but has ({', '.join(names)})."
            )
        self._time_first = names[0] in TIME
        needed = [each.name for each in taken[2 : len(names)] if each.default is each.empty]
        self._by_name = [name for name in names[2:] if name in parameters]
        self._whole = len(needed) == 1 and not self._by_name
        if not self._whole:
            require_known(needed, parameters, "parameter", "the function's arguments", ModelError)
        if len(names) < len(taken):
            self._by_name = list(parameters)
        self._compile()

    def _compile(self) -> None:
        super()._compile()
        system = self._solver.system
        self._initial_values = Field(system.graph, system.initial)
        self._reported = Field(system.graph, [*system.leaves, *system.outputs])

    def _run(self, batch: Batch) -> Runs:
        return join(map(self._run_one, batch.split(1)), batch.size)

    def _run_one(self, batch: Batch) -> Runs:
        times, back, schedule = self._plan(batch)
        periods = schedule.of(self._rows(batch), np.arange(len(schedule.starts)))
        y = self._initial_values(self._first, np.zeros((len(self._terms), 1)), periods[:, :1])[:, 0]
        # As in the engine, tolerances follow the size of the states.
        size = np.where(y, np.abs(y), np.abs(y[y != 0]).min(initial=1))
        atol = np.where(np.isnan(self._solver.atol), 1e-6 * self._rtol * size, self._solver.atol)
        states, within = list[Array](), np.searchsorted(schedule.starts, times, "right") - 1
        try:
            for period, span in enumerate(
                zip(schedule.starts, [*schedule.starts[1:], times[-1]], strict=True)
            ):
                course = self._course(periods[:, period], span, y, atol)
                states += map(course, times[within == period])
                y = course(span[1])
        except _Failed as failure:
            return Runs.failed(str(failure))
        except Exception as error:
            if isinstance(error, UQLabError):
                raise
            return Runs.raised(error)
        values = self._reported(times, np.array(states).T, periods[:, within])
        return Runs(values[:, back].reshape(-1, 1), self._layout(batch))

    def _course(
        self, values: Array, span: tuple[float, float], y: Array, atol: Array
    ) -> Callable[[float], Array]:
        from scipy.integrate import solve_ivp

        theta, solver, calls = (
            dict(zip(self.parameters, values.tolist(), strict=True)),
            self._solver,
            0,
        )
        more, named = [theta] * self._whole, {name: theta[name] for name in self._by_name}

        def slopes(t: float, y: Array) -> Array:
            nonlocal calls
            first = (t, y.copy()) if self._time_first else (y.copy(), t)
            found = np.array(self._function(*first, *more, **named), dtype=float, ndmin=1)
            if found.shape != y.shape:
                raise ModelError(
                    f"The function returns the shape {found.shape}; return one derivative for each "
                    f"of the {len(y)} states in initial."
                )
            if not np.isfinite(found).all():
                raise _Failed(f"a derivative is not a finite number at t = {t:.6g}")
            if (calls := calls + 1) > solver.step_limit:
                raise _Failed(f"the solver had used all its steps at t = {t:.6g}; see step_limit")
            return found

        if not np.isfinite(y).all():
            raise _Failed("an initial value is not a finite number")
        if span[0] == span[1]:
            return lambda _: y
        method = {None: "LSODA", True: "Radau", False: "DOP853"}[solver.stiff]
        limits = {"rtol": max(solver.rtol, 1e-13), "atol": atol, "max_step": solver.max_step}
        with np.errstate(all="ignore"):
            solved = solve_ivp(slopes, span, y, method, dense_output=True, **limits)
        if not solved.success:
            raise _Failed(f"the solver stopped at t = {solved.t[-1]:.6g}: {solved.message}")
        return lambda t: y if t == span[0] else solved.sol(t)

    def _structure(self) -> tuple[object, dict[str, Any]]:
        definition, fields = super()._structure()
        rows = [["derivatives", "a Python function"], *fields["equations"][len(self._terms) :]]
        return (definition, source_of(self._function)), {"equations": rows}
