import numpy as np
import pytest

from uqlab.core.order_statistics import FEWEST_TO_SELECT, STRIDE, order_statistics
from uqlab.core.summaries import summarise

N = FEWEST_TO_SELECT + 1001


def rows_of_every_kind():
    rng = np.random.default_rng(1)
    normal = rng.normal(size=N)
    return np.array(
        [
            normal,
            np.sort(normal),
            np.exp(20 * normal),
            np.round(normal),
            np.zeros(N),
            np.where(np.arange(N) % STRIDE == 0, normal + 100, normal),  # misleads the sample
            np.where(normal > 1.5, np.nan, normal),
            np.where(abs(normal) > 2, np.inf * normal, normal),
        ]
    )


@pytest.mark.parametrize("first", [0, 17, N // 40, N // 2, N - 900, N - 61])
def test_they_are_those_of_a_full_sort(first):
    rows = rows_of_every_kind()
    ranks = np.array([[first, first + 1, first + 60], [N // 3, N // 3, N // 3 + 1]])
    np.testing.assert_array_equal(order_statistics(rows, ranks), np.sort(rows)[:, ranks])


def test_a_summary_of_many_draws_is_numpys():
    rows = rows_of_every_kind()[:6]
    summary = summarise(rows, 0.9)
    expected = np.quantile(rows, [0.5, 0.05, 0.95], axis=1)
    for column, values in zip(("median", "lower", "upper"), expected, strict=True):
        np.testing.assert_allclose(summary[column], values, rtol=1e-9)
    np.testing.assert_allclose(summary["sd"], rows.std(axis=1, ddof=1), rtol=1e-10)
