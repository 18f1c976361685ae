import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import uqlab as uq
from uqlab.statistic import Mean, Quantile, ShareAbove, Variance

PEOPLE = pd.DataFrame(
    {"sex": ["m", "f"] * 100, "born": -np.arange(200) % 10, "w": 1 + np.arange(200) % 3}
)
OUTPUTS = {
    "mean": Mean("x"),
    "var": Variance("x"),
    "mid": Quantile("x", 0.5),
    "high": ShareAbove("x", 2),
}


def begin(people, theta, random):
    return {"x": random("start").normal(size=200), "age": people["born"], "alive": True}


def walk(people, theta, t, dt, random):
    if theta["extra"]:
        random("other").random(999)
    return {
        "x": people["x"] + dt * theta["drift"] + random("walk").normal(size=200),
        "age": people["age"] + dt,
    }


def model(step=walk, people=PEOPLE, outputs=OUTPUTS, **keywords):
    parameters = {"drift": uq.Parameter(1, (0, 2)), "extra": 0}
    return uq.PopulationModel(people, begin, step, parameters, range(5), outputs, **keywords)


@settings(derandomize=True, deadline=None, database=None, max_examples=10)
@given(st.integers(0, 10**6))
def test_statistics_are_those_of_the_individuals(seed):
    plain, weighted = model(by="sex"), model(by="sex", weights="w")
    people = plain.individuals(seed=seed)
    for group, rows in [("all", people), *people.groupby("sex")]:
        x, w = rows["x"], rows["w"]
        found = plain.simulate(seed=seed).sel(time=4, group=group).to_dataarray().values
        assert found == pytest.approx([x.mean(), x.var(), x.median(), (x > 2).mean()])
        found = weighted.simulate(seed=seed).sel(time=4, group=group).to_dataarray().values
        assert found[[0, 1, 3]] == pytest.approx(
            [w @ x / w.sum(), np.cov(x, aweights=w).item(), w @ (x > 2) / w.sum()]
        )
        assert abs(w @ (x < found[2]) / w.sum() - 0.5) <= 3 / w.sum()


def test_other_parameters_and_other_processes_leave_the_noise_alone():
    one, other = (
        model().individuals(theta, times=[1, 3], seed=1) for theta in ({}, {"drift": 2, "extra": 1})
    )
    assert (other["x"] - one["x"]).values == pytest.approx(one["time"].values)


def test_interventions_act_on_their_subgroup_and_a_zero_one_not_at_all():
    options = [
        uq.Intervention("none", shift={"drift": 0}, where={"sex": "f"}),
        uq.Intervention("women", shift={"drift": 1}, start=1, end=3, where={"sex": "f"}),
        uq.Intervention("young", shift={"drift": 1}, where={"age": (0, 2), "sex": ["m", "f"]}),
    ]
    effects = uq.compare_interventions(model(by="sex"), options, 5, seed=1)
    table = effects.table().set_index(["intervention", "output", "group", "time"]).sort_index()
    assert (table.loc["none", ["mean", "lower", "upper"]] == 0).all(axis=None)
    assert table.loc[("women", "mean", "f"), "mean"].tolist() == pytest.approx([0, 0, 1, 2, 2])
    assert (table.loc[("women", "mean", "m"), "mean"] == 0).all()
    assert table.loc[("young", "mean", "all", 4), "mean"] == pytest.approx(0.1 * 2 + 0.1 * 1)
    assert "(f)" in effects.plot(group="f", output="mean").axes[0].get_title("left")


def test_those_who_are_not_present_do_not_count():
    def die(people, theta, t, dt, random):
        return {"alive": people["x"] < 0}

    assert model(die, present="alive").simulate(seed=1)["high"].values[1:].tolist() == [0] * 4


def test_results_by_group_are_reported_and_stored(tmp_path):
    grouped = model(by=["sex", "w"], threadsafe=True)
    found = uq.propagate(grouped, 30, seed=1)
    assert found.runs.equals(uq.propagate(model(by=["sex", "w"]), 30, seed=1).runs)
    found.save(tmp_path / "runs.nc")
    uq.Report("Groups").add(uq.load(tmp_path / "runs.nc"), uq.sobol(grouped, 16, seed=1)).write(
        tmp_path / "report"
    )
    groups = pd.read_csv(tmp_path / "report" / "tables" / "propagation.csv")["group"]
    assert groups.unique().tolist()[:3] == ["all", "f, 1", "f, 2"]


def writes(people, *_):
    people["x"] += 1


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: model(by="sexx"), "did you mean 'sex'"),
        (lambda: model(people=PEOPLE.assign(sex=None), by="sex"), "Row 1 has no 'sex'"),
        (lambda: model(people=PEOPLE.assign(w=-1), weights="w"), "Row 1 has no weight"),
        (lambda: model(dt=0.3), "whole number of steps"),
        (lambda: model(outputs={"m": Mean("xx")}).simulate(), "did you mean 'x'"),
        (lambda: model(lambda *_: {"xx": 1}).simulate(), "did you mean 'x'"),
        (lambda: model(lambda *_: {"x": [1, 2]}).simulate(), "1 or 200 numbers"),
        (
            lambda: model(lambda *_: {"x": np.nan}, by="sex").simulate(),
            "is nan at t = 1 in the group all",
        ),
        (lambda: model(writes).simulate(), "read-only"),
        (lambda: model(outputs={"m": Mean("sex")}).simulate(), "'sex' does not hold numbers"),
        (lambda: model(present="sex").simulate(), "'sex' does not hold numbers"),
        (lambda: model(people=PEOPLE.assign(time=1)).individuals(), "rename that column"),
        (lambda: model(lambda *a: {"x": a[-1].normal()}).simulate(), r"random\('name'\).normal"),
        (
            lambda: model(
                lambda p, *_: {"alive": p["sex"] == "f"}, by="sex", present="alive"
            ).simulate(),
            "nobody is present in the group m at t = 1",
        ),
        (lambda: uq.Intervention("x", set={"drift": 0}, where={"age": (9, 5)}), "needs where="),
        (
            lambda: uq.compare_interventions(
                model(), uq.Intervention("x", set={"drift": 0}, where={"sex": ["f", "M"]})
            ),
            "'M', which nobody has; did you mean 'm'",
        ),
        (
            lambda: uq.compare_interventions(
                model(), uq.Intervention("x", set={"drift": 0}, where={"sex": "F"})
            ),
            "nobody has",
        ),
    ],
)
def test_mistakes_are_named(attempt, words):
    with pytest.raises(uq.UQLabError, match=words):
        attempt()
