"""Data at the end of a noise's range, unlike columns, and comparisons that are not fair."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import uqlab as uq

P, noise = uq.Parameter, uq.noise
LEVELS = uq.ODEModel(
    {"u": 0, "v": 0}, {"u": "a", "v": "b"}, dict.fromkeys("ab", P(1, (-99, 99))), range(101)
)
METHODS = [uq.LeastSquares(), uq.MaximumLikelihood(), uq.MultipleShooting()]


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_share_that_saturates_adds_no_information(method):
    model = uq.ODEModel(
        {"p": "r*p*(1 - p)"}, {"p": "p0"}, {"r": P(0.5, (0, 3)), "p0": P(0.01, (0, 1))}, [0, 100]
    )
    times, counts = np.arange(0, 101, 5), np.array([1, 4, 36, 50, 49] + [50] * 16)

    def cost(x):
        return -stats.binom.logpmf(counts, 50, special.expit(x[0] * times + x[1])).sum()

    exact = optimize.minimize(cost, [0.5, -4], method="Nelder-Mead", tol=1e-10).x
    chances = special.expit(exact[0] * times + exact[1])
    design = np.column_stack([times, times**0]) * np.sqrt(50 * chances * (1 - chances))[:, None]
    task = uq.Problem(model, {"time": times, "y": counts}, observe={"y": noise.Binomial("p", 50)})
    row = uq.fit(task, method, seed=1).table().iloc[0]
    assert row["estimate"] == pytest.approx(exact[0], rel=1e-3)
    assert row["sd"] == pytest.approx(np.linalg.inv(design.T @ design)[0, 0] ** 0.5, rel=0.02)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("observed", [noise.Poisson, noise.NegativeBinomial])
def test_weeks_without_cases_after_an_epidemic_change_nothing(method, observed):
    model = uq.CompartmentModel(
        [("S", "I", "beta*S*I/1e4"), ("I", "R", "g*I")],
        {"S": 9990, "I": 10, "R": 0},
        {"beta": P(0.8, (0, 3)), "g": P(0.3, (0.05, 1))},
        [0, 9],
        outputs={"C": "I + R"},
    )
    data = pd.DataFrame(
        {"time": 7 * np.arange(1, 26), "c": [970, 6164, 1465, 147, 18, 1, 1] + [0] * 18}
    )
    observe = {"c": observed("C", *[500] * (observed is noise.NegativeBinomial), interval=7)}
    short, whole = (uq.Problem(model, rows, observe=observe) for rows in (data[:10], data))
    fit = uq.fit(whole, method, seed=1)
    assert fit.converged and fit.warnings == []
    expected = uq.fit(short, uq.MaximumLikelihood(), seed=1).table()[["estimate", "sd"]]
    assert fit.table()[["estimate", "sd"]].values == pytest.approx(expected.values, rel=2e-3)


def test_small_counts_raise_no_false_alarms():
    times = np.arange(1, 41)
    model = uq.ODEModel(
        {"x": "-k*x"}, {"x": "a"}, {"k": P(0.3, (0, 2)), "a": P(20, (0, 99))}, [0, 9]
    )
    for seed in range(60, 85):
        counts = np.random.default_rng(seed).poisson(20 * np.exp(-0.3 * times))
        task = uq.Problem(model, {"time": times, "y": counts}, observe={"y": noise.Poisson("x")})
        assert "their stated sd" not in repr(uq.fit(task, uq.MaximumLikelihood(starts=1)))


def test_each_parameter_has_the_freedom_of_the_columns_that_inform_it():
    data = {"time": range(100), "u": [4, 6] * 50, "v": [9, 10, 11] + [None] * 97}
    task = uq.Problem(LEVELS, data, observe={"u": noise.Normal("u", 1), "v": noise.Normal("v")})
    fit, exact = uq.fit(task, seed=1), [0.196, stats.t.ppf(0.975, 2) / 3**0.5]
    for table in (fit.table()[:2], uq.profile(task, fit, seed=1).table()):
        assert (table["upper"] - table["estimate"]).values == pytest.approx(exact, rel=2e-3)
    assert uq.propagate(LEVELS, draws=fit, times=[0], seed=1).draws["a"].between(4.5, 5.5).all()


def level(observed, values):
    data = {"time": range(len(values)), "y": values}
    return uq.Problem(LEVELS, data, observe={"y": observed}, estimate=["a"])


@pytest.mark.parametrize(
    "observed", [noise.Poisson("u", weight=0.1), noise.NegativeBinomial("u", 20, weight=0.25)]
)
def test_simulated_counts_follow_their_weights(observed):
    task = level(observed, [45, 55] * 10)
    one, other = (uq.fit(task, each, seed=1).table()["sd"][0] for each in (None, uq.Bootstrap()))
    assert other == pytest.approx(one, rel=0.08)


def test_a_dispersions_interval_follows_its_likelihood():
    counts = np.array([3, 5, 4, 8, 2, 6, 5, 7, 4, 6])
    lower = uq.fit(level(noise.NegativeBinomial("u"), counts), uq.MaximumLikelihood(), 1).table()[
        "lower"
    ][1]
    drop = (
        stats.poisson.logpmf(counts, 5) - stats.nbinom.logpmf(counts, lower, lower / (lower + 5))
    ).sum()
    assert drop == pytest.approx(1.92, abs=0.03)


def test_a_forecast_of_growth_has_the_interval_of_its_logarithm():
    model = uq.ODEModel(
        {"x": "r*x"}, {"x": "x0"}, {"r": P(0.3, (0, 2)), "x0": P(5, (0, 99))}, [0, 9]
    )
    times = np.array([1, 2, 3, 4, 5, 6, 20])
    data = {"time": times, "y": 5 * np.exp(0.3 * times)}
    task = uq.Problem(model, data, observe={"y": noise.LogNormal("x", 0.3)}, holdout=20)
    row, margin = (
        uq.fit(task, seed=1).residuals().iloc[-1],
        1.96 * 0.3 * np.sqrt(7 / 6 + 16.5**2 / 17.5),
    )
    assert np.log([row["lower"], row["upper"]]) == pytest.approx(
        np.log(5) + 6 + np.array([-margin, margin]), abs=0.15
    )


def test_only_likelihoods_on_one_scale_are_compared():
    counts = [3, 9, 4, 12, 2]
    plain = uq.fit(level(noise.Poisson("u"), counts))
    for other in (noise.Poisson("u", weight=0.1), noise.Normal("u")):
        with pytest.raises(uq.UsageError, match="not on one scale"):
            uq.compare_models({"plain": plain, "other": uq.fit(level(other, counts))})

    def at(times, values):
        return uq.fit(
            uq.Problem(
                LEVELS,
                {"time": times, "y": values},
                observe={"y": noise.Poisson("u")},
                estimate="a",
            )
        )

    reversed_rows = uq.compare_models({"plain": plain, "other": at(range(4, -1, -1), counts[::-1])})
    assert reversed_rows.table()["delta_aic"].values == pytest.approx(0, abs=1e-6)
    with pytest.raises(uq.UsageError, match="same observations"):
        uq.compare_models({"plain": plain, "other": at(range(0, 10, 2), counts)})


def test_a_profile_names_a_second_peak():
    model = uq.FunctionModel(lambda p: p["a"] ** 2, {"a": P(1, (-5, 5))})
    task = uq.Problem(model, {"y": [4, 4.1, 3.9]}, observe={"y": noise.Normal("y", 0.1)})
    assert "(a = −2)" in uq.profile(task, uq.fit(task, seed=1), seed=1).warnings[0]


def test_a_prior_on_the_noise_is_used_or_said_not_to_be():
    task = level(
        noise.Normal("u", P(1, prior=uq.dist.LogNormal(median=1, sigma=0.1))), [5, 5.1, 4.9]
    )
    assert "prior of sd_y, not its shape" in repr(uq.fit(task, seed=1))
    fit = uq.fit(task, uq.MaximumLikelihood(priors=True), seed=1)
    assert fit.warnings == [] and fit.table()["sd"][1] == pytest.approx(0.096, abs=0.005)


def test_a_search_that_is_stuck_at_failing_runs_has_not_converged():
    model = uq.FunctionModel(lambda p: p["a"] + 0 * np.sqrt(2 - p["a"]), {"a": P(1)})
    task = uq.Problem(model, {"y": [3.0]}, observe={"y": noise.Normal("y", 0.1)})
    for method in (uq.MaximumLikelihood(), uq.LeastSquares()):
        assert not uq.fit(task, method, seed=1).converged
