"""`Bootstrap`: least squares, with errors from refits to many other data sets."""

from dataclasses import dataclass, replace

import numpy as np

from uqlab.core.errors import UsageError
from uqlab.core.numbers import as_count
from uqlab.core.summaries import few_draws_warnings
from uqlab.fitting.methods.least_squares import LeastSquares
from uqlab.fitting.problem.likelihood import Likelihood
from uqlab.fitting.problem.problem import Problem
from uqlab.fitting.search.descent import descend
from uqlab.fitting.search.local import Local
from uqlab.fitting.search.objective import budget
from uqlab.fitting.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Bootstrap(LeastSquares):
    """The estimates of `LeastSquares`, with percentile intervals from `n` refits (Efron 1979).

    Each refit is to data simulated from the fit and its noise. With `resample=True` it is to the
    data's rows drawn with replacement, which does not trust the noise model but needs many rows.
    `max_runs` limits the first fit only.
    """

    n: int = 1000
    resample: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.n, "n", 10)

    def _solve(self, problem: Problem, seed: int) -> Solution:
        first, rng, n = super()._solve(problem, seed), np.random.default_rng([seed, 3]), int(self.n)
        local, warnings = first.local, list(first.warnings)
        if local.errors.undetermined.any() or not local.has_errors:
            raise UsageError(f"The bootstrap needs a fit that has errors. {' '.join(warnings)}")

        scales, likelihood = local.draw_scales(n, rng), problem._likelihood
        if self.resample:
            likelihood, notes = _resampled(local, n, rng)
            warnings += notes
        else:
            simulated = likelihood.simulate(np.repeat(local.mean, n, axis=1), scales, rng)
            likelihood = replace(likelihood, observed=simulated)
        with budget("Refitting") as runs:
            objective = local.objective.but(likelihood=likelihood, runs=runs)
            ends = descend(objective, np.repeat(local.point[:, None], n, axis=1), tolerance=1e-4)
        local.objective.runs.used += runs.used

        if (lost := int((~ends.converged).sum())) > n / 2:
            raise UsageError(
                f"{lost:,} of {n:,} refits did not converge; see identifiability(), or use MCMC()."
            )
        if lost > n / 100:
            warnings.append(
                f"{lost:,} of {n:,} refits did not converge and are left out, so the intervals are "
                "probably too narrow; see identifiability()."
            )
        source = "rows drawn from the data" if self.resample else "simulated data"
        return replace(
            first,
            method="bootstrap",
            how=f"The estimates are those of least squares, and the intervals are percentiles of "
            f"{n - lost:,} refits to {source}.",
            sample=np.vstack([ends.points, scales])[:, ends.converged],
            warnings=warnings + few_draws_warnings(n),
        )


def _resampled(local: Local, n: int, rng: np.random.Generator) -> tuple[Likelihood, list[str]]:
    """In which each row of the table counts as often as it was drawn within its experiment."""
    rows, likelihood = local.objective.problem._fitted_rows, local.objective.likelihood
    times_drawn, fewest = np.empty((len(rows), n)), len(rows)
    for positions in rows.groupby("experiment").indices.values():
        own, row_of = np.unique(rows["row"].iloc[positions], return_inverse=True)
        size, fewest = len(own), min(fewest, len(own))
        times_drawn[positions] = rng.multinomial(size, np.full(size, 1 / size), n).T[row_of]
    warning = f"With only {fewest} rows to draw from, the intervals are rough; use resample=False."
    return replace(likelihood, power=likelihood.power * times_drawn), [warning] * (fewest < 20)
