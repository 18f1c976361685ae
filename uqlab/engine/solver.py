"""The Python side of the integrator: compile a system, solve a batch, explain what failed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqlab.core.numbers import Array
from uqlab.engine import block, integrator, rosenbrock, series
from uqlab.engine.block import Schedule
from uqlab.engine.codegen import LANE
from uqlab.engine.derivatives import slopes
from uqlab.engine.kernel import Kernel
from uqlab.engine.system import System

_REASONS = {
    block.BAD_INITIAL: "the initial value of {state} is not a finite number",
    block.BAD_DERIVATIVE: (
        "the derivative of {state} is not a finite number at t = {t:.6g} "
        "(look for a division by zero, or the log, root or power of a negative number)"
    ),
    block.STEP_TOO_SMALL: (
        "{state} grows without limit or is singular near t = {t:.6g} (check the signs of its terms)"
    ),
    block.TOO_MANY_STEPS: (
        "the solver had used all its steps at t = {t:.6g} (the equations may flip between "
        "the sides of a condition; if not, try stiff=True, or raise step_limit, rtol or atol)"
    ),
    block.BAD_EVENT: "an event at t = {t:.6g} gives {state} a value that is not a finite number",
    block.ENDLESS_EVENTS: "events on {state} set each other off without end at t = {t:.6g}",
    block.TOO_FAST: (
        "{state} changes too fast to follow after t = {t:.6g} (look for a very high or unbounded "
        "rate, also at the last age)"
    ),
}


@dataclass(frozen=True, eq=False)
class Solver:
    """A system with its tolerances. `atol` has a value per state, NaN for automatic.

    With `stiff` None, a trajectory is solved again by the implicit method if it proves stiff.
    """

    system: System
    rtol: float
    atol: Array
    max_step: float
    step_limit: int
    stiff: bool | None

    @cached_property
    def _kernel(self) -> tuple[Kernel, int]:
        """With the number of its constants."""
        system, switches = self.system, self.system.switches
        after = [system.after.get(row, leaf) for row, leaf in enumerate(system.leaves)]
        graph = system.graph.copy()  # as another thread may be at the same
        smooth = switches.state is None and not (self.stiff or system.watching)
        reach = graph.add("parameter", value=system.rows + len(system.triggers))
        terms = series.coefficients(graph, system.derivatives, reach) if smooth else None
        constants = graph.constant_parts(system.derivatives)
        tasks = {
            block.DERIVATIVES: system.derivatives,
            block.INITIAL: system.initial,
            block.OUTPUTS: system.outputs,
            block.TIME_SIGNATURE: [] if switches.time is None else [switches.time],
            block.STATE_SIGNATURE: [] if switches.state is None else [switches.state],
            block.EVENTS: [*after, *system.triggers] if system.triggers else [],
            block.CONSTANTS: constants,
            block.SERIES: terms or [],
        }
        first = system.rows + len(system.triggers) + 1
        stored = {at: first + row for row, at in enumerate(constants)}
        uses = dict.fromkeys((block.DERIVATIVES, block.SERIES), stored)
        return Kernel.of(graph, tasks, LANE, uses), len(constants)

    @cached_property
    def _jacobian(self) -> tuple[Kernel, np.ndarray]:
        """A kernel for the slopes that are not always 0, and their places."""
        leaves, graph = self.system.leaves, self.system.graph.copy()
        entries = slopes(graph, self.system.derivatives, [*leaves, graph.add("time")])
        places = np.array([*entries], dtype=np.int64).reshape(-1, 2)
        return Kernel.of(graph, {0: [*entries.values()]}, LANE), places

    def solve(
        self, parameters: Array, times: Array, schedule: Schedule, states: Array | None = None
    ) -> tuple[Array, dict[int, str]]:
        """Solve for each column of `parameters`, at rising `times`, from `states` if given.

        Returns the states and then the derived outputs as (output, time, run), and the reason for
        each run that failed. The values of such a run mean nothing.
        """
        given = np.empty((0, parameters.shape[1])) if states is None else states
        values, endings = self._integrate(parameters, times, schedule, given, bool(self.stiff))
        if (again := np.flatnonzero(endings[:, 0] == block.STIFF)).size:
            # A block lasts as long as its slowest lane, so like trajectories go together.
            again = again[np.argsort(endings[again, 1], kind="stable")]
            schedule = schedule._replace(changed=schedule.changed.take(again, axis=1))
            values[..., again], endings[again] = self._integrate(
                parameters.take(again, axis=1), times, schedule, given[:, again], implicit=True
            )
        return values, explain(endings, self.system.states)

    def _integrate(
        self, parameters: Array, times: Array, schedule: Schedule, given: Array, implicit: bool
    ) -> tuple[Array, Array]:
        system, switches, runs = self.system, self.system.switches, parameters.shape[1]
        kernel, count, method = self._kernel[0].compiled(), len(system.states), None
        if implicit:
            jacobian = self._jacobian[0].compiled()
            method = rosenbrock.new_implicit(jacobian.address, self._jacobian[1], count)
        # About as many explicit steps as take the time of a whole implicit run.
        patience = min(500 + count**2 / 4, self.step_limit / 2)
        plan = block.Plan(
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
            armed=np.array(system.armed, dtype=bool) & (not len(given)),
            series=block.SERIES in self._kernel[0].programs,
            patience=patience if self.stiff is None else np.inf,
        )
        outputs = count + len(system.outputs)
        memory = block.new_block(
            len(parameters), self._kernel[1], count, outputs, len(times), len(system.armed)
        )
        values, endings = np.empty((outputs, len(times), runs)), np.empty((runs, 3))
        given = np.array(given, float, order="C")
        integrate = integrator.implicit if implicit else integrator.explicit
        integrate(plan, memory, method, parameters, given, values, endings)
        return values, endings


def explain(endings: Array, states: Sequence[str]) -> dict[int, str]:
    """Why each run failed, from its status, the time it reached and the state at fault."""
    failures = {}
    for run in np.flatnonzero(endings[:, 0]):
        status, t, culprit = endings[run]
        failures[int(run)] = _REASONS[int(status)].format(state=states[int(culprit)], t=t)
    return failures
