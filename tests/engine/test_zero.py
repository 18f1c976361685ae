"""States that start at zero or come down to it, by each of the three methods."""

import numpy as np
import pytest
from scipy.optimize import brentq

import uqlab as uq

# The root keeps equations from the Taylor method.
METHODS = {"taylor": ("", None), "dormand-prince": ("*sqrt(1 + 0*t)", None), "implicit": ("", True)}
each_method = pytest.mark.parametrize(("factor", "stiff"), METHODS.values(), ids=list(METHODS))


@each_method
@pytest.mark.parametrize("late", [False, True], ids=["inflow", "dose"])
def test_an_empty_state_is_exact_whatever_the_units_of_the_others(factor, stiff, late):
    t, sizes = np.linspace(0, 20, 21), 10.0 ** np.arange(-18, 7, 3)
    equations = {"c": f"{'0' if late else 'a'}*sin(5*t) - c{factor}", "N": "-N/1000"}
    events = [uq.Event(at=[1], shift={"c": "a"})] * late
    model = uq.ODEModel(equations, {"c": 0, "N": 1e9}, {"a": 1}, t, events=events, stiff=stiff)
    forced = (np.sin(5 * t) - 5 * np.cos(5 * t) + 5 * np.exp(-t)) / 26
    exact = np.exp(1 - t) * (t >= 1) if late else forced
    found = model.simulate({"a": sizes})["c"].values
    assert np.abs(found / sizes[:, None] - exact).max() < 2e-5
    assert np.array_equal(found[-1], model.simulate({"a": sizes[-1]})["c"])


@each_method
def test_a_state_that_is_only_round_off_does_not_fail_the_run(factor, stiff):
    equations = {"x": f"-x{factor}", "gap": "0.1*x + 0.2*x - 0.3*x"}
    run = uq.ODEModel(equations, {"x": 1, "gap": 0}, {}, range(6), stiff=stiff).simulate()
    assert np.allclose(run["x"], np.exp(-np.arange(6)), rtol=1e-7)
    assert np.abs(run["gap"]).max() < 1e-15


@each_method
@pytest.mark.parametrize(("power", "half"), [(1, 1e-8), (2, 1e-4), (4, 1e-2)])
def test_a_saturated_loss_stops_at_zero(factor, stiff, power, half):
    starts, parameters = np.linspace(5, 15, 50), {"K": half, "x0": 10}
    loss = {"x": f"-x^{power}/(K^{power} + x^{power}){factor}".replace("^1", "")}
    model = uq.ODEModel(loss, {"x": "x0"}, parameters, [0, 20], stiff=stiff)
    found = model.simulate({"x0": starts})["x"].values[:, -1]

    def time_to(x, start):
        return start - x + half**power * (x ** (1 - power) - start ** (1 - power)) / (power - 1)

    exact = [
        brentq(lambda x, x0=x0: time_to(x, x0) - 20, 1e-12, 1, xtol=1e-16) if power > 1 else 0
        for x0 in starts
    ]
    assert np.allclose(found, exact, rtol=1e-5, atol=1e-15)


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-4, 1e-5])
def test_a_loose_first_step_does_not_take_an_empty_state_below_zero(rtol):
    """Robertson's reactions blow up from there."""
    equations = {"a": "k3*b*c - k1*a", "b": "k1*a - k3*b*c - k2*b*b", "c": "k2*b*b"}
    ranges = {"k1": (0.02, 0.06), "k2": (1e7, 5e7), "k3": (5e3, 2e4)}
    draws = np.random.default_rng(1).uniform(*np.transpose([*ranges.values()]), (8192, 3))
    times, initial = [0, 1, 1e2, 1e4, 1e5], {"a": 1, "b": 0, "c": 0}
    model = uq.ODEModel(equations, initial, dict.fromkeys(ranges, 1), times, rtol=rtol)
    assert (model.simulate(dict(zip(ranges, draws.T, strict=True)))["b"] >= 0).all()
