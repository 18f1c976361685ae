"""An emcee move that advances several ensembles in one batch of runs."""

from collections.abc import Sequence
from typing import Any

import emcee
import numpy as np
from numpy.random import RandomState

from uqlab.core.numbers import Array
from uqlab.fitting.mcmc.charts import Chart
from uqlab.fitting.mcmc.mixture import fit_mixture

MOST_POINTS = 2500  # of an ensemble's past that its leaps are fitted to


class Move(emcee.moves.Move):
    """Moves each half of every ensemble in turn, in one of several charts.

    No ensemble reads another's walkers, and only `adapt` changes the proposals. Walkers are
    arrays of (ensemble, walker, parameter).
    """

    def __init__(self, charts: Sequence[Chart], first: Array, random: RandomState) -> None:
        self.shape = first.shape
        self.proposals = [Proposal(chart, first, random) for chart in charts]
        self.shares = np.full(len(charts), 1 / len(charts))

    def propose(self, model: Any, state: Any) -> tuple[Any, np.ndarray]:
        values, heights = state.coords.reshape(self.shape), state.log_prob.reshape(self.shape[:2])
        random, accepted = model.random, np.empty(heights.shape, dtype=bool)
        halves = random.permutation(self.shape[1]).reshape(2, -1)
        for moving, others in (halves, halves[::-1]):
            proposal = self.proposals[random.choice(len(self.shares), p=self.shares)]
            proposed, odds, leap = proposal.draw(values, moving, others, random)
            # Called directly, because emcee's wrapper loops over the walkers in Python.
            new = model.log_prob_fn(proposed.reshape(-1, self.shape[2])).reshape(odds.shape)
            taken = -random.standard_exponential(odds.shape) < new - heights[:, moving] + odds
            values[:, moving] = np.where(taken[..., None], proposed, values[:, moving])
            heights[:, moving] = np.where(taken, new, heights[:, moving])
            accepted[:, moving] = taken
            proposal.tally += np.sum([[~leap & taken, ~leap], [leap & taken, leap]], axis=-1)
        return state, accepted.ravel()

    def adapt(self, past: Array, components: int, random: RandomState) -> None:
        """Learn from these steps, and favour the charts in which walkers went furthest."""
        merits = np.array([each.adapt(past, components, random) for each in self.proposals]) ** 2
        shares = np.maximum(merits / merits.sum(), 0.1)
        self.shares = shares / shares.sum()


class Proposal:
    """In one chart, a walker takes a step or a leap.

    A *step* follows the difference of two other walkers (ter Braak 2006, Stat Comput 16:239); one
    in eight takes the whole difference, which can change modes. A *leap* is an independent draw
    from a mixture fitted to the ensemble's past. Where the posterior is near to that, it is worth
    ten steps.
    """

    def __init__(self, chart: Chart, first: Array, random: RandomState) -> None:
        self.chart = chart
        self.stride = np.full((len(first), 1), 2.38 / np.sqrt(2 * first.shape[-1]))
        self.leaping = np.full((len(first), 1), 0.4)
        self._fit(first[None], 1, random)

    def draw(
        self, values: Array, moving: np.ndarray, others: np.ndarray, random: RandomState
    ) -> tuple[Array, Array, np.ndarray]:
        """New values for the `moving` walkers, the log Hastings ratios, and which are leaps."""
        free, size = self.chart.coordinates(values), (len(values), len(moving))
        here, own = free[:, moving], np.arange(len(values))[:, None]
        one = random.randint(len(others), size=size)
        another = (one + random.randint(1, len(others), size=size)) % len(others)
        kind, whole = random.random_sample((2, *size))
        stride = np.where(whole < 1 / 8, 1, self.stride * random.lognormal(0, 0.4, size))
        stepped = here + stride[..., None] * (free[own, others[one]] - free[own, others[another]])

        leap, leapt = kind < self.leaping, self.mixture.draw(len(moving), random)
        there = np.where(leap[..., None], leapt, stepped)
        back, forth = np.split(self.mixture.log_density(np.hstack([here, leapt])), 2, axis=1)
        odds = leap * (back - forth)
        odds += self.chart.log_jacobian(there) - self.chart.log_jacobian(here)
        return self.chart.values(there), odds, leap

    def adapt(self, past: Array, components: int, random: RandomState) -> float:
        """Returns the mean squared jump so far, in units of the posterior's variance."""
        steps, leaps = ((self.tally[:, 0] + 0.1) / (self.tally[:, 1] + 1))[..., None]
        merit = self.leaping * leaps + (1 - self.leaping) * steps * self.stride**2
        self.stride = (self.stride * np.sqrt(steps / 0.23).clip(0.3, 1.5)).clip(max=2)
        self.leaping = (4 * leaps).clip(0.1, 0.8)
        self._fit(past, components, random)
        return float(merit.mean())

    def _fit(self, past: Array, components: int, random: RandomState) -> None:
        _, ensembles, walkers, count = past.shape
        points = past[:: 1 + len(past) * walkers // MOST_POINTS].swapaxes(0, 1)
        free = self.chart.coordinates(points.reshape(ensembles, -1, count))
        self.mixture = fit_mixture(free, components, random)
        self.tally = np.zeros((2, 2, ensembles))  # steps and leaps; taken and tried
