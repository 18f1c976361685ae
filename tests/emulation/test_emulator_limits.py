"""What a high Q² hides: steep corners, floors, long-tailed noise, and values never run."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import uqlab as uq

UNITS = dict.fromkeys("abc", uq.Parameter(0.5, (0, 1)))


def queue(p):
    return (1 + p["c"]) / (1.02 - p["a"] * (0.5 + 0.5 * p["b"]))


def emulated(model, n, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return uq.emulate(model, n, seed=1, **keywords)


def codes(result):
    return [warning.code for warning in result.warnings]


def test_a_corner_that_no_run_tested_is_told_in_results():
    emulator = emulated(uq.FunctionModel(queue, UNITS), 30)
    assert emulator.validation.table()["q2"].item() > 0.99
    assert "extremes-untested" in codes(uq.propagate(emulator, 200, seed=1))


@pytest.mark.slow
def test_a_target_is_not_taken_as_reached_until_fresh_runs_confirm_it():
    emulator = emulated(uq.FunctionModel(queue, UNITS), 30, q2=0.99, max_runs=60)
    theta = dict(zip("abc", np.random.default_rng(0).random((3, 20_000)), strict=True))
    errors = emulator.simulate(theta)["y"].values.ravel() - queue(theta)
    assert np.mean(errors**2) < 0.03 * queue(theta).var()


def test_a_floor_that_it_blurs_is_told():
    model = uq.FunctionModel(lambda p: max(0, 3 * p["a"] + 2 * p["b"] * p["c"] - 1.5) ** 1.5, UNITS)
    assert codes(emulated(model, 60).validation) == ["floor-blurred"]


@pytest.mark.slow
def test_long_tailed_noise_is_not_called_a_threshold():
    def skewed(theta, rng):
        return np.exp(2 * theta["a"] + theta["b"] + rng.normal(0, 0.8))

    told = codes(emulated(uq.FunctionModel(skewed, UNITS, stochastic=True), 200).validation)
    assert told == ["noise-has-tails"]


def test_a_value_between_those_of_a_discrete_prior_is_told():
    priors = {"a": UNITS["a"], "c": uq.Parameter(2, prior=stats.randint(0, 5))}
    emulator = uq.emulate(uq.FunctionModel(lambda p: p["a"] + p["c"], priors), 20, seed=1)
    assert "outside-design" not in codes(uq.propagate(emulator, 200, seed=1))
    with pytest.warns(UserWarning, match=r"c is 2\.5, between"):
        emulator.simulate({"c": 2.5})


def test_data_and_forecasts_at_other_times_are_refused_in_an_emulators_words():
    model = uq.FunctionModel(lambda p, times: {"y": p["a"] * times}, {"a": UNITS["a"]}, [1, 2])
    emulator = uq.emulate(model, 12, seed=1)
    observe = {"y": uq.noise.Normal("y", 0.1)}
    data = pd.DataFrame({"time": [1, 2], "y": [0.5, 1.0]})
    with pytest.raises(uq.DataError, match="emulate runs"):
        uq.Problem(emulator, data.assign(time=[1, 3]), observe=observe).predict({"a": 0.5})
    problem = uq.Problem(emulator, data, observe=observe)
    fit = uq.fit(problem, seed=1)
    with pytest.raises(uq.UsageError, match="emulate runs"):
        uq.forecast(problem, fit, times=[3])


def test_a_spreadsheets_dates_are_not_taken_for_times_in_silence():
    table = uq.design(UNITS, 20, seed=1).reset_index()
    table = table.merge(pd.DataFrame({"date": [45352, 45359]}), how="cross").eval("y = a + b")
    assert any("45352 is 2024-03-01" in text for text in uq.read_runs(table, UNITS).warnings)
    assert "times-like-dates" not in codes(uq.read_runs(table.eval("date = date - 45352"), UNITS))
