"""How the error of an emulator reaches what is made from it, or from a model derived from it.

The same runs are made by plausible alternatives to the emulator (Oakley and O'Hagan 2004, J. R.
Stat. Soc. B 66:751). The root mean square of the change in any quantity is then its error. That
holds a bias too, such as of a variance which the emulator smooths away.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from uqlab.core.caveats import Caveat
from uqlab.core.cells import Layout
from uqlab.core.labels import element_words
from uqlab.core.numbers import Array
from uqlab.models.batch import Batch, Runs, join
from uqlab.models.model import Model
from uqlab.models.protocols import approximation_of
from uqlab.results.description import ModelDescription

MEMBERS = 33  # the emulator itself, and its alternatives
MOST_NUMBERS = 2**22  # in the runs of all the members
MOST_ROWS = 1024  # of a design
CHECKED = 128  # runs of a batch whose error is judged
SLIGHT = 0.1  # of an output's greatest spread, which stands in for any smaller one
# The errors that are borne without a warning. The first widens an interval by 2%.
OF_SPREAD = 0.2
OF_EFFECT = 0.1

REMEDY = "give it more runs, in the range in which it is used, or run the model itself"


def ensemble_runs(model: Model, batch: Batch, outputs: Sequence[str] | None) -> Runs:
    """Each run as all the `MEMBERS` make it, one after another, in this process."""
    approximation = approximation_of(model)
    assert approximation is not None
    ensemble = approximation.ensemble(MEMBERS)
    repeated = batch.take(np.repeat(np.arange(batch.size), MEMBERS))
    repeated = replace(repeated, first=batch.first * MEMBERS)
    parts = repeated.split(MEMBERS * max(model.runs_per_chunk(batch) // 16, 1))
    return join((ensemble.checked_runs(part, outputs) for part in parts), repeated.size)


def by_member(runs: Runs) -> Array:
    """The values of `ensemble_runs` as (member, cell, run)."""
    return np.moveaxis(runs.values.reshape(len(runs.values), -1, MEMBERS), -1, 0)


def affordable_rows(numbers: int) -> int:
    """How many rows of a design to give to `estimate_errors`, if each has so many outputs."""
    rows = np.clip(MOST_NUMBERS / (MEMBERS * numbers), 64, MOST_ROWS)
    return 2 ** int(np.log2(rows))


def estimate_errors(
    model: Model,
    batches: Sequence[Sequence[Batch]],
    outputs: Sequence[str] | None,
    estimator: Callable[[list[Array]], Array],
) -> Array:
    """The emulator's error in estimates that follow from these batches' values, as (cell, run).

    Each batch comes in one or more parts.
    """
    members = [
        np.dstack([by_member(ensemble_runs(model, part, outputs)) for part in parts])
        for parts in batches
    ]
    estimates = np.array([estimator(list(values)) for values in zip(*members, strict=True)])
    return _root_mean_square(estimates[1:] - estimates[0], axis=0)


def emulator_warnings(
    model: Model, batch: Batch, outputs: Sequence[str] | None, *, differences: bool = False
) -> list[Caveat]:
    """Where these runs leave the emulator's design, or its error matters beside their spread."""
    if approximation_of(model) is None:
        return []
    warnings = model.approximation_warnings(batch, outputs)
    if batch.size < 2 or _are_serious(warnings):
        return warnings
    runs = ensemble_runs(model, _some_of(batch), outputs)
    if runs.layout is None:
        return warnings
    members = by_member(runs)
    centred = members - _mean(members, axis=2)[..., None]
    spread = _root_mean_square(centred[0], axis=1)
    is_round_off = spread <= model.capabilities.precision * np.abs(_mean(members[0], axis=1))
    spread[is_round_off] = 0
    ratio, cell = _worst_error(centred if differences else members, spread, runs.layout)
    if ratio > OF_SPREAD:
        where = cell_words(model.model_description(), runs.layout, cell)
        text = (
            f"The emulator's error in {where} is {ratio:.0%} of the spread of these runs, and the "
            f"result's spread leaves that out; {REMEDY}."
        )
        warnings.append(Caveat("emulator-error", text))
    return warnings


def scenario_warnings(
    model: Model, batches: Mapping[str, Batch], outputs: Sequence[str] | None
) -> list[Caveat]:
    """The same for scenarios with common draws, of which the differences matter."""
    if approximation_of(model) is None:
        return []
    warnings: dict[str, Caveat] = {}
    for batch in batches.values():
        for caveat in model.approximation_warnings(batch, outputs):
            warnings.setdefault(caveat.code, caveat)
    told = list(warnings.values())
    runs = {
        name: ensemble_runs(model, _some_of(batch, len(batches)), outputs)
        for name, batch in batches.items()
    }
    layout = next(iter(runs.values())).layout
    if _are_serious(told) or layout is None or not all(part.layout for part in runs.values()):
        return told
    for one, other in combinations(runs, 2):
        effects = by_member(runs[other]) - by_member(runs[one])
        ratio, cell = _worst_error(effects, _root_mean_square(effects[0], axis=1), layout)
        if ratio > OF_EFFECT:
            where = cell_words(model.model_description(), layout, cell)
            text = (
                f"The emulator's error in {where} is {ratio:.0%} of the difference between "
                f"{other!r} and {one!r}, and the result's spread leaves that out; {REMEDY}."
            )
            return [*told, Caveat("emulator-error", text)]
    return told


def cell_words(description: ModelDescription, layout: Layout, cell: int) -> str:
    """As in "I (old) at t = 7"."""
    output, time, labels = layout.locate(cell)
    return f"{output}{element_words(labels)}{description.when(time)}"


def judged_spread(spread: Array, layout: Layout) -> Array:
    """What to judge each cell's error by. One that has all but died away hardly counts."""
    judged = spread.copy()
    for cells in layout.rows.values():
        judged[cells] = np.fmax(spread[cells], SLIGHT * np.fmax.reduce(spread[cells]))
    return judged


def _worst_error(members: Array, spread: Array, layout: Layout) -> tuple[float, int]:
    """The greatest error beside the `spread` of its cell, and that cell."""
    errors = _root_mean_square(members[1:] - members[0], axis=(0, 2))
    judged = judged_spread(spread, layout)
    ratios = np.nan_to_num(errors / np.where(judged > 0, judged, np.inf))
    return float(ratios.max()), int(ratios.argmax())


def _some_of(batch: Batch, batches: int = 1) -> Batch:
    """Runs from all parts of it, and fewer where the outputs are many."""
    cells = 1 if batch.times is None else len(batch.times)
    most = int(np.clip(MOST_NUMBERS / (4 * MEMBERS * cells * batches), 16, CHECKED))
    return batch.take(np.unique(np.linspace(0, batch.size - 1, most).astype(int)))


def _are_serious(warnings: Sequence[Caveat]) -> bool:
    return any(caveat.severity == "serious" for caveat in warnings)


def _mean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """Of those that are known; 0 if none is."""
    return np.nansum(values, axis) / np.isfinite(values).sum(axis).clip(min=1)


def _root_mean_square(values: Array, axis: int | tuple[int, ...]) -> Array:
    size = np.nan_to_num(np.fmax.reduce(np.abs(values), axis, keepdims=True)).clip(min=1e-300)
    return np.sqrt(_mean((values / size) ** 2, axis)) * np.squeeze(size, axis)
