"""Searches with many parameters or stiff equations: bounds, curved valleys, inner parameters."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import uqlab as uq
from uqlab.fitting.search.budget import Budget
from uqlab.fitting.search.derivatives import differentiate, without_repeats
from uqlab.fitting.search.descent import descend
from uqlab.fitting.search.objective import Objective
from uqlab.fitting.search.rough import roughened
from uqlab.fitting.search.steps import Box
from uqlab.fitting.search.stopping import Stopping

P, noise = uq.Parameter, uq.noise
T = np.linspace(0.25, 6, 16)
GELS = range(5)
ONE = np.arange(1)


def objective_of(function, parameters, observed, sd=1):
    times = np.arange(len(observed), dtype=float)
    model = uq.FunctionModel(function, parameters, times, vector=True)
    data = {"time": times, "y": observed}
    return Objective(uq.Problem(model, data, observe={"y": noise.Normal("y", sd)}), Budget())


def blots(rate=1.0, **changed):
    """One decay, seen on five gels that each have a scale and an offset."""
    parameters = {"k": P(rate, (0.01, 100), log=True)}
    for gel in GELS:
        parameters[f"scale{gel}"] = P(1, (1e-3, 1e3), log=True)
        parameters[f"offset{gel}"] = P(1, (1e-3, 1e3), log=True)
    outputs = {f"y{gel}": f"offset{gel} + scale{gel}*x" for gel in GELS}
    model = uq.ODEModel({"x": "-k*x"}, {"x": 1}, parameters | changed, T, start=0, outputs=outputs)
    data = {"time": T} | dict(zip(outputs, BLOTS, strict=True))
    return uq.Problem(model, data, observe={name: noise.LogNormal(name, 0.05) for name in outputs})


def exact_blots(values):
    return values[2::2, None] + values[1::2, None] * np.exp(-values[0] * T)


TRUTH = np.array([0.8, 50, 2, 0.1, 0.01, 7, 0.3, 300, 20, 1, 0.05])
BLOTS = exact_blots(TRUTH) * np.exp(0.05 * np.random.default_rng(1).normal(size=(5, len(T))))


def misses(logs):
    return np.log(BLOTS / exact_blots(np.exp(logs))).ravel() / 0.05


def test_a_step_that_meets_a_bound_stays_in_its_valley():
    """Cut short at the bound, the step to (1, 1) would climb the valley's wall."""
    root = np.array([[100.0, -100], [0, 1]])
    hessian = root.T @ root
    box = Box(np.ones((1, 2)), np.full((1, 2), -9.0), np.array([[0.25, 9]]))
    step = box.damped_steps((hessian @ [1, 1])[None], hessian[None], np.zeros((1, 1)))
    expected = optimize.lsq_linear(root, root @ [1, 1], ([-9, -9], [0.25, 9]), "bvls").x
    assert step.ravel() == pytest.approx(expected)


def test_a_sloppy_fit_with_many_parameters_on_their_bounds_is_reached():
    design = np.exp(-np.outer(np.linspace(0, 5, 40), np.geomspace(0.2, 8, 12)))
    rng = np.random.default_rng(3)
    observed = design @ rng.lognormal(size=12) + rng.normal(0, 0.01, 40)
    parameters = {f"a{n}": P(0.01, (1e-3, 3), log=True) for n in range(12)}
    objective = objective_of(lambda a: design @ a, parameters, observed, 0.01)
    expected = optimize.lsq_linear(design, observed, (1e-3, 3), "bvls")
    assert expected.active_mask.astype(bool).sum() >= 4
    end = descend(objective, objective.start[:, None])
    assert end.converged[0]
    assert end.cost == pytest.approx(objective.cost(expected.x[:, None], ONE)[0], abs=0.01)


def test_corrected_steps_follow_a_curved_valley_in_few_iterations(monkeypatch):
    """Five copies of Rosenbrock's valley, made a hundred times narrower."""

    def valleys(x):
        return np.concatenate([1000 * (x[1::2] - x[::2] ** 2), x[::2] - 1])

    parameters = {f"x{n}": P(1.44 if n % 2 else -1.2, (-5, 5)) for n in range(10)}
    objective = objective_of(valleys, parameters, np.zeros(10), 0.1)
    start = objective.start[:, None]
    assert descend(objective, start, iterations=70).points == pytest.approx(1, abs=1e-3)
    monkeypatch.setattr("uqlab.fitting.search.descent.CORRECTIONS", 0)
    assert not descend(objective, start, iterations=70).converged[0]


@pytest.mark.parametrize(("promised", "converges"), [(5, False), (np.inf, False), (0.01, True)])
def test_a_search_that_creeps_ends_and_has_converged_only_if_little_is_left(promised, converges):
    stopping = Stopping(Objective(blots(), Budget()), 1, 1e-6, np.inf)
    for iteration in range(8):
        cost = np.array([-1e-5 * iteration])
        assert stopping.active(cost).size
        stopping.update(ONE, cost, cost - 1e-5, np.array([promised]))
    assert not stopping.active(cost).size
    assert stopping.converged[0] == converges


