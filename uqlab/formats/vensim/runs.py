"""Hand a batch to the fixed-step solver."""

from collections.abc import Mapping, Sequence

import numpy as np

from uqlab.core.memory import require_memory
from uqlab.core.numbers import Array
from uqlab.core.threads import thread_map
from uqlab.formats.vensim.clock import CLOSE, StepClock, steps_until
from uqlab.formats.vensim.routines import Compiled
from uqlab.models.batch import Batch
from uqlab.models.change import Change
from uqlab.native.simd import aligned, lanes_for
from uqlab.solvers.fixed_step import Indices, Parameters, Plan, Record, Work, run_steps

OPERATIONS_PER_CALL = 20_000_000  # a few milliseconds, so that threads share a batch and can stop


def run(
    model: Compiled,
    clock: StepClock,
    constants: Mapping[str, float],
    batch: Batch,
    outputs: Sequence[str],
) -> tuple[Array, dict[int, str]]:
    """The outputs as (output, time, run), and the reason for each run that a guard failed."""
    assert batch.times is not None
    size = batch.size
    shape = len(outputs), len(batch.times), size
    require_memory(np.prod(shape, dtype=float), "The runs", "choose times= or outputs=")
    times, steps = steps_until(clock, float(batch.times.max()))
    lanes = lanes_for(size)
    kernel = model.kernel.compiled(lanes)
    wanted = np.array([model.outputs[name] for name in outputs], np.int64)
    plan = Plan(kernel.address, times, steps, *_readings(times, steps, batch.times), wanted)
    parameters = _parameters(model.parameters, constants, batch, times + 1e-9 * steps)
    record = Record(np.empty(shape), np.zeros(size, np.int64), np.zeros(size, np.int64))
    per_call = lanes * max(OPERATIONS_PER_CALL // (lanes * len(times) * model.operations), 1)

    idle: list[Work] = []  # for the next call, as long delays make them costly to allocate

    def run_from(first: int) -> None:
        """The lengths of the delays are known only once a run has started."""
        try:
            work = idle.pop()
        except IndexError:
            work = Work.of(model.program, model.rows, lanes)
        end = min(first + per_call, size)
        while ring := run_steps(model.program, plan, parameters, work, record, first, end):
            require_memory(2 * ring * lanes, "The fixed delays", "shorten them")
            work = work._replace(ring=aligned(2 * ring, lanes=lanes))
        idle.append(work)

    list(thread_map(run_from, range(0, size, per_call)))
    failures = {
        run: f"at t = {times[record.failed_in[run]]:g} {model.reasons[record.faults[run] - 1]}"
        for run in np.flatnonzero(record.faults).tolist()
    }
    return record.values, failures


def _readings(times: Array, steps: Array, wanted: Array) -> tuple[Indices, Array]:
    """A time between two steps is read from both, with the weights of linear interpolation."""
    before = np.maximum(np.searchsorted(times - CLOSE * steps, wanted, "right") - 1, 0)
    parts = (wanted - times[before]) / steps[before]
    parts[(parts <= CLOSE) | (before == len(times) - 1)] = 0
    between = np.flatnonzero(parts)
    columns = np.append(np.arange(len(wanted)), between)
    adds = np.arange(len(columns)) >= len(wanted)
    readings = np.full((len(columns) + 1, 3), -1, np.int64)
    order = np.argsort(before[columns] + adds)
    readings[:-1] = np.transpose([before[columns] + adds, columns, adds])[order]
    return readings, np.append(1 - parts, parts[between])[order]


def _parameters(
    rows: Mapping[str, int], constants: Mapping[str, float], batch: Batch, times: Array
) -> Parameters:
    """`times` lie just after the steps' beginnings, so that no change misses one by round-off."""

    def by_run(values: Sequence[float | Array]) -> Array:
        table = np.empty((len(values), batch.size))
        for row, value in zip(table, values, strict=True):
            row[:] = value
        return table

    varied = [name for name in batch.theta if name in rows]
    terms = [
        (position, rows[name], scale, shift)
        for position, change in enumerate(batch.changes)
        for name, (scale, shift) in change.scale_and_shift.items()
        if name in rows
    ]
    starts, levels = _periods(batch.changes, times)
    return Parameters(
        np.array([constants.get(name, np.nan) for name in rows], float),
        np.array([rows[name] for name in varied], np.int64),
        by_run([batch.theta[name] for name in varied]),
        np.array([*starts, -1], np.int64),
        levels.take([position for position, _, _, _ in terms], axis=1),
        np.array([row for _, row, _, _ in terms], np.int64),
        by_run([scale for _, _, scale, _ in terms]),
        by_run([shift for _, _, _, shift in terms]),
    )


def _periods(changes: Sequence[Change], times: Array) -> tuple[list[int], Array]:
    """The steps at which a level may change, and the levels from then on as (period, change)."""
    steps = {0}
    for change in changes:
        moments = change.start, change.start + change.ramp, change.end
        start, risen, end = np.searchsorted(times, moments).tolist()
        steps.update(range(start - 1, risen + 1), (end - 1, end))
    starts = sorted(step for step in steps if 0 <= step < len(times))
    levels = [[round(change.level(times[step]), 8) for change in changes] for step in starts]
    return starts, np.array(levels, float)
