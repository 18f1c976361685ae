"""`sobol`: variance-based sensitivity indices."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from uqlab.core.errors import SimulationError, UsageError
from uqlab.core.numbers import Array, as_count, as_seed
from uqlab.core.parameters import Parameter
from uqlab.core.wording import number
from uqlab.execution.checks import failure_text, model_warnings
from uqlab.execution.designs import balance_warnings, sobol_sequence
from uqlab.execution.ensemble import failure_record, settings, without_failed
from uqlab.execution.running import as_outputs, run_batches
from uqlab.execution.sampling import to_priors, uncertain
from uqlab.models.batch import Batch, Runs
from uqlab.models.model import Model, require_model
from uqlab.sensitivity.estimator import estimate
from uqlab.sensitivity.indices import SobolIndices

NOISE = "(noise)"
WIDEST = 0.1  # half the width of a 95% interval, beyond which n is too small


def sobol(
    model: Model,
    n: int = 4096,
    *,
    seed: int | None = None,
    times: Any = None,
    outputs: str | Sequence[str] | None = None,
    drop_failed: bool = False,
    executor: Executor | None = None,
) -> SobolIndices:
    """First-order and total Sobol indices of every output at every time.

    The parameters are drawn independently from their priors, on Saltelli's design as SALib lays
    it out: n × (inputs + 2) runs. The shares of a Dirichlet count as one input, and so does the
    noise of a stochastic model. A failed run is an error, unless `drop_failed` leaves out the
    whole row of the design that it is in.
    """
    began, seed, names = time.perf_counter(), as_seed(seed), as_outputs(outputs)
    n, parameters = as_count(n, "n", 2), uncertain(require_model(model))
    if not parameters:
        raise UsageError(
            "The model has no uncertain parameter to rank; "
            "write a parameter as Parameter(value, bounds=(low, high))."
        )
    factors = _factors(parameters) | ({NOISE: []} if model.stochastic else {})
    batches = _design(parameters, factors, n, model._times(times), seed)
    results = run_batches(model, batches, names, executor, "Sobol indices")
    layout = results[0].require_any(batches[0])

    theta, failures = _failed_runs(batches, results)
    failed_rows = {run % n: reason for run, reason in failures.items()}
    warnings = model_warnings(model, batches[0], results[0], names) + balance_warnings(n)
    if failures:
        text = failure_text(theta, failures, n * len(batches))
        if not drop_failed or n - len(failed_rows) < 2:
            hint = "" if drop_failed else ", or pass drop_failed=True to leave out their rows"
            cause = next((each.cause for each in results if each.cause), None)
            raise SimulationError(f"{text}; narrow the priors or mend the model{hint}.") from cause
        warnings.insert(
            0,
            f"{text}. The {len(failed_rows):,} rows of the design that hold them are left out, "
            "which biases the indices if they are many; failures() lists the runs.",
        )

    a, b, *mixed = (without_failed(each.values, failed_rows) for each in results)
    first, total = estimate(a, b, mixed, model._precision)
    dimensions = ("cell", "parameter")
    data = xr.Dataset(
        {
            **{"S1": (dimensions, first[0]), "S1_error": (dimensions, first[1])},
            **{"ST": (dimensions, total[0]), "ST_error": (dimensions, total[1])},
            **failure_record(theta, failures),
        },
        {**layout.coordinates(), "parameter": np.array(list(factors))},
    )
    warnings += _size_warnings(np.array([first[1], total[1]]), n)
    made = settings("sobol", seed, n * len(batches), began, n=n)
    return SobolIndices(data, model._card(), made, warnings)


def _factors(parameters: Mapping[str, Parameter]) -> dict[str, list[str]]:
    """The inputs that vary independently, each with its parameters."""
    groups = [
        [other for other in parameters if other in each.prior.concentrations]
        if each.is_share
        else [name]
        for name, each in parameters.items()
    ]
    return {", ".join(group): group for group in groups}


def _design(
    parameters: Mapping[str, Parameter],
    factors: Mapping[str, list[str]],
    n: int,
    times: Array | None,
    seed: int,
) -> list[Batch]:
    """The samples A and B, then A with each factor from B. B's noise starts at run n."""
    halves = np.split(sobol_sequence(2 * len(parameters), n, seed), 2)
    a, b = (to_priors(parameters, unit) for unit in halves)
    mixed = [
        Batch(a | {name: b[name] for name in group}, n, times, seed, first=0 if group else n)
        for group in factors.values()
    ]
    return [Batch(a, n, times, seed), Batch(b, n, times, seed, first=n), *mixed]


def _failed_runs(
    batches: Sequence[Batch], results: Sequence[Runs]
) -> tuple[dict[str, Array], dict[int, str]]:
    """The parameters of all runs end to end, and the failures by their place there."""
    n = batches[0].size
    failures = {
        position * n + run: reason
        for position, runs in enumerate(results)
        for run, reason in runs.failures.items()
    }
    needed = batches if failures else batches[:1]
    theta = {
        name: np.concatenate([each.theta[name] for each in needed]) for name in needed[0].theta
    }
    return theta, failures


def _size_warnings(errors: Array, n: int) -> list[str]:
    widest = 1.96 * np.nanmax(errors, initial=0)
    if widest <= WIDEST and n >= 64:
        return []
    enough = 2 ** int(np.ceil(np.log2(max(n * (widest / WIDEST) ** 2, 256))))
    return [
        f"n = {n:,} is too small: some indices are known only to within ±{number(widest, widest)}, "
        f"so they may be negative or out of order; use n = {enough:,} or more."
    ]
