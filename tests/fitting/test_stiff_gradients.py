"""Gradients through implicit steps, against exact derivatives."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet

import uqlab as uq

T = np.array([1e-3, 0.4, 1.5, 3, 8])


def gradient_of(equations, initial, parameters, times=T, **options):
    """Of the log-likelihood -Σ x² / 2, with the parameters' values."""
    parameters = {name: uq.Parameter(value) for name, value in parameters.items()}
    model = uq.ODEModel(equations, initial, parameters, times, start=0, **options)
    data = {"time": times, "y": 0.0 * times}
    target = uq.Problem(model, data, observe={"y": uq.noise.Normal("x", 1)}).target()
    gradient = target.log_likelihood_gradient(target.start)
    assert target.density.gradient.differenced == 0
    return gradient, target.start


def exact(predict, point):
    """By complex steps."""
    steps = point + 1e-30j * np.eye(len(point))
    return np.array([-(predict(*step) ** 2).sum().imag / 2e-30 for step in steps])


@pytest.mark.parametrize("stiff", [None, True])
def test_a_linear_system_against_the_matrix_exponential(stiff):
    equations = {"z": "b*x - a*z", "x": "a*z - b*x - c*x"}
    parameters = {"a": 2e5, "b": 7e4, "c": 0.3, "dose": 2}
    gradient, point = gradient_of(equations, {"z": "dose", "x": 0}, parameters, stiff=stiff)
    by_rate = np.array([[[-1, 0], [1, 0]], [[0, 1], [0, -1]], [[0, 0], [0, -1]]], float)
    matrix = np.tensordot(point[:3], by_rate, 1)
    expected = np.zeros(4)
    for t in T:
        share = expm(t * matrix)[1, 0]
        changes = [2 * expm_frechet(t * matrix, t * rate)[1][1, 0] for rate in by_rate]
        expected -= 2 * share * np.array([*changes, share])
    assert gradient == approx(expected, rel=1e-7)


def test_robertsons_reactions_against_their_sensitivity_equations():
    times = np.array([0.01, 1, 100, 1e4])
    gradient, rates = gradient_of(
        {"u": "c*x*w - a*u", "x": "a*u - b*x^2 - c*x*w", "w": "b*x^2"},
        {"u": 1, "x": 0, "w": 0},
        {"a": 0.04, "b": 3e7, "c": 1e4},
        times,
    )
    stoichiometry = np.array([[-1, 0, 1], [1, -1, -1], [0, 1, 0]]) * rates

    def rhs(_, values):
        u, x, w = values[:3]
        fluxes = np.array([u, x * x, x * w])
        jacobian = stoichiometry @ [[1, 0, 0], [0, 2 * x, 0], [0, w, x]]
        by_log_rates = jacobian @ values[3:].reshape(3, 3) + stoichiometry * fluxes
        return np.append(stoichiometry @ fluxes, by_log_rates)

    peer = solve_ivp(rhs, (0, 1e4), np.eye(12)[0], "LSODA", times, rtol=1e-11, atol=1e-18).y
    assert gradient * rates == approx(-peer[6:9] @ peer[1], rel=1e-7, abs=0)


@pytest.mark.parametrize("rate", [1e5, 1e9])
def test_a_switch_on_a_fast_state_that_follows_a_slow_one(rate):
    equations = {"z": "-k*z", "fast": f"{rate}*(z - fast)", "x": "1 if fast < level else 0"}
    initial = {"z": 1, "fast": 1, "x": 0}
    gradient, point = gradient_of(equations, initial, {"k": 0.5, "level": 0.6})

    def predict(k, level):
        return T[2:] + np.log(level * (1 - k / rate)) / k

    assert gradient == approx(exact(predict, point), rel=3e-5)


@pytest.mark.parametrize("stiff", [None, True])
def test_states_at_rest_or_empty_that_a_parameter_would_move(stiff):
    equations = {"z": "feed - 2*z", "x": "z + k*(1 - x)"}
    parameters = {"feed": 0, "k": 1, "first": 1}
    gradient, point = gradient_of(equations, {"z": 0, "x": "first"}, parameters, stiff=stiff)

    def predict(feed, _, first):
        return 1 + (first - 1) * np.exp(-T) + feed * (1 - np.exp(-T)) ** 2 / 2

    assert gradient == approx(exact(predict, point), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("fast", "first"), [("60*(a - z)", "a"), ("-60*z", 0)], ids=["at rest", "empty"]
)
def test_a_fast_state_that_does_not_hold_explicit_steps_back(fast, first):
    times = np.array([1.0, 400])
    equations = {"z": fast, "x": "z + b*cos(t)"}
    gradient, point = gradient_of(
        equations, {"z": first, "x": 0}, {"a": 1, "b": 2}, times, stiff=False, rtol=1e-9
    )
    expected = exact(lambda a, b: a * bool(first) * times + b * np.sin(times), point)
    assert gradient == approx(expected, rel=1e-5)
