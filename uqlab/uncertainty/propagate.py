"""`propagate`: run a model over draws of its uncertain parameters."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import xarray as xr

from uqlab.core.aliases import Moments
from uqlab.core.caveats import Caveat
from uqlab.core.errors import UsageError
from uqlab.core.numbers import as_count, as_seed
from uqlab.core.summaries import few_draws_warnings
from uqlab.execution.checks import dropped_warnings, model_warnings
from uqlab.execution.ensemble import failure_record, settings, without_failed
from uqlab.execution.job import Running, makes_runs
from uqlab.execution.running import as_outputs, run_batches
from uqlab.execution.sampling import Draws, Inputs, Sample, sample, sample_blocks
from uqlab.models.batch import Batch
from uqlab.models.model import Model, require_model
from uqlab.models.protocols import with_noise
from uqlab.uncertainty.in_blocks import propagate_in_blocks
from uqlab.uncertainty.propagation import Propagation

MOST_HELD = 1_000_000
MOST_DRAWS = 2**30  # as far as a Sobol sequence goes


@makes_runs
def propagate(
    model: Model,
    n: int = 5000,
    *,
    draws: Draws | None = None,
    seed: int | None = None,
    design: str = "lhs",
    times: Moments | None = None,
    outputs: str | Sequence[str] | None = None,
    **running: Unpack[Running],
) -> Propagation:
    """The distribution of every output at every time, from n runs.

    Parameters come from `draws` (a fit, or a table with a column per parameter) and otherwise
    from their priors, by the `design` "lhs" (Latin hypercube), "sobol" or "random". Failed runs
    are left out, with a warning. More than a million runs are summarised as they come: the
    quantiles then have a stated error, and only the first runs are held.

    Keywords of every method that makes many runs, which do not change its result:
        executor: where to run; one from `concurrent.futures`, or a Dask client.
        checkpoint: a file that keeps finished runs, from which the same call goes on.
        timeout: the seconds after which a run fails. Runs are then made in other processes.
    """
    started = time.perf_counter()
    seed = as_seed(seed)
    names = as_outputs(outputs)
    model = with_noise(require_model(model))
    inputs = Inputs.of(model, draws)
    n = as_count(n, "n", 2)
    if not inputs.names and not model.stochastic:
        raise UsageError(
            "The model has nothing uncertain to propagate; "
            "write a parameter as Parameter(value, bounds=(low, high)), or use simulate()."
        )
    if n > MOST_DRAWS:
        raise UsageError(f"n is {n:,}, and a design has at most {MOST_DRAWS:,} points; lower n.")
    batch = Batch({}, n, model.times_to_solve(times), seed)
    if n > MOST_HELD:
        blocks = sample_blocks(inputs, n, design, seed)
        data, warnings, origin = propagate_in_blocks(model, blocks, batch, names)
    else:
        data, warnings, origin = _at_once(model, sample(inputs, n, design, seed), batch, names)
    record = settings("propagate", seed, n, started, n=n, draws=origin)
    return Propagation(data, model.model_description(), record, warnings)


def _at_once(
    model: Model, drawn: Sample, batch: Batch, names: Sequence[str] | None
) -> tuple[xr.Dataset, list[Caveat], str]:
    batch = replace(batch, theta=drawn.theta)
    (runs,) = run_batches(model, [batch], names, "Propagating")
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
    return data, warnings, drawn.origin
