"""`MCMC`: the posterior distribution, by emcee."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array, as_count, is_number
from uqlab.core.wording import listing, number
from uqlab.fitting.mcmc.density import Density
from uqlab.fitting.mcmc.placing import find_modes, place
from uqlab.fitting.mcmc.posterior import Posterior
from uqlab.fitting.problem.problem import Problem
from uqlab.fitting.search.descent import descend
from uqlab.fitting.search.local import Local, linearise
from uqlab.fitting.search.multistart import Search
from uqlab.fitting.search.objective import Objective, budget
from uqlab.fitting.search.trade_offs import only, trade_offs
from uqlab.fitting.solution import Solution

if TYPE_CHECKING:
    from uqlab.fitting.mcmc.sampling import Round

MOST_NUMBERS = 20_000_000  # in the stored log-likelihood of each observation and draw


@dataclass(frozen=True, kw_only=True)
class MCMC:
    """Samples the posterior with independent `ensembles`, and returns a `Posterior`.

    It finds the modes by a search from many starts, and then runs until every parameter has an
    effective sample size of `ess` and an R-hat of at most `r_hat`, or for about `max_runs` runs.
    Each ensemble has `walkers`: by default 4 per parameter, and at least 64 for a compiled model
    and 16 for another.
    """

    ess: int = 2000
    r_hat: float = 1.01
    max_runs: int = 2_000_000
    ensembles: int = 4
    walkers: int | None = None

    def __post_init__(self) -> None:
        for name, least in {"ess": 1, "max_runs": 1, "ensembles": 2}.items():
            as_count(getattr(self, name), name, least)
        if not (is_number(self.r_hat) and self.r_hat > 1):
            raise UsageError(
                f"r_hat must be a number above 1, such as 1.01, but is {self.r_hat!r}."
            )

    def _solve(self, problem: Problem, seed: int) -> Solution:
        from uqlab.fitting.mcmc.sampling import sample

        rng = np.random.default_rng([seed, 3])
        with budget("Sampling", self.max_runs) as runs:
            plain = Objective(problem, runs)
            density = Density(plain)
            shape = self._shape(problem, len(density.priors))
            search = Search(max_runs=max(1, self.max_runs // 4))
            modes = find_modes(search._explore(plain.but(priors=True), seed))
            mode = modes[0][0]
            peak = linearise(
                plain, descend(plain, mode.point[:, None]).points[:, 0], corrected=True
            )
            _require_proper(mode)

            first, heights = place(density, modes, shape[0] * shape[1], rng)
            last, paths = sample(density, first.reshape(shape), heights, seed, self.ess, self.r_hat)
            # Walker after walker, so that neighbouring draws are as correlated as they look.
            kept = np.moveaxis(last.thinned(max(4000, 2.5 * last.ess.min())), 0, 2)
            draws = kept.reshape(-1, shape[2]).T
            record = _record(density, last, paths, draws, rng)

        shortfalls = last.shortfalls(self.ess, self.r_hat)
        warnings = _warnings(density, draws, mode)
        if shortfalls:
            warnings.insert(
                0,
                f"MCMC did not converge before its budget of {self.max_runs:,} runs ended: "
                f"{listing(shortfalls)}; raise max_runs, or narrow the priors.",
            )
        ending = "its budget ended" if shortfalls else "it met its targets"
        return Solution(
            method="MCMC",
            how=f"{shape[0]} independent ensembles of {shape[1]} walkers ran until {ending}: R-hat "
            f"is at most {last.r_hat.max():.3f} and the effective sample size at least "
            f"{last.ess.min():,.0f}. Estimates are posterior means."
            + "".join(
                f" The prior of {each.name} is {prior._distribution_text()}."
                for each, prior in zip(
                    problem._scales, density.priors[len(plain.names) :], strict=True
                )
            ),
            local=mode,
            peak=peak,
            converged=not shortfalls,
            warnings=warnings,
            sample=draws,
            estimate=draws.mean(axis=1),
            record=record,
            kind=Posterior,
        )

    def _shape(self, problem: Problem, count: int) -> tuple[int, int, int]:
        usual = max(4 * count, 64 if problem.model._compiled else 16)
        walkers = as_count(
            usual if self.walkers is None else self.walkers, "walkers", 2 * count + 2
        )
        return int(self.ensembles), walkers + walkers % 2, count


def _require_proper(mode: Local) -> None:
    objective = mode.objective
    flat = np.isinf(objective.prior_spread)
    # Bounds hold the other parameters, so only these can move without end.
    free = objective.errors(mode.point, mode.errors.weighted * flat).undetermined & flat
    if names := np.array(objective.names)[free].tolist():
        raise UsageError(
            f"Neither the data nor a prior limits {listing(names)}, so there is no posterior; "
            "give each a prior or two bounds."
        )


def _warnings(density: Density, draws: Array, mode: Local) -> list[str]:
    objective, warnings = density.objective, []
    names, count = np.array(objective.names), len(objective.names)
    if flat := names[np.isinf(objective.prior_spread)].tolist():
        warnings.append(
            f"With no prior and no two bounds, every value of {listing(flat)} is taken as equally "
            "likely; state a prior if that is not meant."
        )
    low, middle, high = np.quantile(draws[:count], [0.16, 0.5, 0.84], axis=1)
    if vague := names[(high - low) / 2 > 0.8 * objective.prior_spread].tolist():
        warnings.append(
            f"The data hardly narrow {listing(vague, most=12)}, so those intervals mostly repeat "
            "the priors."
        )
    data_alone = linearise(objective, mode.point, corrected=False)
    warnings += [
        f"The data do not separate {listing(each.names)}, and {only([each])}; the rest is "
        "the priors."
        for each in trade_offs(data_alone)
        if each.simple
    ]
    pressed = [
        name
        for name, row, ends, centre in zip(names, draws, objective.limits, middle, strict=False)
        if name not in vague and any(end and _presses(row, centre, end) for end in ends)
    ]
    if pressed:
        warnings.append(
            f"The posterior of {listing(pressed)} presses against a bound; widen the bound if it "
            "is not a physical one."
        )
    if density.failed > 0.01 * density.tried:
        warnings.append(
            f"The model failed for {number(100 * density.failed / density.tried, 10)}% of the "
            f"proposals ({density.failed:,}), which were rejected, so the posterior covers only "
            "where it runs; check whether those values are truly impossible."
        )
    heights = density(np.vstack([draws.mean(axis=1), draws.T[::40]]))
    if heights[0] < np.quantile(heights[1:], 0.05):
        warnings.append(
            "The posterior is curved or has several peaks, so its means together fit poorly; "
            "forecast with draws=fit, not with the estimates."
        )
    return warnings


def _presses(draws: Array, median: float, limit: float) -> bool:
    """Whether the density at a limit is about as high as anywhere."""
    return bool(np.isfinite(limit) and np.mean(abs(draws - limit) < abs(median - limit) / 4) > 0.1)


def _record(
    density: Density, last: "Round", paths: Array, draws: Array, rng: np.random.Generator
) -> dict[str, Any]:
    """What a `Posterior` needs besides its draws."""
    objective = density.objective
    steps = np.unique(np.linspace(0, len(paths) - 1, 600).astype(int))
    grid = np.array(
        [_grid(*each) for each in zip(density.priors, draws, density.limits, strict=True)]
    )
    prior = [
        np.exp(each.log_density(row)) if each._can_be_sampled else np.full(len(row), np.nan)
        for each, row in zip(density.priors, grid, strict=True)
    ]
    record = {
        "r_hat": ("parameter", last.r_hat),
        "ess": ("parameter", last.ess),
        "step": steps,
        "warm_up": len(paths) - len(last.chains),
        "trace": (("parameter", "step", "ensemble"), np.moveaxis(paths[steps], -1, 0)),
        "prior_at": (("parameter", "grid"), grid),
        "prior": (("parameter", "grid"), np.array(prior)),
    }
    likelihood, rows = objective.likelihood, objective.problem._fitted_rows
    if len(rows) * draws.shape[1] > MOST_NUMBERS:
        return record
    points, scales = np.split(draws, [len(objective.names)])
    mean = objective.predict(points)
    # The classes of one survey can only be left out together.
    case = rows.groupby(["term", "row"], sort=False).ngroup().to_numpy()
    pointwise = np.zeros((case.max() + 1, draws.shape[1]), dtype=np.float32)
    for own, heights in zip(case, likelihood.pointwise(mean, scales), strict=True):
        pointwise[own] += heights
    return record | {
        "pointwise": (("case", "draw"), pointwise),
        "case_order": ("case", pd.unique(case[objective.problem._sorted_rows.index])),
        "simulated": (("used", "draw"), likelihood.simulate(mean, scales, rng).astype(np.float32)),
    }


def _grid(prior: Any, draws: Array, limits: Array) -> Array:
    """Over the posterior, and as much of the prior as leaves it readable."""
    low, high = np.quantile(draws, [0.002, 0.998])
    if prior._can_be_sampled:
        ends, reach = prior.quantile(np.array([0.01, 0.99])), high - low
        low, high = np.clip(ends, [low - reach, high], [low, high + reach])
    return np.linspace(low, high, 120).clip(*limits)
