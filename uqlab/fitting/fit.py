"""`fit`: estimate a problem's parameters."""

import time
from typing import Any

import numpy as np
import xarray as xr

from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array, as_seed
from uqlab.execution.checks import model_warnings
from uqlab.execution.ensemble import settings
from uqlab.fitting.least_squares import LeastSquares
from uqlab.fitting.linearisation import differentiate
from uqlab.fitting.problem import Problem
from uqlab.fitting.result import Fit
from uqlab.fitting.solution import Solution, solution_warnings


def fit(problem: Problem, method: Any = None, seed: int | None = None) -> Fit:
    """Estimate the parameters by `method`, which is `LeastSquares()` unless given."""
    began, seed = time.perf_counter(), as_seed(seed)
    method = LeastSquares() if method is None else method
    if (
        not isinstance(problem, Problem)
        or isinstance(method, type)
        or not hasattr(method, "_solve")
    ):
        raise UsageError(
            "fit takes a problem and a method, as in fit(Problem(...), LeastSquares())."
        )
    if not problem._free:
        raise UsageError("The problem has nothing to fit; write a parameter as Parameter(value).")
    if shares := [name for name, each in problem._free.items() if each.is_share]:
        raise UsageError(
            f"The Dirichlet share {shares[0]!r} cannot be fitted; omit it in estimate=."
        )
    found = method._solve(problem, seed)

    rows = problem._rows.assign(fitted=found.fitted, sd=found.sd).drop(columns="row")
    observed = {
        f"observation_{name}": ("observation", column.to_numpy(str if name in _TEXT else float))
        for name, column in rows.items()
    }
    curve, warnings = _curve(problem, found)
    data = xr.Dataset({**_estimates(problem, found), **observed}).merge(curve)
    more = {"converged": found.converged, "data_sha256": problem._digest}
    made = settings(found.method, seed, found.runs, began, **more)
    return Fit(data, problem.model._card(), made, solution_warnings(problem, found) + warnings)


_TEXT = ("column", "output")


def _estimates(problem: Problem, found: Solution) -> dict[str, Any]:
    """The model's parameters, and then the estimated sds."""
    freedom = np.array(list(found.freedom.values()))
    # With several estimated sds, the fewest degrees of freedom are the cautious choice.
    fewest = freedom.min(initial=np.inf)
    sd = np.sqrt(np.diag(found.errors.covariance))
    sd[found.errors.undetermined | np.isnan(fewest)] = np.nan
    noise = np.array([found.sd[covered][0] for covered, _ in problem._noise.values()])
    noise[np.isnan(freedom)] = np.nan
    limits = [each.limits for each in problem._free.values()]
    limits += [ends for _, ends in problem._noise.values()]
    return {
        "parameter": np.array([*problem._free, *problem._noise]),
        "estimate": ("parameter", np.append(found.theta, noise)),
        "sd": ("parameter", np.append(sd, noise / np.sqrt(2 * freedom))),
        "freedom": ("parameter", np.append(np.full(len(sd), fewest), freedom)),
        "limits": (("parameter", "end"), np.array(limits)),
        "covariance": (("fitted", "fitted_too"), found.errors.covariance),
    }


def _curve(problem: Problem, found: Solution) -> tuple[xr.Dataset, list[str]]:
    """The fitted outputs between the observations, with their errors; and the model's warnings."""
    model, times = problem.model, problem._times
    if model._compiled and times is not None:
        times = np.linspace(model._start, times.max(), 200)

    def run(points: Array) -> Any:
        return problem._run(dict(zip(problem._free, points, strict=True)), points.shape[1], times)

    batch, runs = run(found.theta[:, None])
    if runs.failures:  # an output need not be finite where there are no data
        times = problem._times
        batch, runs = run(found.theta[:, None])
    layout = runs.require_any(batch)
    limits = np.array([each.limits for each in problem._free.values()])
    slopes, _ = differentiate(
        lambda points: run(points)[1].values, found.theta, limits, found.scales, model._precision
    )
    variance = ((slopes @ found.errors.covariance) * slopes).sum(axis=1).clip(min=0)
    curve = {"curve": ("cell", runs.values[:, 0]), "curve_sd": ("cell", np.sqrt(variance))}
    warnings = model_warnings(model, batch, runs, problem._outputs)
    return xr.Dataset(curve, layout.coordinates()), warnings
