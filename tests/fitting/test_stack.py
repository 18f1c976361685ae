"""All the experiments and points of a problem in one call, against exact solutions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, stats

import uqlab as uq
from uqlab.core.repeats import first_equal
from uqlab.solvers.forward_sweep import ForwardSweep
from uqlab.symbolic.expressions import parse
from uqlab.symbolic.graph import Graph
from uqlab.symbolic.liveness import live_parameters

P = uq.Parameter


@pytest.fixture
def passes(monkeypatch):
    """Whether each call of the integrator is implicit, and how many runs it has."""
    calls = []
    integrate = ForwardSweep.integrate_pass

    def noted(sweep, taken, *others):
        calls.append((taken.strategy.implicit, len(taken.runs)))
        return integrate(sweep, taken, *others)

    monkeypatch.setattr(ForwardSweep, "integrate_pass", noted)
    return calls


def problem_of(model, times, conditions, output="y", **options):
    rows = [(name, time, 1.0) for name, theirs in times.items() for time in theirs]
    data = pd.DataFrame(rows, columns=["run", "time", "seen"])
    observe = {"seen": uq.noise.Normal(output, 0.5)}
    return uq.Problem(
        model, data, "time", observe, experiment="run", conditions=conditions, **options
    )


def binding(fast, k, time):
    """A and B exchange fast, and B decays."""
    return linalg.expm(time * np.array([[-fast, fast], [fast, -fast - k]]))[1, 0]


def bindings():
    """Of six experiments, two differ from others only in their gain, and two are not stiff."""
    model = uq.ODEModel(
        {"A": "fast*(B - A)", "B": "fast*(A - B) - k*B"},
        {"A": 1, "B": 0},
        {"fast": 1, "k": P(0.5, (0.1, 2)), "gain": 1, "offset": P(0.2, (0, 1))},
        [0, 5],
        outputs={"y": "offset*exp(-t) + gain*B"},
    )
    rates = {"a": 1e6, "b": 1e6, "c": 3e5, "d": 1, "e": 1, "f": 2}
    conditions = {name: {"fast": rates[name], "gain": n} for n, name in enumerate(rates, 1)}
    times = {"a": [1, 2], "b": [0.5, 2, 7], "c": [3], "d": [0, 0.1], "e": [4], "f": [0.25, 1, 1, 9]}

    def exact(k, offset):
        return np.array(
            [
                offset * np.exp(-time) + conditions[name]["gain"] * binding(rates[name], k, time)
                for name, theirs in times.items()
                for time in theirs
            ]
        )

    return problem_of(model, times, conditions), exact


def test_stiff_and_other_experiments_with_their_own_times_share_two_calls(passes):
    problem, exact = bindings()
    assert problem.predict()["prediction"].values == approx(exact(0.5, 0.2), rel=1e-6)
    target = problem.target()
    points = np.array([[0.5, 0.2], [0.7, 0.1], [1.5, 0.9]])
    expected = [stats.norm.logpdf(1, exact(*point), 0.5).sum() for point in points]
    assert target.log_likelihood(points) == approx(expected, rel=1e-6)
    passes.clear()
    target.log_likelihood(points)
    assert passes == [(False, 2 * 3), (True, 2 * 3)]


def test_a_step_that_cannot_move_the_states_costs_no_run_and_changes_no_bit(passes):
    target = bindings()[0].target()
    points = np.array([[0.5, 0.2], [0.5, 0.3], [0.6, 0.2], [0.5, 0.1], [0.6, 0.7]])
    alone = [target.log_likelihood(point) for point in points]
    passes.clear()
    assert target.log_likelihood(points).tolist() == alone and len(set(alone)) == 5
    assert sum(runs for _, runs in passes) == 4 * 2


def test_a_problem_that_has_run_is_pickled_and_follows_a_value_assigned_to_its_model():
    problem, exact = bindings()
    before = problem.log_likelihood()
    assert pickle.loads(pickle.dumps(problem)).log_likelihood() == before
    problem.model.parameters["k"] = P(0.9, (0.1, 2))
    assert problem.predict()["prediction"].values == approx(exact(0.9, 0.2), rel=1e-6)


def test_an_experiment_is_not_solved_beyond_its_last_time():
    model = uq.ODEModel({"y": "k*r*y^2"}, {"y": 1}, {"k": P(1, (0.1, 10)), "r": 1}, [0, 1])
    problem = problem_of(
        model, {"short": [0.5], "long": [5]}, {"short": {"r": 1}, "long": {"r": 0.1}}
    )
    assert problem.predict()["prediction"].values == approx([2, 2])
    values = problem.target().log_likelihood([[1.0], [3.0]])
    assert values == approx([2 * stats.norm.logpdf(1, 2, 0.5), -np.inf])
    with pytest.raises(uq.SimulationError, match=r"grows without limit.*experiment '\w+'"):
        problem.log_likelihood({"k": 3})


def test_a_failed_run_is_not_made_again(passes):
    model = uq.ODEModel({"y": "k*r*y^2"}, {"y": 1}, {"k": P(1, (0.1, 10)), "r": 1}, [0, 1])
    target = problem_of(model, {"a": [0.5], "b": [0.5]}, {"a": {"r": 1}, "b": {"r": 0.1}}).target()
    target.log_likelihood([1.0])
    passes.clear()
    assert target.log_likelihood([3.0]) == -np.inf and passes == [(False, 2)]


def test_outputs_follow_an_input_through_periods_that_some_experiments_never_reach():
    model = uq.ODEModel(
        {"x": "k*u*r"},
        {"x": 0},
        {"k": P(1, (0.1, 10)), "r": 1},
        [0, 4],
        inputs={"u": uq.Input([0, 1, 2], [1, 3, 5], interpolation="previous", hold=True)},
        outputs={"y": "x + 10*u"},
    )
    times = {"a": [0.5], "b": [0.2, 0.4, 1], "c": [1.5, 3], "d": [0.1, 0.2, 0.3, 2.5]}
    problem = problem_of(model, times, {name: {"r": n} for n, name in enumerate(times, 1)})
    exact = [
        n * np.interp(time, [0, 1, 2, 3], [0, 1, 4, 9]) + 10 * [1, 3, 5, 5][int(time)]
        for n, theirs in enumerate(times.values(), 1)
        for time in theirs
    ]
    assert problem.predict()["prediction"].values == approx(exact)


def test_one_experiment_slides_and_another_does_not(passes):
    model = uq.ODEModel(
        {"x": "k*heat*(x < 1) - x"},
        {"x": 0},
        {"k": P(1, (0.1, 10)), "heat": 1, "gain": P(2, (1, 3))},
        [0, 4],
        outputs={"y": "gain*(x < 1)"},
    )
    problem = problem_of(model, {"a": [3], "b": [2]}, {"a": {"heat": 4}, "b": {"heat": 0.5}})
    assert problem.predict({"gain": 3})["prediction"].values == approx([3 / 4, 3])
    assert passes[-2:] == [(False, 2), (False, 1)]


def test_experiments_with_delays_share_a_call(passes):
    model = uq.ODEModel(
        {"y": "-k*delay(y, lag)"}, {"y": 1}, {"k": P(0.5, (0.1, 1)), "lag": 1}, [0, 4]
    )
    problem = problem_of(model, {"a": [0.5, 2], "b": [3]}, {"a": {"lag": 1}, "b": {"lag": 2}})
    assert problem.predict()["prediction"].values == approx([0.75, 0.125, -0.375])
    assert passes[-1] == (False, 2)


def test_the_gradient_goes_through_shared_solutions_and_outputs_computed_apart():
    model = uq.ODEModel(
        {"x": "-k*x"},
        {"x": 2},
        {"k": P(0.5, (0.1, 2)), "gain": P(1, (0.1, 5)), "power": P(1.5, (1, 2))},
        [0, 5],
        outputs={"y": "gain*x^power"},
    )
    target = problem_of(model, {"a": [1, 2], "b": [2, 3]}, None, separate=["gain"]).target()
    point = dict(zip(target.names, [0.6, 1.2, 0.8, 1.3], strict=True))

    def exact(theta):
        gains = np.repeat([theta["gain[a]"], theta["gain[b]"]], 2)
        means = gains * (2 * np.exp(-theta["k"] * np.array([1, 2, 2, 3]))) ** theta["power"]
        return (-2 * (1 - means) ** 2).sum()

    expected = [exact(point | {name: point[name] + 1e-20j}).imag * 1e20 for name in point]
    assert target.log_likelihood_gradient([*point.values()]) == approx(expected, rel=1e-6)
    assert target.density.gradient.differenced == 0


def test_known_numbers_pick_the_parameters_that_are_live():
    graph = Graph()
    scope = {name: graph.add("parameter", value=row) for row, name in enumerate("wabcd")}
    formula = graph.add_expression(parse("(w == 1)*a + (w == 2)*b if w else c", "here"), scope)
    known = np.full((5, 4), np.nan)
    known[0, :3] = 0, 1, 2
    live = live_parameters(graph, [formula], known)
    names = ["".join(np.array([*"wabcd"])[case]) for case in live.T]
    assert names == ["wc", "wa", "wb", "wabc"]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(*[st.sampled_from([0.0, -0.0, 1.0, 2.0, np.nan, 1 + 2**-52])] * 3), min_size=1
    )
)
def test_repeats_are_equal_to_the_last_bit(columns):
    keys = [np.array(column).tobytes() for column in columns]
    assert first_equal(np.array(columns).T).tolist() == [keys.index(key) for key in keys]
