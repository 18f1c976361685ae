"""The equations whose zeros are a model's equilibria, with its conserved totals kept."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array
from uqlab.core.wording import number
from uqlab.execution.designs import latin_hypercube
from uqlab.models.batch import Batch
from uqlab.models.long_run import LongRun, newton_step, speed
from uqlab.models.model import Model, as_columns

MOST_ITERATIONS = 80
NEUTRAL = 1e-8  # a growth rate below this, against the fastest rate, is none


def one_run(model: Model, theta: Mapping[str, Any] | None) -> Batch:
    columns, size = as_columns({} if theta is None else theta, model, "theta")
    if size is not None:
        raise UsageError(
            "theta must hold one number for each parameter; for many runs, use a SummaryModel."
        )
    return Batch(columns, 1, model.times, 0)


class Spectrum(NamedTuple):
    """Of the Jacobian at some equilibria, in the directions that keep the totals."""

    eigenvalues: np.ndarray  # (point, direction)
    faint: Array  # (point, 1): what counts as zero

    @property
    def leading(self) -> np.ndarray:
        rows = np.arange(len(self.eigenvalues))
        return self.eigenvalues[rows, self.eigenvalues.real.argmax(axis=1)]

    @property
    def stability(self) -> np.ndarray:
        growth, faint = self.leading.real, self.faint[:, 0]
        return np.select([growth < -faint, growth > faint], ["stable", "unstable"], "neutral")

    @property
    def singular(self) -> np.ndarray:
        return np.asarray((np.abs(self.eigenvalues) <= self.faint).any(axis=1))


class Balance:
    """Points `u` are states over their `sizes`, as (point, state).

    To the derivatives it adds a pull of each conserved total towards its value at `start`. They
    have no part in those directions, so both vanish together, and the Jacobian regains its rank.
    """

    def __init__(self, long_run: LongRun, sizes: Array, p: Array) -> None:
        """The totals are those that all columns of `p` conserve."""
        from scipy.linalg import null_space

        self.long_run, count = long_run, len(sizes)
        self.sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        tests = 0.02 * 50 ** latin_hypercube(count, 4 * count + 20, 0).T
        rates, slopes = self._scaled(tests, p[:, np.arange(len(tests)) % p.shape[1]])
        fine = np.isfinite(rates).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
        if fine.sum() <= count:
            raise UsageError(
                "The equations are not finite for most positive states, so their equilibria "
                "cannot be sought; check the parameters."
            )
        self.pace = float(np.median(speed(slopes[fine]))) + 1 / long_run.span
        norms = np.linalg.norm(rates[fine], axis=0)
        norms[norms == 0] = 1
        totals = null_space(rates[fine] / norms, 1e-11) / norms[:, None]
        self.totals = np.linalg.qr(totals)[0]  # (state, total)
        self.free = null_space(self.totals.T) if totals.size else np.eye(count)
        if not self.free.size:
            raise UsageError("No state ever changes, so every state is an equilibrium.")

    def __call__(self, u: Array, p: Array, start: Array) -> tuple[Array, Array]:
        """The imbalance and its Jacobian. `start` is the initial states, as (state, point)."""
        (rates, slopes), pull = self._scaled(u, p), self.pace * self.totals @ self.totals.T
        return rates - (u - start.T / self.sizes) @ pull, slopes - pull

    def spectrum(self, u: Array, p: Array) -> Spectrum:
        slopes = np.nan_to_num(
            self.free.T @ self._scaled(u, p)[1] @ self.free, posinf=1e100, neginf=-1e100
        )
        faint = NEUTRAL * (speed(slopes) + 1e-3 / self.long_run.span)
        return Spectrum(np.linalg.eigvals(slopes).astype(complex), faint[:, None])

    def zeros(self, p: Array, start: Array, starts: int) -> Array:
        """The distinct ones that Newton's method finds among states that are not negative."""
        count = len(self.sizes)
        unit, empty = np.split(latin_hypercube(2 * count, starts, 0).T, 2, axis=1)
        # Half from near the states' own sizes, half from far wider, and some with empty states.
        widest = np.where(np.arange(starts)[:, None] % 2, 100 * self.sizes.max() / self.sizes, 3)
        u = 1e-3 * (1e3 * widest) ** unit * (empty > np.linspace(-0.6, 0.9, starts)[:, None])
        found = []
        with np.errstate(all="ignore"):
            for _ in range(MOST_ITERATIONS):
                rates, slopes = self(u, p, start)
                steps = newton_step(rates, slopes, 1e-12 * (speed(slopes) + self.pace))
                steps[~rates.any(axis=1)] = 0
                noise = 1e-11 * (np.abs(slopes) @ u[..., None])[..., 0] + 1e-14 * self.pace * u
                done = ((np.abs(rates) <= noise) & (np.abs(steps) <= 1e-5 * u + 1e-12)).all(axis=1)
                done |= ~rates.any(axis=1)
                u = u + steps / np.maximum(
                    np.abs(steps / (5 * u + 1)).max(axis=1, keepdims=True), 1
                )
                u[u < 1e-13] = 0
                found.append(u[done])
                if not len(u := u[~done & np.isfinite(u).all(axis=1)]):
                    break
        return distinct(np.concatenate(found))

    def totals_text(self, start: Array, names: tuple[str, ...]) -> list[str]:
        """Each conserved total, as in "S + I + R = 763"."""
        from scipy.linalg import qr

        if not self.totals.size:
            return []
        pivots = np.sort(qr(self.totals.T, pivoting=True)[2][: self.totals.shape[1]])
        texts = []
        for row in np.linalg.solve(self.totals[pivots].T, self.totals.T):
            used = np.flatnonzero(np.abs(row) > 1e-9)
            weights = row[used] / self.sizes[used]
            weights /= weights[0]
            factors = [f"{number(abs(w))} " * (number(abs(w)) != "1") for w in weights]
            terms = [
                f"{'+' if weight > 0 else '−'} {factor}{names[at]}"
                for weight, factor, at in zip(weights, factors, used, strict=True)
            ]
            texts.append(f"{' '.join(terms)[2:]} = {number(weights @ start[used, 0])}")
        return texts

    def _scaled(self, u: Array, p: Array) -> tuple[Array, Array]:
        rates, slopes = self.long_run.rates((u * self.sizes).T, p)
        return rates / self.sizes, slopes * self.sizes / self.sizes[:, None]


def distinct(points: Array) -> Array:
    """One of each group of points that differ only by round-off, the first found."""
    kept = []
    while len(points):
        kept.append(points[0])
        points = points[(np.abs(points - points[0]) > 1e-5 * np.abs(points[0]) + 1e-9).any(axis=1)]
    return np.reshape(kept, (-1, points.shape[1]))


def typical_sizes(long_run: LongRun, batch: Batch) -> Array:
    """The greatest that each state is during the model's own times."""
    model, start = long_run.model, long_run.initial(batch)
    if np.isnan(start).any():
        model._evaluate(batch).require_any(batch)
    values, failures = model._solve(model._solver, batch)
    values[..., list(failures)] = 0
    return np.fmax(np.abs(values[: len(start)]).max(axis=(1, 2)), np.nanmax(np.abs(start), axis=1))
