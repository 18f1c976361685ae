"""The numerics of emulation, against exact functions, fresh points and scikit-learn."""

import io
import pickle

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.stats import qmc

from uqlab.emulation.regression import gaussian_process as gp
from uqlab.emulation.regression.jumps import largest_jumps
from uqlab.emulation.regression.kernels import KERNELS
from uqlab.emulation.regression.polynomials import Polynomials
from uqlab.emulation.regression.selection import fit_surrogate
from uqlab.emulation.regression.sequential import choose_runs
from uqlab.emulation.regression.surrogate import Surrogate
from uqlab.emulation.regression.validation import CrossValidation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TIMES = np.linspace(0, 4, 9)


def design(n, p, seed=1):
    return qmc.LatinHypercube(p, rng=seed).random(n)


def fresh(p, n=2000):
    return np.random.default_rng(99).random((n, p))


def fit(points, y, **options):
    return fit_surrogate(points, y.reshape(len(y), -1), np.random.default_rng(0), **options)


def missed(predicted, true):
    """1 - Q²."""
    true = true.reshape(len(true), -1)
    return np.mean((predicted - true) ** 2, axis=0) / true.var(axis=0)


def kinked(x):
    return np.abs(x[:, 0] - 0.4) * (1 + x[:, 1]) + np.sin(4 * x[:, 2]) / 4 - 0.5


def growth(x):
    """1 at the start, and from 5 to 10⁵ at the end."""
    return (1 + x[:, :1] * TIMES) * np.exp((0.2 + 2.5 * x[:, 1:2]) * TIMES)


@pytest.fixture(scope="module")
def rough():
    x = design(80, 3)
    return fit(x, kinked(x))


@pytest.fixture(scope="module")
def series():
    x = design(28, 2)
    y = np.column_stack([growth(x), np.sin(5 * x[:, 0]) * x[:, 1]])
    return fit(x, y, labels=["size"] * len(TIMES) + ["wave"], shared=True)


def test_polynomials_of_a_normal_sample_are_hermite():
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    x = np.array([-1.5, 0.3, 2.0])
    values = Polynomials.orthonormal_on(z)(x[:, None], np.array([[1], [2], [3]], dtype=np.int8))
    hermite = [x, (x**2 - 1) / np.sqrt(2), (x**3 - 3 * x) / np.sqrt(6)]
    np.testing.assert_allclose(values, hermite, atol=0.02)


@pytest.mark.parametrize("kernel", KERNELS)
def test_gradient_of_the_likelihood(kernel):
    z = 3 * design(25, 3)
    targets = np.column_stack([np.sin(z.sum(axis=1)), z[:, 0] ** 2])
    logs = np.array([0.2, -0.3, 1.0, -4.0])
    expected = optimize.approx_fprime(
        logs, lambda at: gp.objective(at, kernel, z, targets)[0], 1e-6
    )
    np.testing.assert_allclose(gp.objective(logs, kernel, z, targets)[1], expected, atol=1e-4)


