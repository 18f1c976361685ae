"""Checks on a finished batch, as sentences."""

from collections.abc import Mapping, Sequence

import numpy as np

from uqlab.core.caveats import Caveat
from uqlab.core.numbers import Array
from uqlab.core.wording import listing, number
from uqlab.execution.approximation import emulator_warnings
from uqlab.execution.job import current_job
from uqlab.models.batch import Batch, Runs
from uqlab.models.model import Model
from uqlab.models.protocols import approximation_of


def failure_text(theta: Mapping[str, Array], failures: Mapping[int, str], total: int) -> str:
    """How many runs failed, where in parameter space, and why the first did; no full stop."""
    failed = list(failures)
    ranges = []
    for name, values in theta.items():
        low = values[failed].min()
        high = values[failed].max()
        # The chance that failures unrelated to this parameter would all lie this close together.
        inside = np.mean((values >= low) & (values <= high))
        p_value = len(failed) * inside ** (len(failed) - 1)
        text = number(low) if low == high else f"between {number(low)} and {number(high)}"
        ranges.append((p_value, f"{name} {text}"))
    clustered = [text for p_value, text in sorted(ranges) if p_value < 0.01]
    if not ranges:
        where = ""
    elif len(failed) == 1:
        where = f", with {listing([text for _, text in ranges])}"
    elif clustered and len(failed) > 2:  # two runs are often close in something by chance
        where = f", all with {listing(clustered[:3])}"
    else:
        where = f", with {listing([text for _, text in sorted(ranges)[:3]])}"
    reason = failures[failed[0]].rstrip(".")
    because = "because" if len(failed) == 1 else "the first because"
    return f"{len(failed):,} of {total:,} runs failed{where}, {because} {reason}"


def dropped_warnings(
    theta: Mapping[str, Array], failures: Mapping[int, str], total: int
) -> list[Caveat]:
    if not failures:
        return []
    return [
        Caveat(
            "runs-failed",
            f"{failure_text(theta, failures, total)}. They are left out, so the results "
            "describe only the parameters for which the model runs; failures() lists them.",
        )
    ]


def model_warnings(
    model: Model,
    batch: Batch,
    runs: Runs,
    outputs: Sequence[str] | None,
    *,
    differences: bool = False,
) -> list[Caveat]:
    """What the runs show to be wrong with the model itself.

    With `differences`, only those between the runs matter, and not their level.
    """
    succeeded = batch
    if runs.failures and not model.capabilities.compiled:
        # A run that crashed must not be made again here.
        succeeded = batch.take(np.delete(np.arange(batch.size), list(runs.failures)))
    return [
        *(model.accuracy_warnings(succeeded) if succeeded.size else []),
        *emulator_warnings(model, batch, outputs, differences=differences),
        *_negative_warnings(model, runs),
        *_repeatability_warnings(model, batch, runs, outputs),
    ]


def repeated_runs(model: Model, batch: Batch) -> int:
    """How many runs `model_warnings` makes again, to see that Python code repeats itself."""
    if model.capabilities.compiled or approximation_of(model):
        return 0
    if model.stochastic and model.capabilities.vectorized:  # a chunk shares one random stream
        return min(model.runs_per_chunk(batch), batch.size)
    return 1


def _negative_warnings(model: Model, runs: Runs) -> list[Caveat]:
    assert runs.layout is not None
    shapes = model.array_shapes
    nonnegative = shapes.grouped(model.capabilities.nonnegative)
    blocks = {
        name: runs.values[rows.start : rows.stop]
        for name, rows in runs.layout.rows.items()
        if rows and shapes.array_of(name) in nonnegative
    }
    lowest = {name: np.fmin.reduce(block, axis=None) for name, block in blocks.items()}
    if not any(value < 0 for value in lowest.values()):
        return []
    largest = max(np.nanmax(np.abs(block)) for block in blocks.values())
    return [
        Caveat(
            "negative-compartment",
            f"The compartment {name} falls below zero, to {number(value)}; check that every flow "
            "out of it stops when it is empty.",
        )
        for name, value in lowest.items()
        if value < -10 * model.capabilities.precision * largest
    ]


def _repeatability_warnings(
    model: Model, batch: Batch, runs: Runs, outputs: Sequence[str] | None
) -> list[Caveat]:
    size = repeated_runs(model, batch)
    if not size or 0 in runs.failures:
        return []
    again = current_job().runner(model).afresh(batch.part(0, size), outputs)
    first = runs.values[:, 0]
    tolerance = 1e-12 * np.abs(first).max()
    if again.layout and np.allclose(again.values[:, 0], first, rtol=1e-9, atol=tolerance):
        return []
    return [
        Caveat(
            "not-repeatable",
            "The model gave different outputs for the same parameters and seed, so its noise is "
            "mixed into every result; declare it stochastic and draw only from its rng.",
        )
    ]