def test_only_the_steps_that_grow_are_run_again():
    sizes = []

    def predict(points):
        sizes.append(points.shape[1])
        return (1 + points[0] + points[1] + points[2])[None]

    point = np.array([[1], [2], [1e-9]])
    limits = np.tile([-9.0, 9], (3, 1))
    derivatives = differentiate(without_repeats(predict), point, limits, np.ones(3), 1e-16, 99)
    assert derivatives.jacobian == pytest.approx(1, rel=1e-4)
    assert sizes[0] == 7 and set(sizes[1:]) == {2}


def test_scales_and_offsets_are_fitted_within_their_bounds_by_one_run():
    objective = Objective(blots(0.8, scale3=P(1, (1e-3, 200), log=True)), Budget())
    rough = roughened(objective)
    assert rough.jacobian_calls == 4  # the point, the rate, all the scales, and all the offsets
    used = objective.runs.used
    fitted = rough.first_trials(objective.start[:, None], ONE).points[:, 0]
    assert objective.runs.used == used + 1
    expected = optimize.least_squares(
        lambda logs: misses(np.append(np.log(0.8), logs)),
        np.zeros(10),
        bounds=np.log(objective.limits[1:].T),
    )
    assert fitted[0] == 0.8 and fitted[7] == pytest.approx(200)
    assert fitted[1:] == pytest.approx(np.exp(expected.x), rel=0.01)


def test_a_rough_search_gives_exact_estimates_and_errors_of_all_parameters(tmp_path):
    expected = optimize.least_squares(misses, np.log(TRUTH), xtol=1e-12, ftol=1e-12)
    sd = np.exp(expected.x) * np.sqrt(np.linalg.inv(expected.jac.T @ expected.jac).diagonal())
    method = uq.MaximumLikelihood(starts=4)
    fit = uq.fit(blots(), method, seed=1, checkpoint=tmp_path / "runs")
    assert fit.converged and (fit.starts()["gap"] < 0.01).sum() >= 2
    assert fit.table()["estimate"].to_numpy() == pytest.approx(np.exp(expected.x), rel=1e-5)
    assert fit.table()["sd"].to_numpy() == pytest.approx(sd, rel=1e-3)
    assert uq.fit(blots(), method, checkpoint=tmp_path / "runs").starts().equals(fit.starts())


def test_the_prior_of_an_inner_parameter_counts():
    prior = uq.dist.LogNormal(median=40, sigma=0.02)
    problem = blots(scale0=P(40, (1e-3, 1e3), prior=prior, log=True))
    expected = optimize.least_squares(
        lambda logs: np.append(misses(logs), (logs[1] - np.log(40)) / 0.02), np.log(TRUTH)
    )
    objective = Objective(problem, Budget()).but(priors=True)
    end = descend(roughened(objective), objective.start[:, None])
    assert end.points[:, 0] == pytest.approx(np.exp(expected.x), rel=2e-3)


def test_data_more_precise_than_a_rough_solution_are_searched_exactly():
    parameters = {"fast": P(1e5, fixed=True), "k": P(3, (0.01, 100), log=True)}
    equations = {"x": "-k*x", "y": "fast*(x - y)"}
    model = uq.ODEModel(equations, {"x": 1, "y": 1}, parameters, T, start=0, stiff=True)
    data = {"time": T, "x": np.exp(-0.8 * T) + np.random.default_rng(2).normal(0, 3e-6, len(T))}
    problem = uq.Problem(model, data, observe={"x": noise.Normal("x")})
    assert roughened(Objective(problem, Budget()))
    fit = uq.fit(problem, uq.MaximumLikelihood(starts=4), seed=1)
    expected = optimize.least_squares(lambda k: 1e6 * (np.exp(-k * T) - data["x"]), [0.8]).x
    assert fit.converged and fit.estimates["k"] == pytest.approx(expected[0], abs=1e-6)
    assert (fit.starts()["gap"] < 0.01).sum() >= 2


@pytest.mark.parametrize("cap", [150, 400, 700])
def test_a_rough_search_keeps_to_max_runs(cap):
    fit = uq.fit(blots(), uq.MaximumLikelihood(starts=3, max_runs=cap), seed=1)
    assert fit.settings["model_runs"] <= cap
    assert not fit.converged or fit.estimates["k"] == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
def test_a_rough_search_is_the_same_in_worker_processes():
    method = uq.MaximumLikelihood(starts=2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        there = uq.fit(blots(), method, seed=1, executor=executor)
    assert uq.fit(blots(), method, seed=1).starts().equals(there.starts())
