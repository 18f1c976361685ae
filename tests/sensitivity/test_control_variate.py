"""Sobol indices of an emulator, against the closed form."""

import numpy as np
import pytest

import uqlab as uq

UNIFORM = uq.Parameter(0, bounds=(-1, 1))
# The variances of a, of b², of a c and of a b c.
A, B, AC, ABC = np.array([1 / 3, 4 / 45, 1 / 9, 1 / 27]) / (1 / 3 + 4 / 45 + 1 / 9 + 1 / 27)


@pytest.fixture(scope="module")
def emulator():
    def polynomial(p):
        return p["a"] + p["b"] ** 2 + p["a"] * p["c"] * (1 + p["b"])

    model = uq.FunctionModel(polynomial, dict.fromkeys("abc", UNIFORM), vectorized=True)
    return uq.emulate(model, 60, seed=1)


def test_no_sampling_error_is_left_in_any_order(emulator):
    indices = uq.sobol(emulator, 4096, second_order=True, seed=1)
    table = indices.table().set_index("parameter").loc[list("abc")]
    np.testing.assert_allclose(table["S1"], [A, B, 0], atol=1e-9)
    np.testing.assert_allclose(table["ST"], [A + AC + ABC, B + ABC, AC + ABC], atol=1e-9)
    np.testing.assert_allclose(indices.dataset["S2"].values.ravel()[:3], [0, AC, 0], atol=1e-9)


def test_groups(emulator):
    indices = uq.sobol(emulator, 4096, groups={"ends": ["a", "c"]}, seed=1)
    table = indices.table().set_index("parameter").loc[["ends", "b"]]
    np.testing.assert_allclose(table["S1"], [A + AC, B], atol=1e-9)
    np.testing.assert_allclose(table["ST"], [1 - B, B + ABC], atol=1e-9)


@pytest.mark.slow
def test_ishigami_from_200_runs():
    def ishigami(p):
        return np.sin(p["a"]) * (1 + 0.1 * p["c"] ** 4) + 7 * np.sin(p["b"]) ** 2

    angle = uq.Parameter(0, bounds=(-np.pi, np.pi))
    model = uq.FunctionModel(ishigami, dict.fromkeys("abc", angle), vectorized=True)
    table = uq.sobol(uq.emulate(model, 200, seed=1), seed=1).table().set_index("parameter")
    parts = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22_500])
    a, b, ac = parts / parts.sum()
    np.testing.assert_allclose(table.loc[list("abc"), "ST"], [a + ac, b, ac], atol=1e-6)
