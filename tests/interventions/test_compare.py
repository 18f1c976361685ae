import numpy as np
import pytest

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
        (NOISY, [{"scale": {"k": 2}, "start": 2}], "a Python function cannot"),
    ],
)
def test_bad_interventions_are_refused(model, options, words):
    with pytest.raises(uq.UsageError, match=words):
        uq.compare_interventions(model, [uq.Intervention("x", **each) for each in options])
