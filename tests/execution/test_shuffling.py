import numpy as np
import pytest

from uqlab.execution import designs
from uqlab.execution.shuffling import LEFT_TO_NUMPY, shuffle


@pytest.mark.parametrize("n", [0, 1, LEFT_TO_NUMPY + 1, 2**14, 2**14 + 1, 2**14 + 2, 100_003])
@pytest.mark.parametrize("earlier", [0, 1])
def test_it_is_numpys_shuffle_and_leaves_the_generator_as_that_does(n, earlier):
    def draws(mix):
        rng = np.random.default_rng(n)
        rng.integers(9, size=earlier, dtype=np.int32)
        values = np.arange(n, dtype=float)
        for _ in range(3):
            mix(values, rng)
        return np.concatenate([values, rng.integers(2**30, size=3, dtype=np.int32), rng.random(3)])

    assert np.array_equal(draws(shuffle), draws(lambda values, rng: rng.shuffle(values)))


def test_a_hypercube_is_the_same_by_either_shuffle(monkeypatch):
    def points():
        blocks = designs.design_blocks("lhs", 2, 50_001, 3, 20_000)
        return np.hstack([designs.latin_hypercube(2, 20_000, 3), *blocks])

    by_numpy = points()
    monkeypatch.setattr(designs, "MANY_POINTS", 0)
    assert np.array_equal(points(), by_numpy)
