"""Run emcee in rounds of growing length. Only the last is kept; the others are its warm-up."""

from typing import NamedTuple

import emcee
import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.mcmc.charts import charts_for
from uqlab.fitting.mcmc.density import Density
from uqlab.fitting.mcmc.diagnostics import autocorrelation_time, r_hat
from uqlab.fitting.mcmc.move import Move

FIRST_STEPS = 16
LEAST_TIMES = 12  # a shorter round, in autocorrelation times, cannot measure its own


class Round(NamedTuple):
    chains: Array  # values as (step, ensemble, walker, parameter)
    times: Array  # of autocorrelation, by parameter
    r_hat: Array
    stuck: np.ndarray  # by ensemble and walker

    @property
    def ess(self) -> Array:
        return self.chains[..., 0].size / self.times

    def thinned(self, most: float) -> Array:
        """Evenly spaced steps that hold about `most` draws at most."""
        steps = int(np.clip(most / self.stuck.size, 4, len(self.chains)))
        return self.chains[np.linspace(0, len(self.chains) - 1, steps).round().astype(int)]

    def shortfalls(self, least_ess: float, most_r_hat: float) -> list[str]:
        """What keeps it from counting as converged."""
        checks = {
            f"R-hat is {self.r_hat.max():.3f}, above {most_r_hat:g}": self.r_hat.max() > most_r_hat,
            f"the effective sample size is {self.ess.min():,.0f}, below {least_ess:,.0f}": (
                self.ess.min() < least_ess
            ),
            f"the chains are shorter than {LEAST_TIMES} autocorrelation times": (
                len(self.chains) < LEAST_TIMES * self.times.max()
            ),
            f"{self.stuck.sum()} of the {self.stuck.size} walkers are stuck": self.stuck.any(),
        }
        return [words for words, fails in checks.items() if fails]


def sample(
    density: Density, first: Array, heights: Array, seed: int, least_ess: float, most_r_hat: float
) -> tuple[Round, Array]:
    """From the walkers `first`, the last round and the whole path of each ensemble's first."""
    (ensembles, walkers, count), runs = first.shape, density.objective.runs
    charts = charts_for(density.limits, count - len(density.objective.names))
    stream = np.random.RandomState(np.random.MT19937([seed, 4]))
    move, total = Move(charts, first, stream), ensembles * walkers
    sampler = emcee.EnsembleSampler(total, count, density, moves=move, vectorize=True)
    own = np.random.RandomState(np.random.MT19937([seed, 6])).get_state()
    state = emcee.State(first.reshape(total, count), heights, random_state=own)

    steps, paths, spent, slow = FIRST_STEPS, [], runs.used, False
    while True:
        chains = np.empty((steps, *first.shape))
        states = sampler.sample(state, iterations=steps, store=False, skip_initial_state_check=True)
        for step, state in enumerate(states):
            chains[step] = state.coords.reshape(first.shape)
        paths.append(chains[:, :, 0])
        done = _judge(chains, charts[0].coordinates(chains))
        # Proposals outside the prior cost no run, but must use up the budget all the same.
        spent += steps * total
        left = int(runs.most - spent) // total
        if left < steps or (len(paths) > 1 and not done.shortfalls(least_ess, most_r_hat)):
            return done, np.concatenate(paths)

        _reseat(state, done, stream)
        # Slow mixing points to a curved posterior, which takes several components to follow.
        slow = slow or (len(paths) > 1 and done.times.max() > 8)
        components = int(np.clip(steps * walkers // (20 * count**2), 1, 8)) if slow else 1
        move.adapt(chains[steps // 3 :], components, stream)
        needed = 1.25 * done.times.max() * max(least_ess / total, LEAST_TIMES)
        steps = int(np.clip(needed, 1.3 * steps, 2.5 * steps))
        steps = left if left < 2.3 * steps else steps


def _judge(chains: Array, free: Array) -> Round:
    """The values weigh a long tail most, and their `free` coordinates the bulk."""
    stuck = (chains == chains[0]).all(axis=(0, 3))
    times = np.maximum(autocorrelation_time(chains), autocorrelation_time(free))
    done = Round(chains, times, np.empty(0), stuck)
    return done._replace(r_hat=r_hat(done.thinned(max(2000, 2 * done.ess.min()))))


def _reseat(state: emcee.State, done: Round, stream: np.random.RandomState) -> None:
    """Move the walkers that are stuck or far down to where others of their ensemble are."""
    coordinates = state.coords.reshape(done.chains.shape[1:])
    heights = state.log_prob.reshape(done.stuck.shape)
    for own, height, stuck in zip(coordinates, heights, done.stuck, strict=True):
        bad = stuck | (height < np.quantile(height, 0.75) - 10 - own.shape[1])
        if (~bad).sum() > own.shape[1]:
            copied = stream.choice(np.flatnonzero(~bad), bad.sum())
            own[bad], height[bad] = own[copied], height[copied]
