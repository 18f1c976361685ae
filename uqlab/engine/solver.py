"""The Python side of the integrator: compile a system, solve a batch, explain what failed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqlab.core.numbers import Array
from uqlab.engine import integrator
from uqlab.engine.codegen import LANE, compile_kernel, kernel_source
from uqlab.engine.integrator import Schedule
from uqlab.engine.system import System

_REASONS = {
    integrator.BAD_INITIAL: "the initial value of {state} is not a finite number",
    integrator.BAD_DERIVATIVE: (
        "the derivative of {state} is not a finite number at t = {t:.6g} "
        "(look for a division by zero, or the log, root or power of a negative number)"
    ),
    integrator.STEP_TOO_SMALL: (
        "{state} grows without limit or is singular near t = {t:.6g} (check the signs of its terms)"
    ),
    integrator.TOO_MANY_STEPS: (
        "the solver had used all its steps at t = {t:.6g} (the equations may be stiff, or flip "
        "between the sides of a condition; if not, raise step_limit, rtol or atol)"
    ),
    integrator.TOO_FAST: (
        "{state} changes too fast to follow after t = {t:.6g} (look for a very high or unbounded "
        "rate, also at the last age)"
    ),
}


@dataclass(frozen=True, eq=False)
class Solver:
    """A system with its tolerances. `atol` has a value per state, NaN for automatic."""

    system: System
    rtol: float
    atol: Array
    max_step: float
    step_limit: int

    @cached_property
    def source(self) -> str:
        system, switches = self.system, self.system.switches
        tasks = {
            integrator.DERIVATIVES: system.derivatives,
            integrator.INITIAL: system.initial,
            integrator.OUTPUTS: system.outputs,
            integrator.TIME_SIGNATURE: [] if switches.time is None else [switches.time],
            integrator.STATE_SIGNATURE: [] if switches.state is None else [switches.state],
        }
        return kernel_source(system.graph, tasks, LANE)

    def solve(
        self, parameters: Array, times: Array, schedule: Schedule, states: Array | None = None
    ) -> tuple[Array, dict[int, str]]:
        """Solve for each column of `parameters`, at rising `times`, from `states` if given.

        Returns the states and then the derived outputs as (output, time, run), and the reason for
        each run that failed. The values of such a run mean nothing.
        """
        system, switches, runs = self.system, self.system.switches, parameters.shape[1]
        kernel = compile_kernel(self.source)
        plan = integrator.Plan(
            kernel.address,
            times,
            np.append(schedule.starts, times[-1]),
            schedule,
            self.rtol,
            self.atol,
            self.max_step,
            self.step_limit,
            probes=0 if switches.time is None else switches.probes,
            switches_on_state=switches.state is not None,
            watching=system.watching,
        )
        outputs = len(system.states) + len(system.outputs)
        block = integrator.new_block(len(parameters), len(system.states), outputs, len(times))
        values, endings = np.empty((outputs, len(times), runs)), np.empty((runs, 3))
        given = np.empty((0, runs)) if states is None else np.array(states, float, order="C")
        integrator.integrate(plan, block, parameters, given, values, endings)
        return values, explain(endings, system.states)


def explain(endings: Array, states: Sequence[str]) -> dict[int, str]:
    """Why each run failed, from its status, the time it reached and the state at fault."""
    failures = {}
    for run in np.flatnonzero(endings[:, 0]):
        status, t, culprit = endings[run]
        failures[int(run)] = _REASONS[int(status)].format(state=states[int(culprit)], t=t)
    return failures
