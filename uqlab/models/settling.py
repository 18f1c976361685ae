"""Equations that can start from a steady state, and in which an infinite time stands for one."""

import copy
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array
from uqlab.core.repeats import first_equal
from uqlab.models.batch import Batch, Runs
from uqlab.models.equation_system import Equations
from uqlab.models.long_run import PATIENCE, LongRun
from uqlab.native.field import Field
from uqlab.solvers.forward_sweep import ForwardSweep
from uqlab.solvers.solver import Solver

MOST_REMEMBERED = 32  # batches of steady states
RUNGS = np.append(0, PATIENCE / 4.0 ** np.arange(10, -1, -1))  # times, in spans of the model
MOST_STEPS = 5000  # up the rungs; a run that needs more may well be cycling


class Preequilibration(NamedTuple):
    """Where the parameter `switch` is 1, a run starts from the steady state of another condition.

    That has each parameter in `before` replaced by the one that it maps to. Then the `resets`
    whose parameter is not 0 take their initial values, as do the `held`, which are constants.
    """

    switch: str
    before: Mapping[str, str]
    resets: Mapping[str, str]
    held: Sequence[str]


class Steady(NamedTuple):
    states: Array  # (state, run); NaN for a run that failed
    failures: dict[int, str]


class SteadyStates:
    """Where runs come to rest. Copies of a model with other parameter values share this.

    One solution by the implicit method goes up a ladder of times, each four times the last. Once
    the states rest, that takes about a step for each rung. The state at which they came to rest
    must pass the checks of `LongRun`, and be stable. Any other run is left to `LongRun.settle`.

    Newton's method from the initial values would be cheaper still, but need not find the
    equilibrium that the states go to, where there are several or a continuum of them.
    """

    def __init__(self, long_run: LongRun) -> None:
        self.long_run = long_run
        self._remembered: dict[bytes, Steady] = {}

    @cached_property
    def initial(self) -> Field:
        """The initial values."""
        system = self.long_run.equations.solver.system
        return Field(system.graph, system.initial)

    @property
    def needs_only_rows(self) -> bool:
        """Whether the kernel's rows of parameters say all of a run that has no timed changes."""
        return not (self.long_run.equations.scheduler.formulas.inputs or self.long_run.delays)

    def of_batch(self, equations: Equations, batch: Batch) -> Steady:
        """For the `equations` of a copy. Remembered, as many experiments often start from one."""
        resumes_later = batch.restart and batch.restart[0] != equations.start
        if batch.changes or resumes_later or not self.needs_only_rows:
            settled = self.for_copy(equations).settle(replace(batch, times=None))
            return Steady(settled.states, settled.failures)
        rows = equations.scheduler.rows(batch)
        if batch.restart:
            return self.of_rows(rows, batch.restart[1])
        key = hashlib.sha256(rows.tobytes()).digest()
        steady = self._remembered.get(key)
        if steady is None:
            if len(self._remembered) >= MOST_REMEMBERED:
                self._remembered.clear()
            steady = self._remembered[key] = self.of_rows(rows)
        return steady

    def of_rows(self, rows: Array, given: Array | None = None) -> Steady:
        """For the kernel's parameters as (row, run), from the initial values or those `given`."""
        if rows.shape[1] == 1:
            return self._of_distinct(rows, given)
        same = first_equal(rows if given is None else np.concatenate([rows, given]))
        distinct = np.flatnonzero(same == np.arange(len(same)))
        if len(distinct) == len(same):
            return self._of_distinct(rows, given)
        theirs = None if given is None else given.take(distinct, axis=1)
        states, reasons = self._of_distinct(rows.take(distinct, axis=1), theirs)
        copies = np.searchsorted(distinct, same)
        failed = np.flatnonzero(np.isin(copies, list(reasons))).tolist() if reasons else []
        return Steady(states.take(copies, axis=1), {run: reasons[copies[run]] for run in failed})

    def for_copy(self, equations: Equations) -> LongRun:
        """With the parameter values of these equations."""
        long_run = copy.copy(self.long_run)
        long_run.equations = Equations(equations.scheduler, equations.solver, equations.outputs)
        return long_run

    def _of_distinct(self, rows: Array, given: Array | None) -> Steady:
        equations = self.long_run.equations
        states = np.full((len(equations.states), rows.shape[1]), np.nan)
        if self.ladder:
            self._climb(self.ladder, rows, given, states)
        left = np.isnan(states[0]).nonzero()[0]
        if not left.size:
            return Steady(states, {})
        theta = dict(zip(equations.scheduler.parameters, rows[:, left], strict=True))
        restart = None if given is None else (equations.start, given[:, left])
        settled = self.long_run.settle(Batch(theta, len(left), None, 0, restart=restart))
        states[:, left] = settled.states
        return Steady(states, {int(left[run]): why for run, why in settled.failures.items()})

    def _climb(self, ladder: ForwardSweep, rows: Array, given: Array | None, steady: Array) -> None:
        """Fill in the `steady` states of the runs that come to rest on the ladder."""
        long_run = self.long_run
        solution = ladder.forward(rows, rows[:0], given)
        course = solution.values
        runs = (solution.statuses[0] == 0).nonzero()[0]
        if long_run.timed and runs.size:
            long_run.require_autonomy(rows[:, runs], course[:, 0, runs])
        with np.errstate(all="ignore"):
            sizes = np.abs(course).max(axis=1)
            near = 0.1 * long_run.nearness(course[:, 2:], sizes[:, None])
            is_still = np.abs(course[:, 2:] - course[:, 1:-1]) <= near
        rests = np.asarray(is_still[~long_run.passive].all(axis=0))
        # Round-off may drift in the long steps, so the first choice is where the last rest begins.
        rests[1:] &= ~rests[:-1]
        last = len(RUNGS) - 1
        rungs = last - rests[::-1].argmax(axis=0)
        while runs.size:
            reach = long_run.span * RUNGS[rungs[runs]]
            states = course[:, rungs[runs], runs]
            p = rows[:, runs]
            ends, done = long_run.finish(states[:, None], p, sizes[:, runs], reach, if_stable=True)
            done &= long_run.is_past_switches(long_run.equations.start + reach, states, p)
            steady[:, runs[done]] = ends[:, done]
            if done.all():
                break
            runs = runs[~done & (rungs[runs] < last)]
            rungs[runs] = last

    @cached_property
    def ladder(self) -> ForwardSweep | None:
        """None if the implicit method is not to be used."""
        equations = self.long_run.equations
        solver = equations.solver
        if solver.stiff is False or not solver.kernels.suits_implicit:
            return None
        times = equations.start + self.long_run.span * RUNGS
        schedule = equations.scheduler.timing(Batch({}, 1, times, 0)).schedule
        states = range(len(equations.states))
        return ForwardSweep(solver, [times], states, schedule, np.array([True]), MOST_STEPS)


