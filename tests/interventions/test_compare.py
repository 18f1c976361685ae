import numpy as np
import pandas as pd
import pytest
from scipy import stats

import uqlab as uq

T = np.linspace(0, 6, 25)
K = {"k": uq.Parameter(0.3, (0.1, 0.5)), "m": 1, "size": 1}
DECAY = uq.ODEModel({"x": "-k*m*x"}, {"x": "size"}, K, T)
NOISY = uq.FunctionModel(lambda p, rng: p["k"] + rng.normal(), K, stochastic=True)


@pytest.mark.parametrize("change", [{"scale": {"k": 2}}, {"shift": {"m": 1}}, {"set": {"m": 2}}])
@pytest.mark.parametrize(("start", "end"), [(None, None), (1.6, None), (2, 4.1), (None, 3)])
def test_effects_are_exact_and_exactly_zero_before_the_start(change, start, end):
    option = uq.Intervention("faster", **change, start=start, end=end)
    model = DECAY.with_parameters({"size": 5, "k": 0.2})  # the scenario keeps these settings
    effect = uq.compare_interventions(model, [option], 4, seed=1).table()["mean"].values
    acted = np.clip(T, start or 0, end or 6) - (start or 0)
    assert effect == pytest.approx(5 * np.exp(-0.2 * T) * np.expm1(-0.2 * acted), abs=1e-7)
    assert (effect[acted == 0] == 0).all()


def test_a_change_of_zero_size_has_no_effect_in_a_stochastic_model():
    result = uq.compare_interventions(NOISY, [uq.Intervention("none", scale={"k": 1})], 200, seed=1)
    assert (result.table()[["mean", "lower", "upper", "mc_error"]] == 0).all(axis=None)
    assert "no effect at all" in result.warnings[0]


def test_equivalent_policies_tie_and_a_slightly_larger_one_does_not():
    scales = {"a": {"k": 1.1}, "b": {"m": 1.1}, "c": {"m": 1.101}}
    options = [uq.Intervention(name, scale=scale) for name, scale in scales.items()]
    result = uq.compare_interventions(DECAY, options, 300, seed=1)
    assert result.ties() == [("a", "b")]
    assert "“a” and “b” tie" in result.findings()[-1]


def test_a_draw_that_fails_in_one_scenario_is_left_out_of_all():
    model = uq.FunctionModel(lambda p: p["k"] ** 0.5, K)
    result = uq.compare_interventions(model, uq.Intervention("cut", shift={"k": -0.2}), 400, seed=1)
    assert result.runs["y"].shape == (2, 300) and "under 'cut'" in result.warnings[0]
    assert (result.runs["y"] ** 2).diff("intervention").values == pytest.approx(-0.2)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (DECAY, [{"scale": {"kk": 2}}], "did you mean 'k'"),
        (DECAY, [{"scale": {"k": 2}}] * 2, "Two scenarios"),
        (DECAY, [{"scale": {"k": 2}, "start": 2, "end": 1}], "end it after"),
        (NOISY, [{"scale": {"k": 2}, "start": 2}], "this kind cannot"),
    ],
)
def test_bad_interventions_are_refused(model, options, words):
    with pytest.raises(uq.UsageError, match=words):
        uq.compare_interventions(model, [uq.Intervention("x", **each) for each in options])


def acted_under_ramp(start, ramp, end):
    since = np.clip(T, start, end) - start
    return np.where(since < ramp, since**2 / (2 * ramp), since - ramp / 2)


@pytest.mark.parametrize(("start", "ramp", "end"), [(None, 2, None), (1.1, 2.3, 5), (1, 9, 4)])
def test_a_ramp_grows_in_a_straight_line(start, ramp, end):
    option = uq.Intervention("slowly", scale={"k": 2}, start=start, ramp=ramp, end=end)
    model = uq.ODEModel({"x": "-k*x"}, {"x": 1}, {"k": 0.2}, T, outputs={"rate": "k"})
    runs = uq.compare_interventions(model, option, 2, seed=1).runs.sel(intervention="slowly")
    acted = acted_under_ramp(start or 0, ramp, end or 6)
    assert runs["x"][0].values == pytest.approx(np.exp(-0.2 * (T + acted)), rel=1e-5)
    level = np.clip((T - (start or 0)) / ramp, 0, 1) * ((end or 9) > T)
    assert runs["rate"][0].values == pytest.approx(0.2 * (1 + level))


def every_kind_of_model():
    """In each, x grows at the rate k."""
    rate, people = {"k": uq.Parameter(1e6, (1e6, 2e6))}, pd.DataFrame({"id": [1, 2]})
    flows = uq.CompartmentModel([(None, "x", "k")], {"x": 0}, rate, T)

    def step(people, theta, t, dt, random):
        return {"x": people["x"] + dt * theta["k"]}

    outputs = {"x": uq.statistic.Mean("x")}
    return [
        flows,
        flows.as_stochastic("tau"),
        uq.AgeStructuredModel({"x": "k"}, {"x": 0}, {"x": 0}, rate, [0, 4, 8], T),
        uq.PopulationModel(people, lambda *_: {"x": 0.0}, step, rate, T, outputs),
    ]


