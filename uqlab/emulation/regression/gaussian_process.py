"""Gaussian process regression with a constant trend, a nugget and a length scale for each input.

Several targets share one process, so that those which are hardest to predict decide its shape.
Their trends and the variance are profiled out of the restricted likelihood. The
algebra is written here on SciPy's LAPACK and L-BFGS-B, because scikit-learn's regressor builds an
array of n × n × p for each gradient; benchmarks/emulation_accuracy.py times the two.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from uqlab.core.numbers import Array
from uqlab.emulation.regression.kernels import KERNELS

LENGTHS = (np.log(0.02), np.log(3000))  # in sds of an input
NUGGETS = (np.log(1e-12), np.log(100))  # relative to the variance of the process
# The sds of normal priors on the logarithms, which matter only where the runs say little.
LENGTH_SD = 2.0
NUGGET_SD = 8.0


@dataclass(frozen=True)
class Hyperparameters:
    """A kernel's name, and the logarithms of its length scales and then of its relative nugget."""

    kernel: str
    logs: Array

    def correlation(self, a: Array, b: Array) -> Array:
        return KERNELS[self.kernel](a, b, np.exp(self.logs[:-1]))


@dataclass(frozen=True)
class GaussianProcess:
    """A process conditioned on the runs at `z`. `whitener` is the inverse of the Cholesky factor
    of their correlation, and `scale` the variance of the process, averaged over the targets."""

    family: ClassVar[str] = "gaussian process"
    hyperparameters: Hyperparameters
    z: Array
    trend: Array
    weights: Array
    whitener: Array
    scale: float

    @property
    def nugget(self) -> float:
        return self.scale * float(np.exp(self.hyperparameters.logs[-1]))

    def mean(self, z: Array) -> Array:
        return self.trend + self._correlation(z) @ self.weights

    def variance(self, z: Array) -> Array:
        """The kriging variance, with the uncertainty of the trend and without the nugget."""
        whitened = self.whitener @ self._correlation(z).T
        ones = self.whitener.sum(axis=1)
        unexplained = 1 - np.einsum("ij,ij->j", whitened, whitened)
        return self.scale * (
            np.maximum(unexplained, 0) + (1 - ones @ whitened) ** 2 / (ones @ ones)
        )

    def left_out(self) -> Array:
        """The leave-one-out residuals (Dubrule 1983, Mathematical Geology 15:687)."""
        ones = self.whitener.sum(axis=1)
        precision = np.sum(self.whitener**2, axis=0) - (ones @ self.whitener) ** 2 / (ones @ ones)
        return self.weights / precision[:, None]

    def _correlation(self, z: Array) -> Array:
        return self.hyperparameters.correlation(z, self.z)


def condition(hyperparameters: Hyperparameters, z: Array, targets: Array) -> GaussianProcess:
    """The process with these hyperparameters, given the runs."""
    correlation = hyperparameters.correlation(z, z)
    factor, log_nugget = _cholesky(correlation, hyperparameters.logs[-1])
    whitener = lapack.dtrtri(factor, lower=True)[0]
    ones = whitener.sum(axis=1)
    whitened = whitener @ targets
    trend = ones @ whitened / (ones @ ones)
    whitened -= np.outer(ones, trend)
    logs = np.append(hyperparameters.logs[:-1], log_nugget)
    scale = float(np.mean(whitened**2)) + 1e-100
    settings = Hyperparameters(hyperparameters.kernel, logs)
    return GaussianProcess(settings, z, trend, whitener.T @ whitened, whitener, scale)


def first_guess(kernel: str, p: int) -> Hyperparameters:
    return Hyperparameters(kernel, np.log(np.append(np.full(p, 1.5 * np.sqrt(p)), 0.003)))


def choose_kernel(z: Array, targets: Array) -> Hyperparameters:
    """Take some steps with each kernel, and go on with the one of the highest likelihood."""
    trials = [tune(first_guess(kernel, z.shape[1]), z, targets, 15) for kernel in KERNELS]
    best = min(trials, key=lambda trial: objective(trial.logs, trial.kernel, z, targets)[0])
    return tune(best, z, targets, 40)


def tune(start: Hyperparameters, z: Array, targets: Array, steps: int) -> Hyperparameters:
    """Improve the hyperparameters by about this many evaluations of the likelihood."""
    solution = optimize.minimize(
        objective,
        start.logs,
        args=(start.kernel, z, targets),
        jac=True,
        method="L-BFGS-B",
        bounds=[LENGTHS] * z.shape[1] + [NUGGETS],
        options={"maxfun": steps, "maxls": 10, "ftol": 1e-5, "gtol": 1e-3},
    )
    return Hyperparameters(start.kernel, solution.x)


def objective(logs: Array, kernel: str, z: Array, targets: Array) -> tuple[float, Array]:
    """Minus the log posterior of the hyperparameters, with its gradient.

    With K the correlation plus the nugget, and P its inverse with the trend projected out, the
    likelihood's part is ((n - 1) log Σ yᵀPy + log |K| + log 1ᵀK⁻¹1) / 2, summing over targets y.
    The result is per five runs, which keeps the optimiser's first step short.
    """
    n = len(targets)
    correlation = Hyperparameters(kernel, logs).correlation(z, z)
    factor, log_nugget = _cholesky(correlation, logs[-1])
    lower = lapack.dpotri(factor, lower=True)[0]
    precision = lower + lower.T
    precision.flat[:: n + 1] /= 2
    sums = precision.sum(axis=1)
    precision -= np.outer(sums, sums / sums.sum())
    solved = lapack.dpotrs(factor, np.column_stack([np.ones(n), targets]), lower=True)[0]
    total = solved[:, 0].sum()
    weights = solved[:, 1:] - np.outer(solved[:, 0], solved[:, 1:].sum(axis=0) / total)
    squares = max(np.sum(weights * targets), 1e-100)
    value = (n - 1) * np.log(squares) + 2 * np.sum(np.log(np.diag(factor))) + np.log(total)
    precision -= (weights * ((n - 1) / squares)) @ weights.T
    by_lengths = KERNELS[kernel].gradient(z, np.exp(logs[:-1]), precision * correlation)
    gradient = np.append(by_lengths, np.exp(log_nugget) * np.trace(precision))
    sds = np.append(np.full(z.shape[1], LENGTH_SD), NUGGET_SD)
    deviations = (logs - first_guess(kernel, z.shape[1]).logs) / sds
    value += deviations @ deviations
    gradient += 2 * deviations / sds
    return 2.5 * value / n, 2.5 * gradient / n


def _cholesky(correlation: Array, log_nugget: float) -> tuple[Array, float]:
    """The lower factor, and the nugget, which is raised if round-off demands it."""
    for raised in log_nugget + 2.0 * np.arange(20):
        matrix = correlation.copy()
        matrix.flat[:: len(matrix) + 1] += np.exp(raised)
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed:
            return factor, float(raised)
    raise np.linalg.LinAlgError("The correlation of the runs is not positive definite.")
