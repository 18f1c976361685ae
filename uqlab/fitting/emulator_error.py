"""Whether an emulator is good enough for these data, which may be far more precise than it is.

An error e in the predictions moves the estimates by (JᵀJ)⁻¹Jᵀe, with J and e over the sds of the
noise. In standard errors that is Uᵀe, for an orthonormal basis U of the columns of J.
"""

from collections.abc import Sequence

import numpy as np

from uqlab.core.caveats import Caveat
from uqlab.core.numbers import Array
from uqlab.execution.approximation import MEMBERS
from uqlab.fitting.protocols import ProblemLike
from uqlab.fitting.search.linearisation import Linearisation
from uqlab.models.batch import Batch, Runs
from uqlab.models.model import Model
from uqlab.models.protocols import approximation_of

ABOUT_EMULATOR = (
    "emulator-poor",
    "emulator-uneven",
    "emulator-too-rough",
    "outside-design",
    "where-runs-failed",
)

DRAWS = 500  # that show where the estimates may lie
# In standard errors. An error of the first size leaves a 95% interval with 92%.
BORNE = 0.5
SERIOUS = 1.0
BORNE_NOISE = 1.5  # as noise that the data's own allows for gives 1


def emulator_fit_warnings(at: Linearisation, sample: Array | None = None) -> list[Caveat]:
    """For a fit that is linearised `at` its best, and has any `sample` as (parameter, draw)."""
    operator = at.objective.problem.operator
    approximation = approximation_of(operator.runner)
    if approximation is None:
        return []
    problem = at.objective.problem
    warnings = emulator_use_warnings(problem, _normal_sample(at) if sample is None else sample)

    members = _predictions(at, approximation.ensemble(MEMBERS))
    errors = _whitened(at, members[:, 1:] - members[:, :1])
    shift = _greatest_shift(at, errors)
    size = float(np.sqrt(np.mean(errors**2)))
    if max(shift, size) > BORNE:
        text = (
            f"The emulator is too rough for these data: its error is {size:.2g} times their noise, "
            f"and could move the estimates by {shift:.2g} standard errors, which the intervals "
            "leave out; fit the model itself with HistoryMatching(max_runs=...), or emulate more "
            "runs near the estimates."
        )
        warnings.append(Caveat("emulator-too-rough", text, None if shift > SERIOUS else "caution"))

    noisy = approximation.with_noise()
    if noisy.stochastic:
        shift = _greatest_shift(at, _whitened(at, _predictions(at, noisy) - members[:, :1]))
        if shift > BORNE_NOISE:
            text = (
                "The emulator gives the mean of a random model, whose own noise would move the "
                f"estimates by {shift:.2g} standard errors if the data are one run of it; fit the "
                "model itself with HistoryMatching(max_runs=...), which allows for that."
            )
            warnings.append(Caveat("simulator-noise-left-out", text))
    return warnings


def emulator_use_warnings(problem: ProblemLike, sample: Array) -> list[Caveat]:
    """Those of the emulator itself, for runs with these parameters. Each kind is told once."""
    operator = problem.operator
    if approximation_of(operator.runner) is None:
        return []
    theta = dict(zip(problem.estimated, sample, strict=False))
    warnings: dict[str, Caveat] = {}
    for experiment, _, readout in operator.fitted_view:
        batch = operator.batch(experiment, theta, sample.shape[1], readout.times)
        for caveat in operator.runner.approximation_warnings(batch, readout.outputs):
            warnings.setdefault(caveat.code, caveat)
    return list(warnings.values())


def _normal_sample(at: Linearisation) -> Array:
    """Within the limits, and within two standard errors, as far as the intervals go."""
    count = len(at.objective.names)
    root = np.nan_to_num(at.errors.root[:count])
    steps = root @ np.random.default_rng(0).standard_normal((root.shape[1], DRAWS))
    reach = 2 * np.linalg.norm(root, axis=1, keepdims=True)
    sample = at.point[:count, None] + steps.clip(-reach, reach)
    return sample.clip(*np.hsplit(at.objective.limits[:count], 2))


def _predictions(at: Linearisation, model: Model) -> Array:
    """Of so many runs of this model at the best point, as (row, run)."""

    def run(_: str, batch: Batch, outputs: Sequence[str]) -> Runs:
        return model.checked_runs(batch, outputs)

    objective = at.objective
    theta = {
        name: np.full(MEMBERS, value)
        for name, value in zip(objective.names, at.point, strict=False)
    }
    return objective.problem.operator.predictions(theta, MEMBERS, objective.view, run)


def _whitened(at: Linearisation, changes: Array) -> Array:
    likelihood = at.objective.likelihood
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num(changes / likelihood.sd(at.mean, at.scales), posinf=0, neginf=0)
    return likelihood.mixing(at.mean, at.scales)(scaled)[: likelihood.size]


def _greatest_shift(at: Linearisation, errors: Array) -> float:
    """The root mean square of the shift, for the combination of parameters that moves most."""
    shifts = at.errors.basis.T @ errors
    return float(np.linalg.norm(shifts, 2) / np.sqrt(errors.shape[1])) if shifts.size else 0.0
