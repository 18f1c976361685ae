"""Sparse polynomial chaos (Blatman and Sudret 2011, Journal of Computational Physics 230:2345).

scikit-learn's orthogonal matching pursuit ranks the candidate terms, and the corrected
leave-one-out error says how many to keep. The candidates then grow to the forward neighbours of
those kept (after Jakeman, Eldred and Sargsyan 2015, Journal of Computational Physics 289:18).
"""

import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from uqlab.core.numbers import Array
from uqlab.emulation.regression.polynomials import Polynomials, Terms, products, without_repeats

MAX_TERMS = 250
NEW_CANDIDATES = 150  # in each round: those most correlated with the residuals
EXACT = 1e-22  # the share of the variance below which an error is round-off
SEARCH_PENALTY = 5.0


@dataclass(frozen=True)
class Chaos:
    """A least-squares fit of several targets on the same terms.

    `whitener` makes the terms orthonormal over the runs, and `nugget` is the residual variance.
    """

    family: ClassVar[str] = "chaos"
    polynomials: Polynomials
    terms: Terms
    coefficients: Array
    whitener: Array
    nugget: float

    def mean(self, z: Array) -> Array:
        return self.polynomials(z, self.terms).T @ self.coefficients

    def variance(self, z: Array) -> Array:
        """The variance of the fitted mean: that of least squares, and as much again for the terms
        that were wrongly kept or left out."""
        leverage = np.sum((self.whitener @ self.polynomials(z, self.terms)) ** 2, axis=0)
        return 2 * self.nugget * leverage


@dataclass(frozen=True)
class _Selection:
    terms: Terms
    score: float
    residuals: Array
    left_out: Array


class ChaosSearch:
    """Fits chaoses to the runs at `z`, or to some of them.

    Unless they are given, the polynomials are those orthonormal on the runs.
    """

    def __init__(self, z: Array, polynomials: Polynomials | None = None) -> None:
        self.polynomials = polynomials or Polynomials.orthonormal_on(z)
        self._table = self.polynomials.table(z, int(self.polynomials.degrees.max()))
        self._start = self.polynomials.hyperbolic(max(min(len(z), 300), 2 * z.shape[1] + 1))

    def fit(self, targets: Array, rows: NDArray[np.intp], rounds: int = 10) -> tuple[Chaos, Array]:
        """The chaos for these rows, and its leave-one-out residuals.

        These are too small, since the same runs chose the terms.
        """
        table = np.ascontiguousarray(self._table[:, :, rows])
        targets = targets[rows]
        limit = min(MAX_TERMS, int(0.6 * len(rows)))
        # With few runs a pursuit can go astray where the terms of lowest degree would do.
        plain = _best_prefix(table, self._start[: min(limit + 1, 60)], targets)
        pursued = _best_prefix(table, _ranked(table, self._start, targets, limit), targets)
        best = min(plain, pursued, key=lambda selection: selection.score)
        for _ in range(rounds):
            if best.score <= EXACT * np.mean(targets**2):
                break
            count = min(limit, 2 * len(best.terms) + 15)
            ranked = _ranked(table, self._grown(table, best), targets, count)
            trial = _best_prefix(table, ranked, targets)
            gain = trial.score / best.score
            if gain < 1:
                best = trial
            if gain > 0.9:
                break
        q, r = linalg.qr(products(table, best.terms).T, mode="economic")
        inverse = linalg.solve_triangular(r, np.eye(len(r)))
        nugget = np.mean(best.left_out**2) + EXACT * np.mean(targets**2) + 1e-100
        chaos = Chaos(self.polynomials, best.terms, inverse @ (q.T @ targets), inverse.T, nugget)
        return chaos, best.left_out

    def _grown(self, table: Array, selection: _Selection) -> Terms:
        terms = selection.terms
        pool = np.concatenate([terms, self.polynomials.neighbours(terms[:100]), self._start])
        pool = without_repeats(pool)[len(terms) :]
        values = products(table, pool)
        explained = np.sum((values @ selection.residuals) ** 2, axis=1)
        explained /= np.einsum("ij,ij->i", values, values) + 1e-100
        return np.concatenate([terms, pool[np.argsort(-explained)[:NEW_CANDIDATES]]])


def _best_prefix(table: Array, terms: Terms, targets: Array) -> _Selection:
    """The leading terms with the least corrected leave-one-out error. One QR serves for all."""
    n, k = targets.shape
    q, r = linalg.qr(products(table, terms).T, mode="economic", check_finite=False)
    dependent = np.abs(np.diag(r)) < 1e-7 * np.sqrt(n)
    size = int(np.argmax(dependent)) if dependent.any() else len(terms)
    q = q[:, :size].T
    inverse = linalg.solve_triangular(r[:size, :size], np.eye(size), check_finite=False)
    projections = q @ targets
    slack = np.maximum(1 - np.cumsum(q**2, axis=0), 1e-9)
    squares = np.zeros_like(q)
    for target, projection in zip(targets.T[:16], projections.T[:16], strict=True):
        squares += (target - np.cumsum(q * projection[:, None], axis=0)) ** 2
    errors = np.mean(squares / slack**2, axis=1) / min(k, 16)
    counts = np.arange(1, size + 1)
    # The correction of Chapelle, Vapnik and Bengio (2002, Machine Learning 48:9) is for terms fixed
    # beforehand. The best of many candidates also fits noise, which the exponential charges for.
    correction = n / (n - counts) * (1 + np.cumsum(np.sum(inverse**2, axis=0)))
    correction *= np.exp(SEARCH_PENALTY * counts / (n * k))
    scores = np.maximum(errors * correction, EXACT * np.mean(targets**2))
    size = int(np.argmin(scores)) + 1
    residuals = targets - q[:size].T @ projections[:size]
    left_out = residuals / slack[size - 1, :, None]
    return _Selection(terms[:size], float(scores[size - 1]), residuals, left_out)


def _ranked(table: Array, candidates: Terms, targets: Array, limit: int) -> Terms:
    """The constant, and at most `limit` other candidates in the order in which they join the fit.

    Several targets are added up into two, which between them need the terms of all.
    """
    from sklearn.linear_model import orthogonal_mp_gram

    values = products(table, candidates[1:])
    centred = values - values.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    centred /= np.where(norms > 1e-6, norms, np.inf)
    gram = centred @ centred.T
    limit = min(limit, len(values))
    entry = np.full(len(values), limit)
    for first in range(min(targets.shape[1], 2)):
        target = targets[:, first::2].sum(axis=1)
        # The pursuit stops at an absolute threshold, which this scale puts near round-off.
        correlations = centred @ (1e4 * target / (np.linalg.norm(target) + 1e-100))
        if np.abs(correlations).max() < 1e-6:
            continue
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")
            path = orthogonal_mp_gram(gram, correlations, n_nonzero_coefs=limit, return_path=True)
        active = path.reshape(len(values), -1) != 0
        entry = np.minimum(entry, np.where(active.any(axis=1), active.argmax(axis=1), limit))
    order = np.argsort(entry, kind="stable")[: min(limit, np.count_nonzero(entry < limit))]
    return np.concatenate([candidates[:1], candidates[1:][order]])
