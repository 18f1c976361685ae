"""Sobol indices with next to no sampling error, for a model that is smooth and quick.

A Legendre chaos g is fitted to the runs in the unit cube. Its indices follow exactly from its
coefficients (Sudret 2008, Reliability Engineering & System Safety 93:964), so it can serve as a
control variate: S = Ŝ(f) - Ŝ(g) + S(g), where both estimates are made on the same rows.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from uqlab.core.numbers import Array
from uqlab.emulation.regression.chaos import Chaos, ChaosSearch
from uqlab.emulation.regression.polynomials import Polynomials
from uqlab.execution.designs import sobol_sequence
from uqlab.sensitivity.design_runs import DesignRuns
from uqlab.sensitivity.factors import Factors
from uqlab.sensitivity.sobol.estimator import estimate

MAX_CELLS = 4  # as each takes a second
FITTED_ROWS = 512
ROWS_AT_ONCE = 1024


def reduce_sampling_error(
    indices: Array, floor: Array, runs: DesignRuns, factors: Factors, seed: int, blocks: int
) -> bool:
    """Improve the `indices` of `estimate` in place, and say whether any changed.

    A cell is left alone if its standard errors are small beside `floor`, the error that more rows
    could not remove, or if the control variate does not halve them.
    """
    errors = indices[1]
    if len(errors) > MAX_CELLS or runs.model.stochastic or not runs.kept.all():
        return False
    names = factors.inputs.names
    members = np.array([np.isin(names, group) for group in factors.members.values()])
    precision = runs.model.capabilities.precision
    changed = False
    for cell in np.flatnonzero(errors.max(axis=1) > floor[:, : errors.shape[1]].max(axis=1) / 2):
        unit = sobol_sequence(2 * len(names), len(runs.kept), seed)
        values = [batch[cell : cell + 1] for batch in runs.values]
        controlled = _controlled_indices(values, unit, members, precision, blocks)
        if controlled[1].max() < errors[cell].max() / 2:
            indices[:, cell] = controlled
            changed = True
    return changed


def _controlled_indices(
    runs: Sequence[Array], unit: Array, members: np.ndarray, precision: float, blocks: int
) -> Array:
    """The indices of one cell and their standard errors, in the order of `estimate`.

    `runs` are that cell's, `unit` holds the coordinates of A and then of B as rows, and `members`
    says which coordinates (columns) belong to each factor (rows). The errors are from the scatter
    of as many `blocks` of rows.
    """
    a, b = np.split(2 * unit.T - 1, 2, axis=1)
    y = runs[0][:, :FITTED_ROWS].T / np.abs(runs[0]).max()
    search = ChaosSearch(a[:FITTED_ROWS], Polynomials.legendre(a.shape[1]))
    chaos, _ = search.fit(y - y.mean(), np.arange(len(y)))
    mixtures = [(a, b, False), (a, b, True), *((a, b, mask) for mask in members)]
    mixtures += [(b, a, mask) for mask in members][: len(runs) - len(mixtures)]
    control = [_values(chaos, np.where(mask, donor, base)) for base, donor, mask in mixtures]

    def difference(rows: slice) -> Array:
        of_model, of_control = (
            estimate([values[:, rows] for values in sample], len(members), precision)[0][0, 0]
            for sample in (runs, control)
        )
        return of_model - of_control

    size = len(a) // blocks
    scatter = np.std(
        [difference(slice(k * size, (k + 1) * size)) for k in range(blocks)], 0, ddof=1
    )
    indices = difference(slice(None)) + _exact_indices(chaos, members)[: len(scatter)]
    return np.array([indices, scatter / np.sqrt(blocks)])


def _values(chaos: Chaos, z: Array) -> Array:
    parts = [
        chaos.mean(z[start : start + ROWS_AT_ONCE]) for start in range(0, len(z), ROWS_AT_ONCE)
    ]
    return np.vstack(parts).T


def _exact_indices(chaos: Chaos, members: np.ndarray) -> Array:
    """Each S1, each ST and each S2: sums of squared coefficients over the terms concerned."""
    involved = members @ (chaos.terms[1:] > 0).T
    order = involved.sum(axis=0)
    pairs = [one & other & (order == 2) for one, other in combinations(involved, 2)]
    squares = chaos.coefficients[1:, 0] ** 2
    return np.vstack([involved & (order == 1), involved, *pairs]) @ (squares / squares.sum())
