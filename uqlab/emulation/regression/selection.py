"""From a table of runs to a validated surrogate."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from uqlab.core.numbers import Array
from uqlab.emulation.regression.block_fit import Settings, fit_block
from uqlab.emulation.regression.error_field import ErrorField
from uqlab.emulation.regression.families import FAMILIES, Rows
from uqlab.emulation.regression.inputs import candidate_scales
from uqlab.emulation.regression.outputs import is_constant
from uqlab.emulation.regression.surrogate import Surrogate
from uqlab.emulation.regression.validation import CrossValidation

MIN_RUNS = 5
MAX_WORK = 6000  # runs times blocks


def fit_surrogate(
    points: Array,
    y: Array,
    rng: np.random.Generator,
    labels: Sequence[object] | None = None,
    noisy: bool = False,
    family: str | None = None,
    rescale: bool = True,
    shared: bool = False,
) -> Surrogate:
    """Fit a sparse chaos and a Gaussian process, and keep the better by cross-validation.

    `points` (n, p) are best the parameters' own values. `y` (n, m) may have cells that are not
    finite. `rng` deals the runs into folds. Columns with the same label, such as the times of one
    output, share their scales and principal components; without `labels` all do. Unless the
    simulator is `noisy`, or its replicates differ, all scatter counts as the surrogate's error.
    `family` may be "chaos" or "gaussian process", to fit only that. With `rescale=False` the inputs
    and outputs stay on the scales given, and columns weigh as their variances do. With `shared`,
    one regression serves all the principal components of an output, which is quicker.

    The scales, the principal components and the kernel's form are chosen once, on all the runs.
    """
    points = np.array(points, dtype=float)
    y = np.where(np.isfinite(y), y, np.nan)
    _check(points, y, labels, family)
    sites = _sites(points)
    sites = rng.permutation(sites.max() + 1)[sites]
    usable = _count_sites(sites, np.isfinite(y)) >= MIN_RUNS
    if not usable.any():
        raise ValueError(
            f"An emulator needs at least {MIN_RUNS} successful runs at different parameter values,"
            f" but there are {_count_sites(sites, np.isfinite(y)).max(initial=0)}. Make more runs."
        )
    y[:, ~usable] = np.nan
    varies = usable.copy()
    varies[usable] = ~is_constant(y[:, usable])
    constants = np.where(varies, 0.0, np.fmax.reduce(y, axis=0))
    noisy = bool(noisy) or _replicates_differ(y[:, varies], sites)
    groups = _column_groups(varies, labels, len(y))
    settings = Settings(noisy, family, rescale, *_effort(len(y), groups, shared))
    successful = points[np.isfinite(y).any(axis=1)]
    candidates = candidate_scales(successful)
    if not rescale:
        candidates = [scales for scales in candidates if not scales.kinds.any()]

    left_out = np.zeros((3, *y.shape))
    left_out[0] = constants
    residuals = np.zeros_like(y)
    fits = []
    for columns in groups:
        rows, copies = _training_rows(y[:, columns], sites, noisy)
        table = y[np.ix_(rows, columns)]
        # Threads only slow matrices of this size, and make results depend on the machine.
        with threadpool_limits(1):
            fit = fit_block(points[rows], table, sites[rows], columns, candidates, settings)
        fits.append(fit)
        left_out[:, :, columns] = np.array(fit.left_out)[:, copies]
        residuals[np.ix_(rows, columns)] = fit.residuals
    left_out[:, np.isnan(y)] = np.nan
    validation = CrossValidation(y, *left_out)
    size = max((fit.degrees_of_freedom for fit in fits), default=0)
    important = [fit.terms for fit in fits]
    field = ErrorField.fitted(candidates[0], successful, important, size, residuals)
    return Surrogate(points, noisy, constants, tuple(fit.block for fit in fits), field, validation)


def _check(points: Array, y: Array, labels: Sequence[object] | None, family: str | None) -> None:
    if points.ndim != 2 or y.ndim != 2 or len(points) != len(y) or not len(y):
        raise ValueError(
            f"Points and outputs need one row for each run, not shapes {points.shape}, {y.shape}."
        )
    if not np.isfinite(points).all():
        raise ValueError("Some runs have parameter values that are not finite. Leave them out.")
    if labels is not None and len(labels) != y.shape[1]:
        raise ValueError(f"There are {len(labels)} labels for {y.shape[1]} columns of outputs.")
    if family is not None and family not in FAMILIES:
        raise ValueError(f"The family must be {' or '.join(map(repr, FAMILIES))}, not {family!r}.")


def _sites(points: Array) -> Rows:
    """A number for each distinct point. Points that agree to about seven digits are the same."""
    span = np.ptp(points, axis=0)
    mantissas, exponents = np.frexp(points)
    shares = (points - points.min(axis=0)) / np.where(span > 0, span, 1)
    keys = np.hstack([shares.round(6), mantissas.round(6), exponents])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _count_sites(sites: Rows, known: NDArray[np.bool_]) -> NDArray[np.intp]:
    """For each column, the number of distinct points at which it is known."""
    seen = np.zeros((sites.max() + 1, known.shape[1]), dtype=bool)
    np.logical_or.at(seen, sites, known)
    return seen.sum(axis=0)


def _replicates_differ(y: Array, sites: Rows) -> bool:
    """Whether runs at one point differ by more than the digits kept in a file could explain."""
    order = np.argsort(sites, kind="stable")
    differences = np.diff(y[order], axis=0)[np.diff(sites[order]) == 0]
    return bool((np.abs(differences) > 1e-5 * np.nanmax(np.abs(y), axis=0)).any())


def _column_groups(
    varies: NDArray[np.bool_], labels: Sequence[object] | None, n: int
) -> list[Rows]:
    """The columns of each block. Where the labels are too many, they all share one."""
    columns: dict[object, list[int]] = {}
    for column in np.flatnonzero(varies).tolist():
        columns.setdefault(None if labels is None else labels[column], []).append(column)
    groups = [np.array(group) for group in columns.values()]
    if len(groups) > np.clip(MAX_WORK // n, 4, 40):
        return [np.flatnonzero(varies)]
    return groups


def _effort(n: int, groups: list[Rows], shared: bool) -> tuple[int, tuple[int, ...], int]:
    """The folds, splits and tuned runs of `Settings`, which shrink as the regressions multiply."""
    if shared:
        return 5, (), 350
    splits: tuple[int, ...] = (1, 3, 8, 20)
    if sum(len(group) > 3 for group in groups) > (3 if n <= 400 else 1):
        splits = (3, 12)
    if sum(1 + np.searchsorted(splits, len(group)) for group in groups) <= 2:
        return (10 if n <= 400 else 5), splits, 600
    return (10 if n <= 60 else 5), splits, (500 if len(groups) == 1 else 350)


def _training_rows(y: Array, sites: Rows, noisy: bool) -> tuple[Rows, Rows]:
    """The rows to fit, in random order, and for every row the position of one that stands for it.

    Of the copies of a run without noise, only the most complete is fitted.
    """
    known = np.isfinite(y).sum(axis=1)
    order = np.lexsort((-known, sites))
    rows = order[known[order] > 0]
    if noisy:
        copies = np.zeros(len(y), dtype=np.intp)
        copies[rows] = np.arange(len(rows))
        return rows, copies
    distinct, first = np.unique(sites[rows], return_index=True)
    return rows[first], np.minimum(np.searchsorted(distinct, sites), len(first) - 1)
