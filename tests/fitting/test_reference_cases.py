import numpy as np
import pytest
from scipy import optimize

import uqlab as uq

P = uq.Parameter
T = np.arange(12.0)


def decay(t, a, k):
    return a * np.exp(-k * t)


Y = decay(T, 5, 0.3) + np.random.default_rng(2).normal(0, 0.1, len(T))


def decay_problem(sd=None):
    model = uq.ODEModel({"x": "-k*x"}, {"x": "a"}, {"a": P(1), "k": P(1)}, T)
    data = {"time": T, "y": Y, "s": 0.1 + 0.01 * T}
    return uq.Problem(model, data, observe={"y": uq.noise.Normal("x", sd)})


def valencia_problem():
    model = uq.catalog.valencia(shares_sum_to_one=True).with_parameters(
        {"beta": P(0.001, bounds=(0, 0.01)), "gamma": P(0.0003, bounds=(0, 0.01))}
    )
    shares = {"N": [0.522, 0.485], "S": [0.362, 0.378], "O": [0.116, 0.137]}
    sds = {f"{name}_sd": np.sqrt(np.divide(each, [4319, 4012])) for name, each in shares.items()}
    return uq.Problem(
        model,
        {"time": [0, 260], **shares, **sds},
        observe={name: uq.noise.Normal(name, f"{name}_sd") for name in shares},
        estimate=["beta", "gamma", "N_2000", "O_2000"],
    )


@pytest.mark.parametrize("known", [True, False])
def test_a_decay_equals_curve_fit(known):
    sigma = 0.1 + 0.01 * T if known else None
    estimate, covariance = optimize.curve_fit(decay, T, Y, [4, 0.4], sigma, absolute_sigma=known)
    table = uq.fit(decay_problem("s" if known else None)).table()[:2]
    assert table["estimate"].values == pytest.approx(estimate, rel=1e-5)
    assert table["sd"].values == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_the_valencia_surveys_are_met_exactly():
    task = valencia_problem()
    fit = uq.fit(task)
    assert fit.converged and np.isfinite(fit.table()["sd"]).all()
    assert fit.estimates["beta"] == pytest.approx(0.0011155, abs=5e-8)
    assert fit.estimates["gamma"] == pytest.approx(0.00032247, abs=5e-9)
    rows = task.predict(fit.estimates)
    assert rows["prediction"].values == pytest.approx(rows["observed"].values, abs=1e-7)


def test_early_growth_does_not_separate_infection_from_recovery():
    model = uq.ODEModel(
        {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
        {"S": "N - 1", "I": 1},
        {"N": 1e9, "beta": P(1, (0, 5)), "gamma": P(0.5, (0, 5))},
        T,
    )
    data = {"time": T, "cases": np.exp(0.3 * T).round()}
    fit = uq.fit(uq.Problem(model, data, observe={"cases": uq.noise.Normal("I", 1)}))
    assert fit.estimates["beta"] - fit.estimates["gamma"] == pytest.approx(0.3, abs=0.005)
    assert any("cannot determine beta and gamma" in each for each in fit.warnings)


@pytest.mark.parametrize("max_runs", [8, 50_000])
def test_numpys_error_state_is_restored(max_runs):
    before = np.geterr()
    fit = uq.fit(decay_problem(), uq.LeastSquares(max_runs=max_runs))
    assert fit.converged == (max_runs > 8) and np.geterr() == before


def test_a_loaded_fit_gives_the_same_draws(tmp_path):
    task = decay_problem()
    fit = uq.fit(task)
    fit.save(tmp_path / "fit.nc")
    again = uq.load(tmp_path / "fit.nc")
    one, other = (uq.propagate(task.model, 50, draws=each, seed=1) for each in (fit, again))
    assert again.estimates == fit.estimates and one.draws.equals(other.draws)


def test_draws_carry_on_that_the_fit_did_not_converge():
    task = decay_problem("s")
    fit = uq.fit(task, uq.LeastSquares(max_runs=20))
    warnings = uq.propagate(task.model, 50, draws=fit, seed=1).warnings
    assert any("did not converge" in each for each in warnings)


def test_stochastic_models_and_dirichlet_shares_are_refused():
    noisy = uq.FunctionModel(lambda p, rng: p["a"] + rng.normal(), {"a": P(1)}, stochastic=True)
    share = P(0.5, prior=uq.dist.Dirichlet({"a": 2, "b": 2}))
    shared = uq.FunctionModel(lambda p: p["a"], {"a": share, "b": share})
    for model, words in [(noisy, "stochastic"), (shared, "Dirichlet")]:
        with pytest.raises(uq.UsageError, match=words):
            uq.fit(uq.Problem(model, {"y": [0.4, 0.6]}, observe={"y": uq.noise.Normal("y", 1)}))