@pytest.mark.parametrize("model", every_kind_of_model(), ids=lambda model: type(model).__name__)
def test_ramps_of_uncertain_size_reach_each_draw_in_every_kind_of_model(model):
    option = uq.Intervention("up", scale={"k": uq.Parameter(3, (2, 4))}, start=1, ramp=2, end=5)
    result = uq.compare_interventions(model, option, 70, seed=1)
    effect = (
        result.runs["x"].diff("intervention")[0].sel(age=8)
        if "age" in result.runs
        else result.runs["x"].diff("intervention")[0]
    )
    extra = (result.draws["k"] * (result.draws["up: k"] - 1)).values
    expected = np.outer(extra, acted_under_ramp(1, 2, 5))
    assert effect.transpose("draw", "time").values == pytest.approx(
        expected, rel=2e-3, abs=3e3 * model.stochastic
    )
    assert (effect.sel(time=slice(0, 1)) == 0).all()


def test_an_equilibrium_follows_the_end_of_a_ramp():
    tank = uq.ODEModel({"x": "size - x"}, {"x": 0}, K, T)
    plateau = uq.SummaryModel(tank, {"x": uq.summary.Equilibrium("x")})
    option = uq.Intervention("up", set={"size": uq.dist.Uniform(2, 3)}, start=50, ramp=100)
    result = uq.compare_interventions(plateau, option, 100, seed=1)
    assert result.runs["x"][1].values == pytest.approx(result.draws["up: size"].values)


@pytest.mark.parametrize("timing", [{}, {"start": 1}])
def test_a_combination_is_set_against_the_sum_of_its_parts(timing):
    model = uq.ODEModel({"x": "k*m + size"}, {"x": 0}, K, [0, 1, 2])
    double = uq.Intervention("double", scale={"k": uq.dist.Uniform(1.9, 2.1)}, **timing)
    others = {
        "more": {"scale": {"m": 2}},
        "less": {"scale": {"m": 0.9}},
        "the same": {"shift": {"size": 1}},
    }
    options = [
        uq.Intervention(verdict, parts=[double, uq.Intervention(f"part {verdict}", **change)])
        for verdict, change in others.items()
    ]
    result = uq.compare_interventions(model, [double, *options], 500, seed=1)
    assert result.runs["intervention"].values.tolist() == ["baseline", "double", *others]
    last = result.synergy().query("time == 2")
    assert last["verdict"].tolist() == list(others)
    length = 2 - timing.get("start", 0)
    assert last["mean"].values == pytest.approx([0.3 * length, -0.03 * length, 0], abs=2e-3)
    assert "% more than the sum of its parts" in repr(result)


@pytest.mark.parametrize("starts", [(None, None), (1, None), (None, 1), (1, 1)])
def test_parts_on_one_parameter_act_in_their_order(starts):
    model = uq.ODEModel({"x": "0"}, {"x": 0}, K, [0, 2], outputs={"now": "m"})
    parts = [
        uq.Intervention("a", shift={"m": 2}, start=starts[0]),
        uq.Intervention("b", scale={"m": 5}, start=starts[1]),
    ]
    runs = uq.compare_interventions(model, uq.Intervention("both", parts=parts), 2).runs
    assert runs["now"].sel(intervention="both", time=2).values.tolist() == [15, 15]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"scale": {"k": 2}, "ramp": -1}, "length of time"),
        ({"scale": {"k": "2"}}, "numbers or distributions"),
        ({"scale": {"k": 2}, "cost": "much"}, "each of its costs"),
        ({"scale": {"k": uq.Parameter(2)}}, "prior or two bounds"),
        ({"parts": [uq.Intervention("a", scale={"k": 2})]}, "two or more"),
        ({"parts": [uq.Intervention("a", scale={"k": 2})] * 2}, "twice"),
        ({"parts": [uq.Intervention(n, scale={"k": 2}) for n in "ab"], "start": 1}, "no others"),
    ],
)
def test_bad_sizes_ramps_and_parts_are_refused(arguments, words):
    with pytest.raises(uq.UsageError, match=words):
        uq.compare_interventions(DECAY, uq.Intervention("x", **arguments), 10)


def test_shares_that_no_longer_sum_to_one_are_warned_of():
    share = uq.Parameter(0.5, prior=uq.dist.Dirichlet({"p": 2, "q": 2}))
    model = uq.FunctionModel(lambda p: p["p"], dict.fromkeys("pq", share), vectorized=True)
    options = [
        uq.Intervention("lose", scale={"p": 0.5}),
        uq.Intervention("move", shift={"p": 0.01, "q": -0.01}),
    ]
    (warning,) = uq.compare_interventions(model, options, 200, seed=1).warnings
    assert "Under 'lose', the shares p and q no longer sum to 1" in warning


def test_a_timed_intervention_acts_on_the_effect_of_another():
    effect = uq.EffectModel(
        DECAY.with_parameters({"k": 0.3}), uq.Intervention("x", set={"size": 2})
    )
    stop = uq.Intervention("stop", set={"m": 0}, start=2)
    last = uq.compare_interventions(effect, stop, 2, seed=1).outcomes()["mean"].iloc[-1]
    assert last == pytest.approx(np.exp(-0.6))


def test_a_distribution_without_its_arguments_is_refused_as_a_size():
    with pytest.raises(uq.UsageError, match="numbers or distributions"):
        uq.Intervention("x", scale={"k": stats.beta})


def test_synergy_is_told_when_and_where_there_is_some():
    def pulse(p, times):
        return {"same": p["a"] + 0 * times, "x": p["a"] * p["b"] * times * np.exp(-times)}

    model = uq.FunctionModel(pulse, {"a": 1, "b": uq.Parameter(1, (0.99, 1.01))}, range(60))
    parts = [uq.Intervention(name, scale={name: 2}) for name in "ab"]
    result = uq.compare_interventions(model, uq.Intervention("both", parts=parts), 20, seed=1)
    assert result.findings()[-1].startswith("x at time 1: “both” does 50% more")
