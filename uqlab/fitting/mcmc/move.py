"""An emcee move that advances several independent ensembles in one batch of runs."""

from typing import Any

import emcee
import numpy as np

from uqlab.core.numbers import Array

FREEDOM = 8  # of the t distribution that leaps are drawn from


class Move(emcee.moves.Move):
    """Each walker takes a step or a leap. No ensemble ever reads another.

    A *step* follows the difference of two walkers from the other half of its ensemble (ter Braak
    2006, Stat Comput 16:239); one in ten takes the whole difference, which can change modes. A
    *leap* is an independent draw from a t distribution fitted to the ensemble's past, and where
    the posterior is near to that it is worth ten steps. Only `adapt` changes the proposals.
    """

    def __init__(self, first: Array) -> None:
        """`first` holds the walkers as (ensemble, walker, parameter)."""
        self.shape = first.shape
        self.stride = np.full((len(first), 1), 2.38 / np.sqrt(2 * first.shape[-1]))
        self.leaping = np.full((len(first), 1), 0.3)
        self._fit(first[None])

    def propose(self, model: Any, state: Any) -> tuple[Any, np.ndarray]:
        ensembles, walkers, count = self.shape
        coordinates, heights = state.coords.reshape(self.shape), state.log_prob.reshape(-1, walkers)
        random, accepted = model.random, np.empty((ensembles, walkers), dtype=bool)
        halves, own = random.permutation(walkers).reshape(2, -1), np.arange(ensembles)[:, None]
        for moving, others in (halves, halves[::-1]):
            here, size = coordinates[:, moving], (ensembles, len(moving))
            one = random.randint(len(others), size=size)
            another = (one + random.randint(1, len(others), size=size)) % len(others)
            kind, whole, chance = random.random_sample((3, *size))
            stride = np.where(whole < 0.1, 1, self.stride * random.lognormal(0, 0.4, size))
            difference = coordinates[own, others[one]] - coordinates[own, others[another]]

            leap, normal = kind < self.leaping, random.standard_normal((*size, count))
            normal *= np.sqrt(FREEDOM / random.chisquare(FREEDOM, (*size, 1)))
            stepped, leapt = here + stride[..., None] * difference, self.centre + normal @ self.root
            proposed = np.where(leap[..., None], leapt, stepped)
            back = _log_t((here - self.centre) @ self.inverse) - _log_t(normal)

            # Called directly, because emcee's wrapper loops over the walkers in Python.
            new = model.log_prob_fn(proposed.reshape(-1, count)).reshape(size)
            taken = np.log1p(-chance) < new - heights[:, moving] + np.where(leap, back, 0)
            coordinates[:, moving] = np.where(taken[..., None], proposed, here)
            heights[:, moving] = np.where(taken, new, heights[:, moving])
            accepted[:, moving] = taken
            self.tally += np.sum([[~leap & taken, ~leap], [leap & taken, leap]], axis=-1)
        return state, accepted.ravel()

    def adapt(self, past: Array) -> None:
        """Learn from each ensemble's own past, given as (step, ensemble, walker, parameter)."""
        steps, leaps = ((self.tally[:, 0] + 0.1) / (self.tally[:, 1] + 1))[..., None]
        self.stride = (self.stride * np.sqrt(steps / 0.23).clip(0.3, 1.5)).clip(max=2)
        self.leaping = (5 * leaps).clip(0.1, 0.8)
        self._fit(past)

    def _fit(self, past: Array) -> None:
        ensembles, _, count = self.shape
        points = past.swapaxes(0, 1).reshape(ensembles, -1, count)
        self.centre, sd = points.mean(axis=1, keepdims=True), points.std(axis=1, keepdims=True)
        sd = sd + 1e-15 * np.abs(self.centre) + 1e-150
        scaled = (points - self.centre) / sd
        correlation = scaled.mT @ scaled / points.shape[1] + 1e-12 * np.eye(count)
        lower = np.linalg.cholesky(correlation).mT
        self.root, self.inverse = lower * sd, np.linalg.inv(lower) / sd.mT
        self.tally = np.zeros((2, 2, ensembles))  # steps and leaps; taken and tried


def _log_t(standard: Array) -> Array:
    power = (FREEDOM + standard.shape[-1]) / 2
    return -power * np.log1p((standard**2).sum(axis=-1) / FREEDOM)