@pytest.mark.parametrize(("kernel", "nu"), [("squared exponential", np.inf), ("Matérn 5/2", 2.5)])
def test_process_agrees_with_scikit_learn(kernel, nu):
    """A constant kernel of huge variance is an unknown constant trend."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    z = design(20, 2)
    y = np.sin(5 * z[:, :1]) + z[:, 1:] + 3
    process = gp.condition(gp.Hyperparameters(kernel, np.log([0.3, 0.8, 1e-3])), z, y)
    covariance = kernels.Matern([0.3, 0.8], nu=nu) + kernels.ConstantKernel(1e6)
    peer = GaussianProcessRegressor(covariance, alpha=1e-3, optimizer=None).fit(z, y)
    mean, sd = peer.predict(fresh(2, 30), return_std=True)
    np.testing.assert_allclose(process.mean(fresh(2, 30))[:, 0], mean, atol=1e-4)
    np.testing.assert_allclose(process.variance(fresh(2, 30)) / process.scale, sd**2, rtol=1e-3)
    without_first = gp.condition(process.hyperparameters, z[1:], y[1:])
    np.testing.assert_allclose(process.left_out()[0], y[0] - without_first.mean(z[:1])[0])


def test_a_polynomial_is_exact_far_into_normal_tails():
    def polynomial(x):
        return x[:, 0] ** 3 - 2 * x[:, 1] * x[:, 2]

    x = stats.norm.ppf(design(40, 3))
    surrogate = fit(x, polynomial(x))
    far = 10 * fresh(3, 50) - 5
    np.testing.assert_allclose(surrogate.mean(far)[:, 0], polynomial(far), atol=1e-8)
    assert surrogate.families == ("chaos",)
    assert surrogate.validation.coverage[0] > 0.9


def test_a_power_law_of_log_normal_inputs_is_exact():
    x = np.exp(2 * stats.norm.ppf(design(30, 2))) * [1e-11, 1e9]
    surrogate = fit(x, x[:, 0] ** 1.5 / x[:, 1])
    assert surrogate.transforms == ("log",)
    assert surrogate.mean(np.array([[4e-12, 2e9]]))[0, 0] == pytest.approx(4e-27, rel=1e-6, abs=0)


def test_discrete_and_fixed_inputs():
    u = design(30, 2)
    x = np.column_stack([u[:, 0] > 0.5, np.full(30, 7.0), u[:, 1]])
    surrogate = fit(x, x[:, 0] * x[:, 2] ** 2 - x[:, 2])
    assert surrogate.mean(np.array([[1, 7, 0.5]]))[0, 0] == pytest.approx(-0.25)


def test_fewer_runs_than_inputs():
    x = design(18, 25)
    surrogate = fit(x, 3 * x[:, 4] - x[:, 17])
    assert missed(surrogate.mean(fresh(25)), 3 * fresh(25)[:, 4] - fresh(25)[:, 17]) < 1e-10


@pytest.mark.parametrize("family", ["chaos", "gaussian process"])
def test_selection_finds_no_skill_in_random_numbers(family):
    """Here the leave-one-out error after selection would claim a Q² far above 0."""
    x = design(30, 12)
    surrogate = fit(x, np.random.default_rng(3).normal(size=30), family=family)
    assert surrogate.families == (family,)
    assert surrogate.validation.q2[0] < 0.1


def test_validation_and_intervals_hold_at_fresh_points(rough):
    mean, sd, noise = rough.predict(fresh(3))
    true = kinked(fresh(3))
    assert missed(mean, true) < 0.01
    assert 0.5 < (1 - rough.validation.q2) / missed(mean, true) < 5
    assert 0.88 < np.mean(np.abs(mean[:, 0] - true) < 1.96 * sd[:, 0]) < 0.995
    assert not noise.any()


def test_a_threshold_is_poor():
    x = design(60, 2)
    assert fit(x, 1.0 * (x.sum(axis=1) > 0.9)).validation.q2[0] < 0.93


def test_a_step_in_a_gap_is_found_though_every_run_is_predicted(rough):
    x = design(80, 2)
    x = x[np.abs(x[:, 0] - 0.5) > 0.04]
    assert largest_jumps(fit(x, 1.0 * (x[:, 0] > 0.5))) == pytest.approx([1], abs=0.2)
    assert not largest_jumps(rough).any()


def test_coverage_can_fail():
    observed = np.arange(10.0)[:, None]
    mean = observed + np.where(observed < 4, 3, 1)
    validation = CrossValidation(observed, mean, np.ones((10, 1)), np.zeros((10, 1)))
    assert validation.coverage == pytest.approx([0.6])
    assert validation.q2 == pytest.approx([1 - 4.2 / 8.25])


def test_every_time_is_accurate_on_its_own_scale(series):
    mean, sd, _ = series.predict(fresh(2), range(len(TIMES)))
    np.testing.assert_allclose(mean, growth(fresh(2)), rtol=0.01)
    assert not sd[:, 0].any()
    assert series.families[0] == "constant"
    assert np.isnan(series.validation.q2[0])
    assert series.transforms[1:] == ("log",) * 8 + ("none",)


def test_realisations_have_the_predicted_sd(rough):
    points = fresh(3, 20)
    mean, sd, _ = rough.predict(points)
    scores = (rough.realisations(points, range(400)) - mean) / sd
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.15)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.2)


def test_a_realisation_is_one_function_whatever_is_asked(series):
    points = fresh(2, 600)
    whole = series.realisations(points, [4, 5])
    part = series.realisations(points[550:], [5], [9, 0, 3])
    np.testing.assert_allclose(part[0], whole[1, 550:][:, [9, 0, 3]], rtol=1e-7, atol=1e-7)
    assert not np.array_equal(whole[0], whole[1])


def test_stored_without_pickle_and_with_it(series):
    file = io.BytesIO()
    np.savez(file, **series.to_arrays())
    file.seek(0)
    loaded = Surrogate.from_arrays(np.load(file, allow_pickle=False))
    points = fresh(2, 5)
    for copy in (loaded, pickle.loads(pickle.dumps(series))):
        np.testing.assert_array_equal(copy.predict(points), series.predict(points))
        np.testing.assert_array_equal(
            copy.realisations(points, [1]), series.realisations(points, [1])
        )
        assert copy.families == series.families


def test_missing_cells_and_failed_runs():
    x = design(40, 2)
    y = growth(x)
    y[np.random.default_rng(2).random(y.shape) < 0.1] = np.nan
    y[7] = np.inf
    y[3:, 4] = np.nan
    surrogate = fit(x, y, shared=True)
    mean = surrogate.mean(fresh(2))
    assert np.isnan(mean[:, 4]).all()
    assert np.isnan(surrogate.validation.mean[7]).all()
    assert np.nanmedian(np.abs(mean / growth(fresh(2)) - 1)) < 1e-3


def test_copies_of_runs_neither_flatter_nor_count_as_noise():
    x = design(25, 3)
    once = fit(x, kinked(x), shared=True)
    thrice = fit(np.vstack([x, x, x.round(12)]), np.tile(kinked(x), 3), shared=True)
    assert not thrice.noisy
    assert 0.5 < (1 - thrice.validation.q2) / (1 - once.validation.q2) < 2


def test_noise_that_grows_with_the_output_is_kept_apart():
    def rate(x):
        return 5 * np.exp(4 * x[:, 0] * x[:, 1])

    x = np.tile(design(60, 2), (2, 1))
    surrogate = fit(x, 1.0 * np.random.default_rng(5).poisson(rate(x)))
    points = np.array([[0.3, 0.3], [0.85, 0.85]])
    mean, sd, noise = surrogate.predict(points)
    assert surrogate.noisy
    np.testing.assert_allclose(mean[:, 0], rate(points), rtol=0.15)
    np.testing.assert_allclose(noise[:, 0], np.sqrt(rate(points)), rtol=0.35)
    assert (sd < 0.6 * noise).all()
    runs = surrogate.sample(np.tile(points[1], (2000, 1)), np.random.default_rng(1))
    assert runs.mean() == pytest.approx(mean[1, 0], rel=0.02)
    assert runs.std() == pytest.approx(noise[1, 0], rel=0.1)


def test_outputs_that_never_vary():
    surrogate = fit(design(6, 2), np.zeros(6))
    assert not surrogate.realisations(fresh(2, 3), [1]).any()
    assert len(set(choose_runs(surrogate, fresh(2, 50), 5))) == 5


def test_scales_as_given():
    x = design(30, 2)
    surrogate = fit(x, growth(x / 10), family="gaussian process", rescale=False, shared=True)
    assert set(surrogate.transforms) == {"none"}
    assert missed(surrogate.mean(fresh(2))[:, -1:], growth(fresh(2) / 10)[:, -1]) < 1e-6


@pytest.mark.parametrize(
    ("points", "y", "options", "message"),
    [
        (design(4, 2), np.arange(4.0), {}, "at least 5 successful runs"),
        (np.ones((9, 2)), np.arange(9.0), {}, "but there are 1"),
        (design(9, 2), np.full(9, np.nan), {}, "but there are 0"),
        (np.full((9, 2), np.nan), np.arange(9.0), {}, "not finite"),
        (design(9, 2), np.arange(8.0), {}, "one row for each run"),
        (design(9, 2), np.arange(9.0), {"family": "forest"}, "'chaos' or 'gaussian process'"),
    ],
)
def test_bad_tables(points, y, options, message):
    with pytest.raises(ValueError, match=message):
        fit(points, y, **options)


@pytest.mark.slow
def test_chosen_runs_beat_space_filling_on_a_local_feature():
    def peak(x):
        return x[:, 0] + np.exp(-np.sum((x - [0.3, 0.7]) ** 2, axis=1) / 0.01)

    ratios = []
    for seed in range(3):
        x = design(40, 2, seed)
        for batch in range(4):
            candidates = design(2000, 2, 100 + batch)
            chosen = choose_runs(fit(x, peak(x), shared=True), candidates, 10)
            x = np.vstack([x, candidates[chosen]])
        even = qmc.Halton(2, rng=seed).random(80)
        errors = [missed(fit(z, peak(z)).mean(fresh(2)), peak(fresh(2))) for z in (x, even)]
        ratios.append(errors[0] / errors[1])
    assert np.median(ratios) < 0.5
