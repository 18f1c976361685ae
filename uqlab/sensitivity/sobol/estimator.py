"""Estimators of Sobol indices, for all outputs at once.

With f_A and f_B the centred outputs of the two base samples, f_i that of A with input i from B,
g_i that of B with input i from A, and V the variance of f_A and f_B together:

    S1_i = mean(f_B (f_i - f_A)) / V         Saltelli et al. (2010, Comput. Phys. Commun. 181:259)
    ST_i = mean((f_i - f_A)²) / 2V           Jansen (1999, Comput. Phys. Commun. 117:35)
    S2_ij = mean(g_i f_j - f_A f_B) / V - S1_i - S1_j       Saltelli (2002, the same, 145:280)

Each is a ratio of two means, so the delta method gives its standard error in one pass. SALib has
the same estimators, with errors by bootstrap; benchmarks/sobol_speed.py compares the two.

`runs` are matrices as (cell, row): f_A, f_B, each f_i, and for the second order each g_i.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from uqlab.core.numbers import Array, trapezoid_weights
from uqlab.core.threads import thread_map
from uqlab.sensitivity.checks.few_runs import carried_by_few
from uqlab.sensitivity.ratios import centred, ratio_of_means


def estimate(
    runs: Sequence[Array], factors: int, precision: float, blocks: int = 0
) -> tuple[Array, np.ndarray]:
    """Indices as (estimate or standard error, cell, index): each S1, each ST, and any pair's S2.

    A cell whose relative spread is below `precision` gets NaN. The second array says of each cell
    whether a few runs carry its variance. `blocks` is that of `ratio_of_means`.
    """

    def of_cell(cell: int) -> tuple[Array, bool]:
        _, partial_terms, variance_terms = _terms(runs, cell, factors, precision)
        total_terms = partial_terms[factors : 2 * factors]
        variance = variance_terms.mean()
        heavy_tailed = (
            carried_by_few(variance_terms[None], variance)
            or carried_by_few(total_terms, variance)
            or (not variance and bool(total_terms.any()))
        )
        return ratio_of_means(partial_terms, variance_terms, blocks), heavy_tailed

    indices, heavy_tailed = zip(*thread_map(of_cell, range(len(runs[0]))), strict=True)
    return np.stack(indices, axis=1), np.array(heavy_tailed)


def point_estimates(
    runs: Sequence[Array], factors: int, precision: float, cells: pd.DataFrame
) -> Array:
    """As (cell, index): those of `estimate`, and then the `generalised_indices`."""
    indices = [
        ratio_of_means(*_terms(runs, cell, factors, precision)[1:])[0] for cell in cells.index
    ]
    return np.hstack([indices, generalised_indices(runs, factors, precision, cells)[0]])


def total_indices(runs: Sequence[Array], factors: int, precision: float) -> Array:
    """As `estimate`, for each ST alone and with no check."""

    def of_cell(cell: int) -> Array:
        _, partial_terms, variance_terms = _terms(runs[: factors + 2], cell, factors, precision)
        return ratio_of_means(partial_terms[factors:], variance_terms)

    return np.stack(list(thread_map(of_cell, range(len(runs[0])))), axis=1)


def generalised_indices(
    runs: Sequence[Array], factors: int, precision: float, cells: pd.DataFrame, blocks: int = 0
) -> Array:
    """Each S1 and ST of a whole course over time, repeated in all its cells; NaN without one.

    The partial variances and the variance are each integrated over time by the trapezoid rule
    (Lamboni, Monod and Makowski 2011, Reliab. Eng. Syst. Saf. 96:450).
    """
    runs = runs[: factors + 2]
    timed = cells.dropna(subset="time")
    series = timed.groupby([*timed.drop(columns="time")], dropna=False)["time"]
    courses = [times.drop_duplicates().sort_values() for _, times in series if times.nunique() > 1]

    def of_course(times: pd.Series) -> Array:
        largest = np.abs(runs[0][times.index]).max() or 1
        partial_sums = np.zeros((2 * factors, runs[0].shape[1]))
        variance_sums = np.zeros(runs[0].shape[1])
        for cell, weight in zip(times.index, trapezoid_weights(times.to_numpy()), strict=True):
            size, partial_terms, variance_terms = _terms(runs, cell, factors, precision)
            if variance_terms.any():
                weight *= (size / largest) ** 2
                partial_terms *= weight
                partial_sums += partial_terms
                variance_sums += weight * variance_terms
        return ratio_of_means(partial_sums, variance_sums, blocks)

    indices = np.full((2, len(cells), 2 * factors), np.nan)
    for times, of_all_times in zip(courses, thread_map(of_course, courses), strict=True):
        indices[:, times.index] = of_all_times[:, None]
    return indices


def _terms(
    runs: Sequence[Array], cell: int, factors: int, precision: float
) -> tuple[float, Array, Array]:
    """A cell's size, and what each row adds to the partial variances and to the variance."""
    size, values = centred(runs, cell, precision)
    base = values[:2]
    f_a, f_b = base
    f_mixed = values[2 : 2 + factors]
    change = f_mixed - f_a
    first_order = f_b * change
    terms = [first_order, change**2 / 2]
    for i, g_i in enumerate(values[2 + factors :]):
        terms.append(g_i * f_mixed[i + 1 :] - (f_a * f_b + first_order[i]) - first_order[i + 1 :])
    return size, np.vstack(terms), ((base - base.mean()) ** 2).mean(axis=0)
