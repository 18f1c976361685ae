"""`WaveEmulator`: what one wave knows of the predictions, and of where the model fails."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from uqlab.core.numbers import Array
from uqlab.emulation.regression.selection import fit_surrogate
from uqlab.emulation.regression.surrogate import Surrogate

SIGMAS = 3  # that hold 95% of any unimodal distribution (Pukelsheim 1994, Am Stat 48:88)
FLOOR = 0.5  # of the noise's sd, below which a prediction need not be known to many digits
MOST_FACTORS = 10
LEAST_UNIQUE = 1e-3  # of an error's variance, that it shares with no other


class Emulated(NamedTuple):
    """Each field is (row, point)."""

    mean: Array
    error: Array  # the sd of the emulator's error
    noise: Array  # the sd of a random model's runs
    lower: Array  # the mean, less and plus `SIGMAS` times the error on the emulator's scale
    upper: Array

    @classmethod
    def exact(cls, mean: Array) -> Self:
        return cls(mean, np.zeros_like(mean), np.zeros_like(mean), mean, mean)

    def take(self, rows: np.ndarray) -> Self:
        """Of these rows, which are in order."""
        return self if len(rows) == len(self.mean) else type(self)(*(part[rows] for part in self))


class Factors(NamedTuple):
    """A correlation matrix as `loadings` times their transpose, plus a `unique` diagonal."""

    loadings: Array  # (row, factor)
    unique: Array  # (row, 1)

    @classmethod
    def of(cls, residuals: Array) -> Self:
        """By the principal components of (run, row). They overfit the rest, so that is raised."""
        runs = len(residuals)
        norms = np.linalg.norm(residuals, axis=0)
        scaled = residuals / np.where(norms > 0, norms, 1)
        _, singular, axes = np.linalg.svd(scaled, full_matrices=False)
        count = min(MOST_FACTORS, runs // 4)
        loadings = (singular[:count, None] * axes[:count]).T
        rest = 1 - (loadings**2).sum(axis=1, keepdims=True)
        return cls(loadings, np.maximum(rest * runs / (runs - count), LEAST_UNIQUE))


class Validation(NamedTuple):
    """By cross-validation, over all the rows together."""

    q2: float
    coverage: float  # of 95% intervals


@dataclass(frozen=True)
class Link:
    """The scale on which each row is emulated, whose unit is about one sd of its noise.

    A prediction that is never negative goes by log(prediction + offset), which tames one that
    spans orders of magnitude. The fields are (row,).
    """

    logarithmic: np.ndarray
    offset: Array
    unit: Array

    @classmethod
    def of(
        cls,
        predictions: Array,
        sd: Array,
        least_sd: Array,
        weights: Array,
        may_be_logarithmic: bool,
    ) -> Self:
        """For `predictions` (run, row) of observations whose noise has this sd, or may shrink."""
        offset = FLOOR * least_sd
        logarithmic = may_be_logarithmic & (predictions.min(axis=0) > -0.01 * offset)
        typical = np.median(predictions, axis=0).clip(min=0) + offset
        unit = np.where(logarithmic, np.minimum(sd / typical, 1), sd)
        return cls(logarithmic, offset, unit / weights)

    def forward(self, predictions: Array) -> Array:
        levels = predictions.copy()
        rows = self.logarithmic
        levels[:, rows] = np.log(predictions[:, rows] + self.offset[rows])
        return levels / self.unit

    def inverse(self, levels: Array) -> Array:
        scaled = levels * self.unit
        return np.where(self.logarithmic, np.exp(scaled.clip(-99, 99)) - self.offset, scaled)

    def slope(self, predictions: Array) -> Array:
        """Of the `inverse`, where it gives these predictions."""
        return self.unit * np.where(self.logarithmic, predictions + self.offset, 1)


@dataclass(frozen=True)
class WaveEmulator:
    """A regression of the predictions on the coordinates of a wave, as (point, coordinate)."""

    link: Link
    surrogate: Surrogate

    @classmethod
    def fitted(
        cls,
        coordinates: Array,
        predictions: Array,
        sd: Array,
        least_sd: Array,
        weights: Array,
        noisy: bool,
        seed: int,
    ) -> Self:
        """To `predictions` (row, run), which count by their `weights` over their noise's `sd`.

        The mean of a `noisy` model's logarithm is not what the data need, so there the regression
        chooses the scale, and corrects for it.
        """
        link = Link.of(predictions.T, sd, least_sd, weights, may_be_logarithmic=not noisy)
        surrogate = fit_surrogate(
            coordinates,
            link.forward(predictions.T),
            np.random.default_rng(seed),
            noisy=noisy,
            family="gaussian process",
            rescale=noisy,
            shared=True,
        )
        return cls(link, surrogate)

    def predict(self, coordinates: Array) -> Emulated:
        levels, error, noise = self.surrogate.predict(coordinates)
        mean = self.link.inverse(levels)
        slope = self.link.slope(mean)
        lower = self.link.inverse(levels - SIGMAS * error)
        upper = self.link.inverse(levels + SIGMAS * error)
        return Emulated(mean.T, (error * slope).T, (noise * slope).T, lower.T, upper.T)

    @property
    def residuals(self) -> Array:
        """Of the runs when they were left out, over their sds, as (run, row)."""
        validation = self.surrogate.validation
        sd = np.hypot(validation.sd, validation.noise)
        return (validation.observed - validation.mean) / np.where(sd > 0, sd, np.inf)

    @property
    def validation(self) -> Validation:
        observed = self.surrogate.validation.observed
        missed = ((observed - self.surrogate.validation.mean) ** 2).sum()
        total = ((observed - observed.mean(axis=0)) ** 2).sum()
        q2 = 1 - missed / total if total > 0 else np.nan
        return Validation(float(q2), float(np.mean(np.abs(self.residuals) < 1.96)))


class Classifier(Protocol):
    def decision_function(self, coordinates: Array, /) -> Array:
        """Above 0 where runs are expected to fail, and from 1 on beyond the margin of doubt."""


def failure_classifier(coordinates: Array, failed: np.ndarray) -> Classifier | None:
    """A support vector machine (Cortes and Vapnik 1995, Mach Learn 20:273).

    It is None if cross-validation finds that failures have no place of their own, as when a
    machine breaks down. Those say nothing of the parameters.
    """
    fewest = int(min(failed.sum(), (~failed).sum()))
    if fewest < 2:
        return None
    from sklearn.model_selection import cross_val_predict
    from sklearn.svm import SVC

    machine = SVC(C=1000, gamma=0.3 / coordinates.shape[1])
    guessed = cross_val_predict(machine, coordinates, failed, cv=min(fewest, 5))
    informedness = guessed[failed].mean() - guessed[~failed].mean()
    if informedness < 0.5:
        return None
    classifier: Classifier = machine.fit(coordinates, failed)
    return classifier
