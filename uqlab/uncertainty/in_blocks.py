"""Propagate more draws than can be held, one block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import xarray as xr

from uqlab.core.caveats import Caveat
from uqlab.core.numbers import Array
from uqlab.core.wording import number
from uqlab.execution.checks import failure_text, model_warnings
from uqlab.execution.ensemble import Variables, failure_record, without_failed
from uqlab.execution.job import current_job
from uqlab.execution.running import progress_bar, run_batches
from uqlab.execution.sampling import Sample
from uqlab.models.batch import Batch, Runs
from uqlab.models.model import Model
from uqlab.uncertainty.tally import Tally, widest_bin

KEPT = 10_000  # runs that the result holds, and as many failed ones
MOST_NUMBERS = 12_000_000  # outputs in memory at once
PILOT = 128  # runs that show how many outputs there are


def propagate_in_blocks(
    model: Model,
    blocks: Iterator[Sample],
    whole: Batch,
    outputs: Sequence[str] | None,
) -> tuple[xr.Dataset, list[Caveat], str]:
    """The result's data, its warnings, and where the draws came from. `whole` has no `theta`."""
    tally = None
    warnings = dict[Caveat, None]()
    failed = _Failed()
    with progress_bar("Propagating", whole.size) as bar, current_job().pace.expecting(whole.size):
        for drawn, batch in _batches(model, blocks, whole, outputs):
            (runs,) = run_batches(model, [batch], outputs, bar)
            failed.add(batch, runs)
            warnings |= dict.fromkeys(drawn.warnings)
            if tally is None:
                tally = Tally(_succeeded(batch, runs))
                start = batch
                first = replace(runs, values=runs.values[:, :KEPT].copy())
            elif runs.layout is None:
                continue
            runs.require_layout(first.layout)
            tally.add(without_failed(runs.values, runs.failures))
            del runs  # before the next are made

    assert tally and first.layout
    start = start.part(0, KEPT)
    lost = {run: reason for run, reason in first.failures.items() if run < KEPT}
    theta = np.array([*start.theta.values()]).reshape(-1, start.size)
    data = xr.Dataset(
        {
            "value": (("cell", "draw"), without_failed(first.values, lost)),
            "theta": (("drawn", "draw"), without_failed(theta, lost)),
            **failed.record(drawn.names),
            **tally.record(),
        },
        first.layout.coordinates(),
    )
    seen = Runs(np.hstack([first.values, tally.extremes]), first.layout, lost)
    widest = 100 * widest_bin(data)
    approximate = Caveat(
        "summarised-runs",
        f"The {tally.count:,} runs are summarised, not held. Means and sds are exact. Each "
        f"quantile is within about {number(widest, widest)} percentile points of the exact "
        "one, and the table's quantile_error bounds that in the output's units. Only the first "
        f"{data.sizes['draw']:,} are in runs and draws.",
    )
    of_runs = [*failed.warnings(whole.size), *model_warnings(model, start, seen, outputs)]
    return data, [*of_runs, *warnings, approximate], drawn.origin


def _batches(
    model: Model, blocks: Iterator[Sample], whole: Batch, outputs: Sequence[str] | None
) -> Iterator[tuple[Sample, Batch]]:
    """Each block, in parts if the model has many outputs."""
    first = 0
    size = 0
    for drawn in blocks:
        block = replace(whole, theta=drawn.theta, size=drawn.size, first=first)
        if not size:
            pilot = block.part(0, PILOT)
            (runs,) = run_batches(model, [pilot], outputs, "Propagating")
            size = max(MOST_NUMBERS // len(_succeeded(pilot, runs)), 1024)
        yield from ((drawn, part) for part in block.split(size))
        first += drawn.size


def _succeeded(batch: Batch, runs: Runs) -> Array:
    runs.require_any(batch)
    return without_failed(runs.values, runs.failures)


class _Failed:
    """Counts the failed runs, and keeps the first of them."""

    def __init__(self) -> None:
        self._count = 0
        self._text = ""
        self._theta: list[list[float]] = []
        self._reasons: list[str] = []

    def add(self, batch: Batch, runs: Runs) -> None:
        self._count += len(runs.failures)
        if runs.failures and not self._text:
            self._text = failure_text(batch.theta, runs.failures, batch.size)
        for run, reason in islice(runs.failures.items(), KEPT - len(self._reasons)):
            self._theta.append([column[run] for column in batch.theta.values()])
            self._reasons.append(reason)

    def record(self, names: Sequence[str]) -> Variables:
        theta = np.reshape(self._theta, (len(self._reasons), len(names))).T
        return failure_record(dict(zip(names, theta, strict=True)), dict(enumerate(self._reasons)))

    def warnings(self, total: int) -> list[Caveat]:
        if not self._count:
            return []
        listed = "them" if self._count <= KEPT else f"the first {KEPT:,}"
        return [
            Caveat(
                "runs-failed",
                f"{self._count:,} of {total:,} runs failed. In the first block with any, "
                f"{self._text}. They are left out, so the results describe only the parameters "
                f"for which the model runs; failures() lists {listed}.",
            )
        ]
