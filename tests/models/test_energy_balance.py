"""The constants here are typed from the paper, apart from the model's own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import uqlab as uq
from uqlab.catalog.energy_balance_2011 import body

quick = settings(derandomize=True, deadline=None, database=None)
masses, intakes = st.floats(2, 90), st.floats(500, 5000)


def people(n=300):
    rng = np.random.default_rng(0)
    codes = {name: rng.integers(1, 6, n) for name in ("ethnicity", "education")}
    flags = {name: rng.integers(0, 2, n) for name in ("female", "income")}
    return pd.DataFrame({"born": np.linspace(1910, 2008, n), **codes, **flags})


@quick
@given(intakes, masses, masses, st.floats(0, 10))
def test_an_adult_stores_what_is_eaten_and_not_spent(intake, fat, lean, activity):
    fat_gain, lean_gain = body._adult(intake, fat, lean, activity, 400.0, 2000.0)
    upkeep = 400 + 22 * lean + 3.2 * fat + (5 + activity) * (fat + lean) + 0.1 * (intake - 2000)
    spent = upkeep + 180 * fat_gain + 230 * lean_gain
    assert 9400 * fat_gain + 1800 * lean_gain + spent == pytest.approx(intake)


@quick
@given(intakes, masses, masses, st.floats(0.05, 0.8))
def test_a_child_stores_what_is_eaten_and_not_spent(intake, fat, lean, share):
    fat_gain, lean_gain = body._child(intake, fat, lean, 3.0, 30.0, 1.5, share)
    stored, cost = (
        9250 * fat_gain + 1070 * lean_gain,
        9250 * fat_gain / 0.85 + 1070 * lean_gain / 0.42,
    )
    upkeep = 1.5 * (2354 / 365 * fat + 30 * lean) + 3 * (fat + lean) + 0.1 * intake
    # The listing charges the waste of building tissue twice.
    assert stored + upkeep + 2 * (cost - stored) == pytest.approx(intake)


@pytest.mark.parametrize("intake", [2000.0, 3000.0])
def test_a_constant_intake_leads_to_the_steady_weight_on_the_forbes_curve(intake):
    def lean_at(fat):
        return 50 + 10.4 * np.log(fat / 20)

    def surplus(fat):
        upkeep = 400 + 22 * lean_at(fat) + 3.2 * fat + 7 * (fat + lean_at(fat))
        return intake - upkeep - 0.1 * (intake - 2000)

    state = np.array([20.0, 50.0])
    for _ in range(20_000):
        state += body._adult(intake, *state, 2.0, 400.0, 2000.0)
    fat = brentq(surplus, 1, 200)
    assert state == pytest.approx([fat, lean_at(fat)], rel=1e-3)


def test_a_run_steps_by_the_adult_equations():
    adults = people().query("1940 < born < 1975")
    model = uq.catalog.energy_balance(adults, [2005, 2005.125])
    rows = model.individuals(times=model.times, seed=1)
    old, new = (rows[rows["time"] == time] for time in model.times)
    k = -1e5 + (333_874 * old["factor"] + 1e5) / (1 + np.exp(0.019 * (old["age"] - 20)))
    activity = np.interp(old["age"], [25, 80], [2, 1]) * old["vigour"]
    fat_gain, lean_gain = ((new[name] - old[name]) / (365 / 8) for name in ("fat", "lean"))
    spent = k.clip(lower=0) / 365 + 22 * old["lean"] + 3.2 * old["fat"]
    spent += (5 + activity) * old["weight"] + 0.1 * (new["intake"] - 2000)
    unfloored = (new[["fat", "lean"]] > 0.51 * old[["fat", "lean"]]).all(axis=1)
    balance = (9400 + 180) * fat_gain + (1800 + 230) * lean_gain + spent - new["intake"]
    assert unfloored.mean() > 0.9 and np.abs(balance[unfloored]).max() < 1e-6


def test_a_zero_intervention_has_exactly_no_effect_and_the_unborn_wait():
    model = uq.catalog.energy_balance(people(), [2004, 2010], by="female")
    nothing = uq.Intervention(
        "none", shift={"intake_change": 0}, start=2003, where={"age": (5, 18)}
    )
    draws = pd.DataFrame({"habit_sd": [0.8, 1.0, 1.2]})
    quiet = model.with_parameters({name: each.value for name, each in model.parameters.items()})
    effects = uq.compare_interventions(quiet, nothing, n=3, draws=draws, seed=1).table()
    assert (effects[["mean", "lower", "upper"]] == 0).all(axis=None)
    unborn = model.individuals(times=[2004], seed=1).query("born > 2004")
    assert len(unborn) and not unborn["is_born"].any() and unborn["weight"].between(2, 5).all()


@pytest.mark.parametrize("wrong", [{"ethnicity": 0}, {"female": 2}, {"income": np.nan}])
def test_wrong_codes_are_refused(wrong):
    with pytest.raises(uq.DataError, match=next(iter(wrong))):
        uq.catalog.energy_balance(people().assign(**wrong), [2006])
