"""What sweeps, tornado charts and elasticities share: runs at chosen values of the parameters."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from uqlab.core.aliases import Moments
from uqlab.core.caveats import Caveat
from uqlab.core.errors import UsageError
from uqlab.core.memory import require_memory
from uqlab.core.numbers import Array
from uqlab.execution.checks import failure_text, model_warnings
from uqlab.execution.ensemble import failure_record
from uqlab.execution.groups import Groups, Members, as_groups, elements_among, ungrouped
from uqlab.execution.running import as_outputs, run_batches
from uqlab.models.batch import Batch
from uqlab.models.model import Model
from uqlab.parameters.joint import prior_quantiles
from uqlab.sensitivity.checks.round_off import round_off_sizes


def run_at(
    model: Model,
    theta: Mapping[str, Array],
    seed: int,
    times: Moments | None,
    outputs: str | Sequence[str] | None,
    shown: Mapping[str, Array] | None = None,
) -> tuple[xr.Dataset, list[Caveat]]:
    """The variable `value` as (cell, run), and the warnings.

    A failed run is NaN, and a cell that holds only round-off about zero is 0. Failures are told
    by the values `shown`, which are by default `theta`.
    """
    size = len(next(iter(theta.values())))
    names = as_outputs(outputs)
    batches = [Batch(theta, size, model.times_to_solve(times), seed)]
    (runs,) = run_batches(model, batches, names, "Running")
    layout = runs.require_any(batches[0])
    warnings = model_warnings(model, batches[0], runs, names, differences=True)
    if runs.failures:
        text = failure_text(shown or theta, runs.failures, size)
        warnings.insert(
            0, Caveat("runs-failed", f"{text}. They are left empty; failures() lists them.")
        )
    if model.stochastic:
        warnings.append(
            Caveat(
                "noisy-sweep",
                "The model is random and each value is one run, so differences include its noise; "
                "average replicates within the model.",
            )
        )

    def run(more: list[Batch]) -> list[Array] | None:
        results = run_batches(model, more, names, "Running")
        if not all(result.layout for result in results):
            return None
        return [result.values for result in results]

    round_off = round_off_sizes(model, batches, [runs.values], run) > 0
    runs.values[round_off] = np.where(np.isnan(runs.values[round_off]), np.nan, 0)
    values = {
        "value": (("cell", "run"), runs.values),
        **failure_record(shown or theta, runs.failures),
    }
    return xr.Dataset(values, layout.coordinates()), warnings


def named_inputs(model: Model, texts: Iterable[str], where: str) -> Members:
    """The parameters that each name stands for: an array or a slice has all its elements."""
    shapes = model.array_shapes
    return {
        text: elements_among(text, model.parameters, shapes, "parameter", where) for text in texts
    }


def regrouped(model: Model, inputs: Members, groups: Groups | None) -> Members:
    """These inputs, split or joined as `groups` says."""
    names = [name for members in inputs.values() for name in members]
    asked = as_groups(groups, names, model.array_shapes, "parameter")
    return asked | ungrouped(inputs, asked)


def usual_ranges(model: Model, names: Iterable[str]) -> dict[str, Array]:
    """Each parameter's bounds, or the middle 95% of its prior."""
    middle = np.array([0.025, 0.975])
    marginals = prior_quantiles(model.parameters, middle)
    ranges = {}
    for name in names:
        parameter = model.parameters[name]
        if name in marginals:
            ranges[name] = marginals[name]
        elif parameter.has_own_distribution:
            is_bounded = parameter.prior is None
            ranges[name] = parameter.quantile(np.array([0, 1.0]) if is_bounded else middle)
        else:
            raise UsageError(
                f"Parameter {name!r} has no range of its own; give it one in the call."
            )
    return ranges


def each_alone(model: Model, pairs: Mapping[str, Mapping[str, Array]]) -> dict[str, Array]:
    """The model's own values, and then each input with its parameters at their two values."""
    nominal = model.declared_theta
    size = 1 + 2 * len(pairs)
    count = sum(map(len, pairs.values()))
    require_memory(count * size, f"{size:,} runs of {count:,} parameters", "name fewer")
    theta = {name: np.full(size, nominal[name]) for moved in pairs.values() for name in moved}
    for position, moved in enumerate(pairs.values()):
        for name, pair in moved.items():
            theta[name][1 + 2 * position : 3 + 2 * position] = pair
    return theta


def input_dimension(data: xr.Dataset, inputs: Iterable[str]) -> str:
    """That of the inputs, which gets a coordinate of its own unless each is one parameter."""
    names = list(inputs)
    if names == data["drawn"].values.tolist():
        return "drawn"
    data.coords["parameter"] = np.array(names)
    return "parameter"
