"""Likelihoods against SciPy's distributions, and fits against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import uqlab as uq

P, noise = uq.Parameter, uq.noise
T = np.arange(1.0, 7.0)
COUNTS = np.array([0, 3, 4, 11, 9, 30])


def linear(observed, values, **columns):
    model = uq.FunctionModel(lambda p: p["a"] * T, {"a": P(0.1, (0, None))}, T)
    return uq.Problem(model, {"time": T, "y": values, **columns}, observe={"y": observed})


@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(st.floats(0.001, 0.16), st.floats(0.05, 50))
def test_densities_equal_scipys(a, scale):
    mean = a * T
    cases = [
        (noise.Normal("y", scale), COUNTS, stats.norm(mean, scale).logpdf),
        (noise.LogNormal("y", scale), COUNTS + 1, stats.lognorm(scale, scale=mean).logpdf),
        (noise.Poisson("y"), COUNTS, stats.poisson(mean).logpmf),
        (
            noise.NegativeBinomial("y", scale),
            COUNTS,
            stats.nbinom(scale, scale / (scale + mean)).logpmf,
        ),
        (noise.Binomial("y", 40), COUNTS, stats.binom(40, mean).logpmf),
    ]
    for observed, values, exact in cases:
        assert linear(observed, values).log_likelihood({"a": a}) == pytest.approx(
            exact(values).sum()
        )
    shares = linear(noise.Binomial("y", "n", shares=True), COUNTS / 40, n=40)
    assert shares.log_likelihood({"a": a}) == pytest.approx(exact(COUNTS).sum())


def survey(values, **arguments):
    parameters = {"b": P(1, (0, None)), "c": P(1, (0, None))}
    model = uq.FunctionModel(lambda p: {"A": 1.0, "B": p["b"], "C": p["c"]}, parameters)
    observe = {("a", "b", "c"): noise.Multinomial(["A", "B", "C"], **arguments)}
    return uq.Problem(model, dict(zip("abc", np.transpose(values), strict=True)), observe=observe)


@pytest.mark.parametrize(("factor", "n"), [(1, None), (1, 200), (1 / 200, 200), (1 / 2, 200)])
def test_a_survey_as_counts_shares_or_percentages(factor, n):
    counts = np.array([[100, 60, 40], [90, 110, 0]])
    task = survey(counts * factor, n=n)
    exact = stats.multinomial.logpmf(counts, 200, np.array([1, 2, 3]) / 6).sum()
    assert task.log_likelihood({"b": 2, "c": 3}) == pytest.approx(exact)
    table = uq.fit(task, uq.MaximumLikelihood(), seed=1).table()
    ratios = np.array([170, 40]) / 190
    assert table["estimate"].values == pytest.approx(ratios, rel=1e-6)
    assert table["sd"].values == pytest.approx(
        ratios * np.sqrt(1 / 190 + 1 / (190 * ratios)), rel=1e-5
    )


@pytest.mark.parametrize("method", [uq.LeastSquares(), uq.MaximumLikelihood()])
def test_estimates_in_closed_form(method):
    rate = COUNTS.sum() / T.sum()
    table = uq.fit(linear(noise.Poisson("y"), COUNTS), method, seed=1).table()
    assert table.loc[0, ["estimate", "sd"]].tolist() == pytest.approx(
        [rate, (rate / T.sum()) ** 0.5]
    )
    logs = np.log((COUNTS + 1) / T)
    table = uq.fit(linear(noise.LogNormal("y"), COUNTS + 1), method, seed=1).table()
    sigma = logs.std(ddof=int(isinstance(method, uq.LeastSquares)))
    assert table["estimate"].tolist() == pytest.approx([np.exp(logs.mean()), sigma], rel=1e-6)


def test_the_dispersion_equals_a_direct_search():
    def cost(x):
        a, k = np.exp(x)
        return -stats.nbinom.logpmf(COUNTS, k, k / (k + a * T)).sum()

    exact = optimize.minimize(cost, [1, 1], method="Nelder-Mead", tol=1e-10)
    fit = uq.fit(linear(noise.NegativeBinomial("y"), COUNTS), uq.MaximumLikelihood(), seed=1)
    assert fit.table()["parameter"].tolist() == ["a", "dispersion_y"]
    assert fit.table()["estimate"].values == pytest.approx(np.exp(exact.x), rel=1e-3)
    assert fit.log_likelihood == pytest.approx(-exact.fun)


def test_counts_without_extra_spread_and_with_too_much_are_pointed_out():
    assert "use Poisson" in repr(uq.fit(linear(noise.NegativeBinomial("y"), 3 * T), seed=1))
    assert "use NegativeBinomial" in repr(uq.fit(linear(noise.Poisson("y"), 20 * COUNTS), seed=1))


def test_weights_divide_the_variance():
    weights = np.array([1, 4, 0, 2, 1, 9])
    kept = weights > 0
    weighted = linear(noise.Normal("y", 2, weight="w"), COUNTS, w=weights)
    exact = stats.norm.logpdf(COUNTS[kept], T[kept], 2 / np.sqrt(weights[kept])).sum()
    assert weighted.log_likelihood({"a": 1}) == pytest.approx(exact)
    fit = uq.fit(linear(noise.Poisson("y", weight="w"), COUNTS, w=weights), seed=1)
    assert fit.estimates["a"] == pytest.approx(weights @ COUNTS / (weights @ T))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: linear(noise.Poisson("y"), COUNTS + 0.5), "row 1 .* whole count"),
        (lambda: linear(noise.NegativeBinomial("y"), COUNTS - 1), "row 1 .* whole count"),
        (lambda: linear(noise.LogNormal("y"), COUNTS), "row 1 .* above 0"),
        (lambda: linear(noise.Binomial("y", 20), COUNTS), "row 6 .* from 0 to n"),
        (lambda: linear(noise.Binomial("y", 40), COUNTS / 40), "shares=True"),
        (lambda: linear(noise.Normal("y", weight="w"), COUNTS, w=-1), "row 1 .* weight"),
        (lambda: noise.Binomial("y"), "The n of 'y'"),
        (lambda: noise.Normal("y", -1), "The sd of 'y'"),
        (lambda: noise.Multinomial("y"), "two or more outputs"),
        (lambda: survey([[0.5, 0.2, 0.1]], n=200), "give every class"),
        (lambda: survey([[0.5, 0.3, 0.2]]), "give n= for shares"),
        (lambda: survey([[5, np.nan, 2]]), "all of a row's classes"),
        (lambda: linear(noise.Multinomial(["y", "y"]), COUNTS), "a column for each output"),
    ],
)
def test_data_that_do_not_suit_the_noise_are_refused(make, words):
    with pytest.raises(uq.UQLabError, match=words):
        make()


def test_data_that_the_model_rules_out_are_named():
    model = uq.ODEModel({"x": "a"}, {"x": 0}, {"a": P(1)}, [0, 1])
    task = uq.Problem(model, {"time": [0, 1], "y": [2, 5]}, observe={"y": noise.Poisson("x")})
    assert task.log_likelihood() == -np.inf
    with pytest.raises(uq.UsageError, match="row 1 has 2 for 'y' where the model gives 0"):
        uq.fit(task)
