"""States that start at zero or come down to it, by each of the three methods."""

import numpy as np
import pytest
from scipy import stats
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


@each_method
@pytest.mark.parametrize("depth", [10, 35, 100, 650])
def test_regrowth_from_any_trough_that_a_float_can_hold(factor, stiff, depth):
    equations = {"x": f"{2 * depth}*(t - 1)*x{factor}", "N": "-N"}
    run = uq.ODEModel(equations, {"x": 1, "N": 1e9}, {}, [0, 2], stiff=stiff).simulate()
    assert run["x"].values[-1] == pytest.approx(1, rel=2e-5)


@each_method
def test_regrowth_through_a_latent_stage_after_a_treatment(factor, stiff):
    from scipy.linalg import expm

    equations = {"E": f"b*I - 30*E{factor}", "I": "30*E - 2*I"}
    model = uq.ODEModel(equations, {"E": 0, "I": 1}, {"b": 4}, [0, 200], stiff=stiff)
    treatment = uq.Intervention("treatment", set={"b": 0}, start=1, end=96)
    found = uq.compare_interventions(model, treatment, 2, seed=1).runs["I"].values[1, 0, -1]
    growing, falling = np.array([[-30, 4], [30, -2]]), np.array([[-30, 0], [30, -2]])
    exact = expm(104 * growing) @ expm(95 * falling) @ expm(growing)
    assert found == pytest.approx(exact[1, 1], rel=2e-5, abs=0)


@each_method
def test_growth_from_a_tiny_seed_in_an_empty_state(factor, stiff):
    equations = {"wild": "-wild/100", "mutant": f"1e-30*wild + mutant{factor}"}
    run = uq.ODEModel(equations, {"wild": 1, "mutant": 0}, {}, [0, 70], stiff=stiff).simulate()
    assert run["mutant"].values[-1] == pytest.approx(1e-30 * np.exp(70) / 1.01, rel=1e-5)


@each_method
def test_tiny_states_that_a_ratio_or_an_event_magnifies(factor, stiff):
    equations = {"a": f"-2*a{factor}", "b": "-2.01*b", "c": "-c"}
    model = uq.ODEModel(
        equations,
        dict.fromkeys("abc", 1),
        {},
        [0, 100],
        outputs={"share": "a/(a + b)"},
        events=[uq.Event(at=100, set={"c": "c*exp(100)"})],
        stiff=stiff,
    )
    end = model.simulate().isel(time=-1)
    assert [end["share"], end["c"]] == pytest.approx([1 / (1 + np.exp(-1)), 1], rel=1e-5)


@each_method
def test_a_chain_that_has_run_dry_takes_another_dose(factor, stiff):
    flows = [(f"x{at}", f"x{at + 1}" if at < 14 else None, f"x{at}{factor}") for at in range(15)]
    model = uq.CompartmentModel(
        flows,
        {f"x{at}": 0 for at in range(15)},
        {},
        [0, 410],
        events=[uq.Event(at=[0, 400], shift={"x0": 1})],
        outputs={"logarithm": "log(x14 + x0)"},
        stiff=stiff,
    )
    end = model.simulate().to_dataarray().values[:15, -1]
    assert end == pytest.approx(stats.poisson.pmf(range(15), 10), rel=1e-6)


@each_method
@pytest.mark.parametrize("rate", ["1410*(t - 1)", "9000*(t - 1)", "(-2000 if t < 1 else 2000)"])
def test_a_trough_that_no_float_can_hold_is_no_wrong_number(rate, factor, stiff):
    model = uq.ODEModel({"x": f"{rate}*x{factor}"}, {"x": 1}, {}, [0, 2], stiff=stiff)
    with pytest.raises(uq.SimulationError, match="grows back"):
        model.simulate()


def test_a_python_function_regrows_too():
    model = uq.ODEModel(lambda t, y: [400 * (t - 1) * y[0]], {"x": 1}, {}, [0, 2])
    assert model.simulate()["x"].values[-1] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("others", [0, 1e-3, 1e6])
