"""`propagate`: run a model over draws of its uncertain parameters."""

import time
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import xarray as xr

from uqlab.core.errors import UsageError
from uqlab.core.numbers import as_seed
from uqlab.core.summaries import few_draws_warnings
from uqlab.execution.checks import dropped_warnings, model_warnings
from uqlab.execution.ensemble import failure_record, settings, without_failed
from uqlab.execution.running import as_outputs, run_batches
from uqlab.execution.sampling import Inputs, sample
from uqlab.models.batch import Batch
from uqlab.models.model import Model, require_model
from uqlab.uncertainty.propagation import Propagation


def propagate(
    model: Model,
    n: int = 5000,
    *,
    draws: Any = None,
    seed: int | None = None,
    design: str = "lhs",
    times: Any = None,
    outputs: str | Sequence[str] | None = None,
    executor: Executor | None = None,
) -> Propagation:
    """The distribution of every output at every time, from n runs.

    Parameters come from `draws` (a fit, or a table with a column per parameter) and otherwise
    from their priors, by the `design` "lhs" (Latin hypercube), "sobol" or "random". Failed runs
    are left out, with a warning.
    """
    began, seed, names = time.perf_counter(), as_seed(seed), as_outputs(outputs)
    drawn = sample(Inputs.of(require_model(model), draws), n, design, seed)
    if not drawn.theta and not model.stochastic:
        raise UsageError(
            "The model has nothing uncertain to propagate; "
            "write a parameter as Parameter(value, bounds=(low, high)), or use simulate()."
        )
    batch = Batch(drawn.theta, drawn.size, model._times(times), seed)
    (runs,) = run_batches(model, [batch], names, executor, "Propagating")
    layout = runs.require_any(batch)

    kept = without_failed(runs.values, runs.failures)
    data = xr.Dataset(
        {
            "value": (("cell", "draw"), kept),
            "theta": (("drawn", "draw"), without_failed(drawn.matrix, runs.failures)),
            **failure_record(drawn.theta, runs.failures),
        },
        layout.coordinates(),
    )
    warnings = [
        *dropped_warnings(drawn.theta, runs.failures, batch.size),
        *model_warnings(model, batch, runs, names),
        *drawn.warnings,
        *few_draws_warnings(kept.shape[1]),
    ]
    made = settings("propagate", seed, batch.size, began, n=batch.size, draws=drawn.origin)
    return Propagation(data, model._card(), made, warnings)
