"""The sparse factors, against dense solutions and SciPy's SuperLU."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu

from uqlab.native.compiling import entry_point
from uqlab.native.simd import LaneArray, aligned
from uqlab.solvers import sparse_lu
from uqlab.solvers.rosenbrock import HARMLESS_GROWTH
from uqlab.solvers.sparse_lu import Factors, new_factors
from uqlab.solvers.sparsity import pattern_of

SEEDS = st.integers(0, 2**32)


@entry_point
def _solve_both_ways(lu: Factors, entries: LaneArray, sides: LaneArray) -> None:
    sparse_lu.factorise(lu, entries)
    sparse_lu.solve(lu, sides[0])
    sparse_lu.solve_transposed(lu, sides[1])
    sparse_lu.solution_error(lu, entries, sides[0], sides[2])


def solve(jacobians, shift, b):
    """The solution, the transposed one and the first's error as (lane, state), and the factors."""
    lanes, states, _ = jacobians.shape
    indices = np.argwhere(jacobians.any(axis=0))[::-1]
    lu = new_factors(pattern_of(indices, states), lanes)
    lu.shift[:] = shift
    entries = aligned(len(indices), lanes=lanes)
    entries[:] = jacobians[:, *indices.T].T
    sides = aligned(3, states, lanes=lanes)
    sides[:] = b[:, None]
    _solve_both_ways(lu, entries, sides)
    return *sides.transpose(0, 2, 1), lu


def random_entries(rng, lanes, states, density):
    return rng.normal(size=(lanes, states, states)) * (rng.random((states, states)) < density)


def flows(rng, lanes, states, density):
    """Between compartments, at rates of all sizes. They conserve the total."""
    rates = abs(random_entries(rng, lanes, states, density) * (1 - np.eye(states))) ** 4
    return rates - rates.sum(axis=1)[:, None] * np.eye(states)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(SEEDS, st.integers(1, 40), st.floats(0, 1), st.floats(-4, 4))
def test_flows_are_solved_as_superlu_does_at_any_step_size(seed, states, density, exponent):
    rng = np.random.default_rng(seed)
    jacobians = flows(rng, 4, states, density**2)
    b = rng.random(states)
    x, transposed, _, lu = solve(jacobians, 10**exponent, b)
    for lane, jacobian in enumerate(jacobians):
        peer = splu(sparse.csc_array(10**exponent * np.eye(states) - jacobian))
        np.testing.assert_allclose(x[lane], peer.solve(b), rtol=1e-8)
        np.testing.assert_allclose(transposed[lane], peer.solve(b, "T"), rtol=1e-8)
    assert (lu.growth <= 1).all()


@settings(max_examples=200, deadline=None, derandomize=True)
@given(SEEDS, st.integers(2, 15), st.floats(0, 0.6), st.floats(-13, 0))
def test_a_matrix_that_needs_swaps_is_solved_or_shows_its_error(seed, states, density, exponent):
    """It is a well-conditioned one with its rows shuffled, so that its diagonal has gaps."""
    rng = np.random.default_rng(seed)
    jacobian = random_entries(rng, 1, states, density)[0] + 10 * np.eye(states)
    jacobian = rng.permutation(jacobian)
    b = rng.normal(size=states)
    (x,), _, (estimate,), lu = solve(jacobian[None], 10**exponent, b)
    exact = np.linalg.solve(10**exponent * np.eye(states) - jacobian, b)
    error = abs(x - exact).max()
    seen = abs(estimate).max() if lu.growth[0] > HARMLESS_GROWTH else 0
    assert error < 1e-10 * abs(exact).max() or not seen < error / 100


def test_a_lane_has_the_same_bits_in_any_block():
    rng = np.random.default_rng(1)
    jacobians = random_entries(rng, 32, 30, 0.15) * (rng.random((32, 30, 30)) < 0.7)
    jacobians[5] *= 1e200
    b = rng.normal(size=30)
    together = solve(jacobians, 0.3, b)
    indices = np.argwhere(jacobians.any(axis=0))[::-1]
    for lane in (0, 6, 31):
        lu = new_factors(together[3].pattern, 1)
        lu.shift[:] = 0.3
        sides = np.tile(b[:, None], (3, 1, 1))
        _solve_both_ways(lu, jacobians[lane, *indices.T][:, None].copy(), sides)
        assert sides[..., 0].tolist() == [part[lane].tolist() for part in together[:3]]


def test_states_without_inflow_stay_exactly_zero_and_units_do_not_matter():
    rng = np.random.default_rng(2)
    jacobians = random_entries(rng, 1, 20, 0.4)
    empty = rng.random(20) < 0.4
    jacobians[0][np.ix_(empty, ~empty)] = 0
    b = rng.normal(size=20) * ~empty
    x = solve(jacobians, 1e-3, b)[0][0]
    assert ((x == 0) == empty).all()
    units = 2.0 ** rng.integers(-200, 200, 20)
    assert (solve(jacobians * units[:, None] / units, 1e-3, b * units)[0][0] == x * units).all()


def test_a_pivot_that_round_off_has_taken_stays_positive():
    exchange = np.array([[[-1.0, 2.0], [1.0, -2.0]]])
    x, _, _, lu = solve(exchange, 1e-30, np.array([1.0, -1.0]))
    assert (lu.inverse_pivots > 0).all()
    assert -exchange[0] @ x[0] == pytest.approx([1, -1])


@pytest.mark.parametrize("shape", ["arrow", "grid", "full"])
def test_the_factors_are_about_as_sparse_as_superlus(shape):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(20, 20))
    matrix = np.ones((400, 400))
    if shape == "arrow":
        matrix[1:, 1:] = 0
    elif shape == "grid":
        matrix = sparse.kronsum(line, line).toarray()
    matrix += 400 * np.eye(400)
    peer = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    size = pattern_of(np.argwhere(matrix), 400).size
    assert np.count_nonzero(matrix) <= size <= 1.1 * (peer.L.nnz + peer.U.nnz - 400)