@dataclass(frozen=True)
class SettlingEquations(Equations):
    preequilibration: Preequilibration
    steady_states: SteadyStates

    def with_sensitivities(self, names: Sequence[str]) -> Callable[[Batch], tuple[Runs, Array]]:
        raise UsageError("sensitivities=True does not allow for steady states; leave it out.")

    def solve(self, batch: Batch, solver: Solver | None = None) -> tuple[Array, dict[int, str]]:
        assert batch.times is not None
        endless = np.isinf(batch.times)
        times = np.where(endless, self.start, batch.times)
        failed_before: dict[int, str] = {}
        rows = self.scheduler.rows(batch)
        if not batch.restart and self.settles_first(rows).any():
            theta = dict(zip(self.scheduler.parameters, rows[self.earlier_rows], strict=False))
            earlier = replace(batch, theta={**batch.theta, **theta}, changes=())
            first = self.scheduler.schedule(batch, self.start, self.start).of(rows, [0])
            states, failed_before = self.start_from(
                self.steady_states.of_batch(self, earlier), first
            )
            batch = replace(batch, restart=(self.start, states))
        values, failures = super().solve(replace(batch, times=times), solver)
        if endless.any():
            long_run = self.steady_states.for_copy(self)
            steady = self.steady_states.of_batch(self, batch)
            outputs = long_run.outputs(steady.states, long_run.parameters(batch))
            values[:, endless] = outputs[:, None]
            failures = steady.failures | failures
        return values, failures | failed_before

    @cached_property
    def earlier_rows(self) -> np.ndarray:
        """The row that takes the place of each of the kernel's, in the condition before a run."""
        rows = np.arange(self.solver.system.rows)
        for name, other in self.preequilibration.before.items():
            rows[self._rows[name]] = self._rows[other]
        return rows

    @cached_property
    def starting_rows(self) -> list[int]:
        """Those that say how a run starts: the switch if there is one, and then the resets."""
        switch, _, resets, _ = self.preequilibration
        return [self._rows[name] for name in (switch, *resets.values())] if switch else []

    def settles_first(self, rows: Array) -> np.ndarray:
        """Whether each run starts from a steady state."""
        if not self.starting_rows:
            return np.zeros(rows.shape[1], bool)
        return np.asarray(rows[self.starting_rows[0]] != 0)

    def kept_states(self, rows: Array) -> np.ndarray:
        """As (state, run), whether each starts from the steady state before the run."""
        resets, held = self._reset_and_held
        kept = self.settles_first(rows)[None].repeat(len(self.states), axis=0)
        kept[resets] &= rows[self.starting_rows[1:]] == 0
        kept[held] = False
        return kept

    def start_from(self, earlier: Steady, rows: Array) -> Steady:
        """The states at the start of runs with these `rows`, given the steady states before."""
        resets, held = self._reset_and_held
        wanted = self.settles_first(rows)
        is_whole = not (resets.size or held.size or earlier.failures) and wanted.all()
        if is_whole and np.isfinite(earlier.states).all():
            return earlier
        kept = self.kept_states(rows)
        states = earlier.states
        if not kept.all():
            states = np.where(kept, states, self.steady_states.initial(self.start, states, rows))
        unbounded = {}
        for row, run in np.argwhere(kept & np.isinf(states)).tolist():
            unbounded[run] = (
                f"{self.states[row]} grows without end, so there is no steady state "
                "(give it a value in the conditions, if it only counts)"
            )
        failures = {
            run: f"before the experiment, {reason}"
            for run, reason in (unbounded | earlier.failures).items()
            if wanted[run]
        }
        return Steady(states, failures)

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.scheduler.parameters)}

    @cached_property
    def _reset_and_held(self) -> tuple[np.ndarray, np.ndarray]:
        _, _, resets, held = self.preequilibration
        return (
            np.array([self.states.index(state) for state in resets], int),
            np.array([self.states.index(state) for state in held], int),
        )
