"""Steady states by the implicit method must be those that the states go to."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import uqlab as uq
from uqlab.models.long_run import LongRun
from uqlab.models.settling import SteadyStates


def settle(equations, initial, monkeypatch=None, **columns):
    """With `monkeypatch`, the ladder alone must find them."""
    model = uq.ODEModel(equations, initial, dict.fromkeys(columns, 1), [0, 10], step_limit=3000)
    if monkeypatch:
        monkeypatch.delattr(LongRun, "settle")
    return SteadyStates(LongRun(model, "This")).of_rows(np.array([*columns.values()], float))


def test_each_run_stays_in_its_basin(monkeypatch):
    starts = [0.01, 1.999, 2.001, 1.999, 50]
    steady = settle({"x": "-(x - 1)*(x - 2)*(x - 3)"}, {"x": "a"}, monkeypatch, a=starts)
    assert steady.states[0] == approx([1, 1, 3, 1, 3], rel=1e-9) and not steady.failures


def test_the_path_decides_among_a_continuum_of_equilibria(monkeypatch):
    equations = {"S": "-b*S*I", "I": "b*S*I - I"}
    steady = settle(equations, {"S": 0.99, "I": 0.01}, monkeypatch, b=[1.5, 3])
    exact = [brentq(lambda s, b=b: s - 0.99 * np.exp(b * (s - 1)), 0, 0.9) for b in (1.5, 3)]
    assert steady.states == approx(np.array([exact, [0, 0]]), rel=1e-6, abs=1e-12)


def test_a_slow_drift_and_a_late_switch_are_waited_for(monkeypatch):
    equations = {"x": "1e3*(z - x)", "z": "slow*(2 + (t > late) - z)"}
    steady = settle(equations, {"x": 1, "z": 1}, monkeypatch, slow=[1e-5, 1], late=[0, 1e5])
    assert steady.states == approx(3, rel=1e-7)


@pytest.mark.parametrize("start", [1, 1e-9])
def test_a_cycle_has_none_though_it_starts_by_an_equilibrium(start):
    growth = "(a - (x - 2)^2 - (y - 2)^2)"
    equations = {"x": f"{growth}*(x - 2) - (y - 2)", "y": f"{growth}*(y - 2) + (x - 2)"}
    steady = settle(equations, {"x": "2 + d", "y": 2}, a=[-1, 1, 1], d=[start] * 3)
    assert steady.states[:, 0] == approx(2) and np.isnan(steady.states[:, 1:]).all()
    assert list(steady.failures) == [1, 2] and "had not settled" in steady.failures[2]


@pytest.mark.parametrize("fast", [1e3, 1e6])
def test_a_drift_that_outlasts_the_patience_is_followed_or_fails(fast):
    equations = {"x": "slow*(3 - x)", "y": f"{fast}*(x - y)"}
    steady = settle(equations, {"x": 1, "y": 0}, slow=[1e-7, 1e-8, 1e-11])
    assert steady.states[:, :2] == approx(3, rel=1e-5)
    assert [*steady.failures] == [2] and "had not settled" in steady.failures[2]
