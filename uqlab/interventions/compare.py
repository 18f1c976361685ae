"""`compare_interventions`: the baseline and each intervention on the same draws."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from uqlab.core.errors import SimulationError, UsageError
from uqlab.core.numbers import as_seed
from uqlab.core.summaries import few_draws_warnings
from uqlab.execution.checks import dropped_warnings, failure_text, model_warnings
from uqlab.execution.ensemble import failure_record, settings, without_failed
from uqlab.execution.running import as_outputs, run_batches
from uqlab.execution.sampling import sample
from uqlab.interventions.effects import BASELINE, InterventionEffects
from uqlab.interventions.intervention import Intervention, apply, is_throughout
from uqlab.models.batch import Batch
from uqlab.models.model import Model, require_model


def compare_interventions(
    model: Model,
    interventions: Intervention | Iterable[Intervention],
    n: int = 5000,
    *,
    draws: Any = None,
    seed: int | None = None,
    design: str = "lhs",
    times: Any = None,
    outputs: str | Sequence[str] | None = None,
    executor: Executor | None = None,
) -> InterventionEffects:
    """The effect of each intervention: its difference from the baseline, draw by draw.

    All scenarios share their draws and their random numbers. A draw that fails in any scenario
    is left out of all, with a warning. The keywords are those of `propagate`.
    """
    began, seed, names = time.perf_counter(), as_seed(seed), as_outputs(outputs)
    options = _as_list(interventions)
    changes = [option._change(require_model(model)) for option in options]
    drawn = sample(model, n, draws, design, seed)
    # Every scenario restarts the solver wherever any does. So all take the same steps until they
    # part, and an effect is exactly zero before its start.
    restarts = tuple(replace(c, scale_and_shift={}) for c in changes if not is_throughout(c))
    baseline = Batch(drawn.theta, drawn.size, model._times(times), seed, changes=restarts)
    batches = [baseline, *(apply(change, baseline, model) for change in changes)]
    results = run_batches(model, batches, names, executor, "Comparing interventions")
    layout = results[0].require_any(baseline)

    scenarios = [BASELINE, *(option.name for option in options)]
    failures: dict[int, str] = {}
    for scenario, runs in zip(scenarios, results, strict=True):
        for run, reason in runs.failures.items():
            failures.setdefault(run, f"{reason.rstrip('.')}, under {scenario!r}")
    if len(failures) == baseline.size:
        cause = next((each.cause for each in results if each.cause), None)
        raise SimulationError(f"{failure_text({}, failures, baseline.size)}.") from cause
    warnings = dropped_warnings(drawn.theta, failures, baseline.size)
    for batch, runs in zip(batches, results, strict=True):
        if found := model_warnings(model, batch, runs, names):
            warnings += found
            break

    values = np.empty((len(scenarios), len(results[0].values), baseline.size - len(failures)))
    for row in values:  # one at a time, so that the runs are never held twice
        row[:] = without_failed(results.pop(0).values, failures)
    warnings += drawn.warnings + few_draws_warnings(values.shape[2])
    warnings += [
        f"The intervention {option.name!r} has no effect at all; check that it starts before the "
        "last time, and that the outputs depend on its parameters from then on."
        for option, row in zip(options, values[1:], strict=True)
        if np.array_equal(row, values[0])
    ]

    card = model._card()
    data = xr.Dataset(
        {
            "value": (("intervention", "cell", "draw"), values),
            **failure_record(drawn.theta, failures),
        },
        {**layout.coordinates(), "intervention": np.array(scenarios)},
    )
    made = settings(
        "compare_interventions",
        seed,
        baseline.size * len(batches),
        began,
        n=baseline.size,
        draws=drawn.origin,
        interventions={option.name: option._text(card) for option in options},
    )
    return InterventionEffects(data, card, made, warnings)


def _as_list(interventions: Any) -> list[Intervention]:
    options = list(interventions) if isinstance(interventions, Iterable) else [interventions]
    if not options or not all(isinstance(option, Intervention) for option in options):
        raise UsageError(
            "interventions must be a list such as [Intervention('masks', scale={'beta': 0.6})], "
            f"but is {interventions!r:.60}."
        )
    ((name, count),) = Counter([BASELINE, *(option.name for option in options)]).most_common(1)
    if count > 1:
        raise UsageError(f"Two scenarios are named {name!r}; give each its own name.", name)
    return options
