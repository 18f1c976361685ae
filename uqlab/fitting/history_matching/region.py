"""A wave, and the region of the parameters that a series of them has not ruled out.

The implausibility of a point is how far its log-likelihood falls short of that of the best run,
even if every error of the emulator is in its favour. For normal noise that is half the sum of the
squares by which the observations lie beyond three sds of the emulator's error, less that of the
best run. Unlike a fixed cutoff, this suits any noise, also one of unknown size, and it leaves the
best compromise in place if nothing matches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.history_matching.comparison import Comparison
from uqlab.fitting.history_matching.emulator import Classifier, Emulated, Factors, WaveEmulator
from uqlab.fitting.history_matching.frame import Frame

BLOCK = 200_000  # predictions that are made at once
DOUBT = 1  # the margin of the classifier of failures


class Benchmark(NamedTuple):
    """The best run so far, by the posterior density with the noise at its likeliest."""

    scales: Array  # of the noise, as (scale, 1)
    sd: Array  # of the noise and the discrepancy of every row, as (row,)
    log_likelihood: float


class Trust(NamedTuple):
    """Within these, a wave's emulator is not extrapolating, and so overrules the earlier ones."""

    radius: float  # in its frame
    error: float  # the sum of the squares of its errors, in sds of the noise


UNTRUSTED = Trust(0, 0)


@dataclass(frozen=True)
class Wave:
    """Points are (point, parameter). The emulator's `inputs` are some of those parameters."""

    comparison: Comparison
    inputs: np.ndarray
    frame: Frame
    emulator: WaveEmulator
    factors: Factors  # of its errors
    classifier: Classifier | None
    benchmark: Benchmark
    trust: Trust = UNTRUSTED
    level: float = np.inf  # the greatest implausibility that it lets stand

    def coordinates(self, points: Array) -> Array:
        return self.frame.forward(points[:, self.inputs])

    def emulate(self, points: Array) -> Emulated:
        """The rows that the comparison needs."""
        return self.emulator.predict(self.coordinates(points)).take(self.comparison.rows)

    def fails(self, points: Array, margin: float) -> np.ndarray:
        """Whether the model is expected to, by more than this margin."""
        if self.classifier is None:
            return np.full(len(points), False)
        return self.classifier.decision_function(self.coordinates(points)) > margin

    def implausibility(self, points: Array, emulated: Emulated) -> Array:
        """It is infinite where the model is sure to fail, or the data are impossible."""
        at_best = self.comparison.at_best(emulated, points, self.benchmark.scales)
        shortfall = np.zeros(len(points))
        if np.isfinite(self.benchmark.log_likelihood):
            shortfall = self.benchmark.log_likelihood - at_best
        return np.where(self.fails(points, DOUBT), np.inf, shortfall)

    def misfit(self, values: Array, emulated: Emulated, margin: float) -> Array:
        """Minus the log-likelihood of (point, parameter and scale), with the emulator's errors.

        It is infinite where the model is expected to fail by this `margin`.
        """
        points, scales = self.split(values)
        marginal = self.comparison.marginal(emulated, self.factors, points, scales)
        return np.where(self.fails(points, margin), np.inf, -marginal)

    def split(self, values: Array) -> tuple[Array, Array]:
        """The points, and the scales as (scale, point)."""
        count = values.shape[1] - len(self.benchmark.scales)
        return values[:, :count], values[:, count:].T

    def squared_error(self, emulated: Emulated) -> Array:
        return ((emulated.error / self.benchmark.sd[self.comparison.rows, None]) ** 2).sum(axis=0)

    def is_trusted(self, points: Array, emulated: Emulated) -> np.ndarray:
        is_near = np.linalg.norm(self.coordinates(points), axis=1) <= self.trust.radius
        return np.asarray(is_near & (self.squared_error(emulated) <= self.trust.error))


