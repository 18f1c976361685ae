"""The courses on tapes, and the chain rule from their values back to the points."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.problem.courses import Courses, Traced
from uqlab.models.batch import Batch
from uqlab.models.settling_adjoint import Rest, SteadyAdjoint
from uqlab.solvers.forward_sweep import Solution
from uqlab.solvers.sweeps import Differentiation, Sweeps

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class CourseAdjoint:
    """For a gradient that is rough to `rtol`, or else exact. With steady states it is exact."""

    def __init__(self, courses: Courses, rtol: float | None) -> None:
        self._courses = courses
        settings = courses.settings
        stages = (
            [courses.sources] if courses.earlier is None else [courses.sources, courses.earlier]
        )
        free = np.flatnonzero((np.hstack(stages) < settings.free).any(axis=1))
        by = _differentiation(courses, free, None if courses.settling else rtol)
        self._sweeps = Sweeps(
            courses.equations.solver,
            courses.times,
            courses.reported,
            courses.schedule,
            by,
            courses.stiff,
        )
        listed = np.union1d(free, np.arange(settings.kernel_rows, len(courses.sources)))
        sums = partial(_sums, listed=listed, names=settings.free)
        self._sums = sums(courses.sources)

        self._before = self._after = None
        if courses.settling and courses.earlier is not None:
            # Courses that start from one steady state add up their adjoints for it.
            nominal = settings.nominal()[courses.sources, 0]
            settles = np.flatnonzero(courses.settling.settles_first(nominal))
            self._earlier, which = np.unique(
                courses.earlier[:, settles], axis=1, return_inverse=True
            )
            self._starts = np.zeros(courses.count, int)
            self._starts[settles] = which.ravel()
            if settles.size:
                self._before = SteadyAdjoint(courses.settling.steady_states, [], by)
                self._sums_before = sums(self._earlier)
        if courses.settling and courses.endless.size:
            derived = [row for row in courses.reported if row >= len(courses.equations.states)]
            self._after = SteadyAdjoint(courses.settling.steady_states, derived, by)
            self._sums_after = sums(courses.sources[:, courses.endless])

    def trace(self, sources: Array) -> Traced:
        """As `Courses.trace`. Its `transposed` holds until this thread's next call."""
        courses = self._courses
        points = sources.shape[1]
        rows, changed, knots = courses.arguments(sources)
        before, kept, given = self._start(sources, rows)
        solution = self._sweeps.forward(rows, changed, given)
        values = solution.values
        unsolved = solution.statuses != 0
        after = None
        if self._after and courses.settling:
            runs = courses.endless_runs(points)
            rows = rows.take(runs, axis=1)
            after = self._after.forward(rows, None if given is None else given.take(runs, axis=1))
            states = after.states[: len(courses.equations.states)]
            values = courses.with_steady_states(values, unsolved, states, rows)
        transposed = partial(self._transposed, solution, knots, kept, before, after)
        return Traced(values, unsolved, solution, transposed)

    def _start(
        self, sources: Array, rows: Array
    ) -> tuple[Rest | None, np.ndarray | None, Array | None]:
        """Any steady states before the runs, which states are kept from those, and all states."""
        settling = self._courses.settling
        if not (self._before and settling):
            return None, None, None
        rest = self._before.forward(sources[self._earlier].reshape(len(rows), -1))
        count = len(rest.states)
        states = rest.states.reshape(count, -1, sources.shape[1])[:, self._starts]
        states = states.reshape(count, -1)
        kept = settling.kept_states(rows)
        if not kept.all():
            initial = self._sweeps.initial(settling.start, states, rows)
            states = np.where(np.tile(kept, (2, 1)), states, initial)
        return rest, kept, states

    def _transposed(
        self,
        solution: Solution,
        knots: Batch | None,
        kept: np.ndarray | None,
        before: Rest | None,
        after: Rest | None,
        by_values: Array,
    ) -> Array:
        courses = self._courses
        _, times, points = solution.values.shape
        by_rows, by_changed, by_given = self._sweeps.backward(solution, by_values[:, :times], kept)
        if knots:
            by_knots = courses.equations.scheduler.knot_gradient(knots, by_changed)
            by_rows = np.concatenate([by_rows, [by_knots[knot] for knot in courses.settings.knots]])
        by_points = np.asarray(self._sums @ by_rows.reshape(-1, points))
        if self._after and after:
            runs = courses.endless_runs(points)
            by_observed = np.zeros((len(self._after.observed), len(runs)))
            reported = np.searchsorted(self._after.observed, courses.reported)
            by_observed[reported] = by_values[:, times:].reshape(len(reported), len(runs))
            steady = self._after.backward(
                after, by_observed, None if kept is None else kept[:, runs]
            )
            by_points += self._sums_after @ steady.by_rows.reshape(-1, points)
            by_given[:, runs] += steady.by_given
        if self._before and before:
            by_start = np.zeros((len(by_given), self._earlier.shape[1], points))
            by_course = by_given.reshape(len(by_given), -1, points)
            np.add.at(by_start.swapaxes(0, 1), self._starts, by_course.swapaxes(0, 1))
            by_states = by_start.reshape(len(by_given), -1)
            # The adjoint of a state that stays empty at any parameters may have been unstable.
            states, probes = np.split(before.states, 2)
            by_states[(states == 0) & (probes == 0)] = 0
            steady = self._before.backward(before, by_states)
            by_points += self._sums_before @ steady.by_rows.reshape(-1, points)
        return by_points


def _differentiation(courses: Courses, free: np.ndarray, rtol: float | None) -> Differentiation:
    """By the settings that the points move, which are in the rows `free`."""
    scheduler = courses.equations.scheduler
    settings = courses.settings
    nominal = {row: scheduler.declared[name].value for name, row in settings.rows.items()}
    rows = free[free < settings.kernel_rows].tolist()
    sizes = {row: _typical(nominal[row]) for row in rows}
    for name, table in scheduler.formulas.inputs.items():
        knots = [settings.rows[knot] for knot in table.knots]
        if np.isin(knots, free).any():
            rows += scheduler.input_rows[name]
            sizes[scheduler.input_rows[name].start] = max(_typical(nominal[k]) for k in knots)
    return Differentiation(rows, sizes, rtol)


def _sums(sources: np.ndarray, listed: np.ndarray, names: int) -> "csr_array":
    """From the `listed` settings, by the columns of their `sources`, to the points."""
    from scipy.sparse import csr_array

    rows, columns = np.nonzero(sources < names)
    places = np.searchsorted(listed, rows) * sources.shape[1] + columns
    shape = names, len(listed) * sources.shape[1]
    return csr_array((np.ones(len(rows)), (sources[rows, columns], places)), shape)


def _typical(value: float) -> float:
    """A power of ten, so that a small change of the value needs no other kernel."""
    return float(10 ** np.floor(np.log10(abs(value)))) if value else 1.0