def test_a_state_that_stays_at_zero_is_exact_and_takes_no_steps(others):
    equations = {
        "drug": "-drug/50",
        "bound": "1e5*(drug + s)*(1 - bound) - 1e4*bound",
        "s": "1 - s",
    }
    initial = {"drug": 0, "bound": 0, "s": others}
    run = uq.ODEModel(equations, initial, {}, [0, 900], stiff=True, step_limit=1500).simulate()
    assert run["drug"].values[-1] == 0 and run["bound"].values[-1] == pytest.approx(10 / 11)


@pytest.mark.parametrize("stiff", [False, True])
def test_a_state_that_sinks_into_the_round_off_of_its_terms_takes_few_steps(stiff):
    equations = {"x": "exp(-x) - 1 + (0.1*z + 0.2*z - 0.3*z)", "z": "cos(t)"}
    model = uq.ODEModel(equations, {"x": 1, "z": 2}, {}, [0, 10, 99], stiff=stiff, step_limit=4000)
    exact = np.log1p(np.expm1(1) * np.exp(-model.times))
    assert model.simulate()["x"].values == pytest.approx(exact, rel=1e-6, abs=1e-14)


@each_method
@pytest.mark.parametrize("end", [1.2, 2, 2.1])
def test_regrowth_is_seen_though_nothing_else_keeps_the_steps_short(factor, stiff, end):
    equations = {"x": f"(S - 1)*120*x{factor}", "S": 1}
    run = uq.ODEModel(equations, {"x": 1, "S": 0}, {}, [0, end], stiff=stiff).simulate()
    assert run["x"].values[-1] == pytest.approx(np.exp(60 * end * (end - 2)), rel=1e-5, abs=1e-18)


@pytest.mark.parametrize("stiff", [None, True])
def test_a_tiny_threshold_and_a_low_power_are_met_exactly(stiff):
    equations = {"x": "-x", "above": "x > 1e-30", "y": "-y"}
    initial, outputs = {"x": 1, "above": 0, "y": 1}, {"root": "y^0.05"}
    run = uq.ODEModel(equations, initial, {}, [0, 100], outputs=outputs, stiff=stiff).simulate()
    assert [run["above"][-1], run["root"][-1]] == pytest.approx([30 * np.log(10), np.exp(-5)], 1e-5)


@pytest.mark.parametrize("stiff", [None, True])
@pytest.mark.parametrize(
    ("rate", "total"), [("(1 + erf((t - 30)/0.1))/2", 70), ("(erf(t - 30) - erf(t - 40))/2", 10)]
)
def test_an_empty_state_is_filled_by_a_rate_that_rises_out_of_round_off(rate, total, stiff):
    equations = {"y": rate, "z": "1e5*(y - z)"}
    run = uq.ODEModel(equations, {"y": 0, "z": 0}, {}, [0, 100], stiff=stiff).simulate()
    assert run["y"].values[-1] == pytest.approx(total, rel=1e-6)


def test_a_cascade_that_fills_from_zero_is_not_taken_for_regrowth():
    """Its last state is the first of its noise to climb. Strict control would take far longer."""
    chain = {f"x{at}": f"x{at - 1} - x{at}" for at in range(1, 12)}
    equations = {"x0": "-x0", **chain, "total": "1e3*x11"}
    initial = dict.fromkeys(equations, 0) | {"x0": 1}
    run = uq.ODEModel(equations, initial, {}, [0, 12], stiff=True, step_limit=600).simulate()
    assert run["total"][-1] == pytest.approx(1e3 * stats.gamma.cdf(12, 12), rel=1e-7)


def test_a_tiny_state_that_grows_by_itself_is_right_though_its_last_steps_are_short():
    """The errors of its long early steps are far below its final size, until they have grown."""
    equations = {"x": "1e-60*n + y - x/2", "y": "x - y/2", "n": "0"}
    times = np.append(0, np.linspace(100, 160, 600))
    run = uq.ODEModel(equations, {"x": 0, "y": 0, "n": 1}, {}, times, stiff=True).simulate()
    assert run["x"][-1] == pytest.approx(1e-60 * np.exp(80), rel=1e-5, abs=0)