@dataclass
class Region:
    """What the `waves` have left.

    The posterior may fill only a small part of that. The `focus` is an emulator of that part alone,
    which is more accurate there, but rules nothing out.
    """

    waves: list[Wave] = field(default_factory=list)
    focus: Wave | None = None

    @property
    def finest(self) -> Wave:
        return self.focus or self.waves[-1]

    def implausibility(self, points: Array) -> Array:
        """By the last wave, and infinite outside the region in which that was made."""
        values = np.empty(len(points))
        for block in self._blocks(len(points)):
            emulated = self.waves[-1].emulate(points[block])
            values[block] = self.waves[-1].implausibility(points[block], emulated)
            values[block][~self._is_in_domain(points[block], emulated)] = np.inf
        return values

    def misfit(self, values: Array, margin: float = 0) -> Array:
        """As that of a wave, and infinite outside the region in which the last was made."""
        costs = np.empty(len(values))
        for block in self._blocks(len(values)):
            costs[block] = self._misfit(values[block], margin)
        return costs

    def emulate(self, points: Array) -> Emulated:
        """All rows, each point by the finest emulator made for it; NaN if that expects failure."""
        whole = np.empty((len(Emulated._fields), len(self.finest.benchmark.sd), len(points)))
        for block in self._blocks(len(points)):
            self._emulate(points[block], whole[..., block])
        return Emulated(*whole)

    def _misfit(self, values: Array, margin: float) -> Array:
        costs = np.full(len(values), np.inf)
        points, _ = self.finest.split(values)
        left = np.arange(len(values))
        for wave in self._latest():
            emulated = wave.emulate(points[left])
            if wave is self.focus:
                inside = wave.is_trusted(points[left], emulated)
            else:
                inside = self._is_in_domain(points[left], emulated)
            if inside.any():
                emulated = Emulated(*(part[:, inside] for part in emulated))
                costs[left[inside]] = wave.misfit(values[left[inside]], emulated, margin)
            left = left[~inside]
            if not left.size:
                break
        return costs

    def _emulate(self, points: Array, whole: Array) -> None:
        """The latest emulators take what they are trusted with. The rest goes down the waves."""

        def predict(wave: Wave, chosen: np.ndarray) -> Emulated:
            emulated = wave.emulator.predict(wave.coordinates(points[chosen]))
            whole[..., chosen] = np.where(wave.fails(points[chosen], 0), np.nan, emulated)
            return emulated.take(wave.comparison.rows)

        left = np.arange(len(points))
        for wave in self._latest():
            if left.size:
                left = left[~wave.is_trusted(points[left], predict(wave, left))]
        for wave in self.waves:
            if left.size:
                left = left[wave.implausibility(points[left], predict(wave, left)) <= wave.level]

    def _latest(self) -> list[Wave]:
        return [self.focus, self.waves[-1]] if self.focus else self.waves[-1:]

    def _is_in_domain(self, points: Array, emulated: Emulated) -> np.ndarray:
        """Of the last wave, whose predictions these are."""
        inside = self.waves[-1].is_trusted(points, emulated)
        inside[~inside] = _is_standing(self.waves[:-1], points[~inside])
        return inside

    def _blocks(self, count: int) -> list[slice]:
        size = max(1, BLOCK // len(self.finest.benchmark.sd))
        return [slice(start, start + size) for start in range(0, count, size)]


def _is_standing(waves: Sequence[Wave], points: Array) -> np.ndarray:
    """Whether none of these waves rules each point out, from the last to the first it can trust."""
    standing = np.full(len(points), True)
    undecided = np.arange(len(points))
    for wave in reversed(waves):
        if not undecided.size:
            break
        asked = points[undecided]
        emulated = wave.emulate(asked)
        is_out = wave.implausibility(asked, emulated) > wave.level
        standing[undecided[is_out]] = False
        undecided = undecided[~is_out & ~wave.is_trusted(asked, emulated)]
    return standing
