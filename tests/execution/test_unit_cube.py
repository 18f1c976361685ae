"""The map between priors and the unit cube, and the hypercubes that fill it."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import uqlab as uq
from uqlab.execution.sampling import Inputs, sample
from uqlab.execution.space_filling import space_filling
from uqlab.execution.unit_cube import UnitCube
from uqlab.parameters.conditional import Conditional

SHARES = uq.dist.Dirichlet({"s1": 2, "s2": 5, "s3": 0.7})
PARAMETERS = {
    "flat": uq.Parameter(1, (0, 3)),
    "log": uq.Parameter(1e-11, (1e-13, 1e-9), log=True),
    "cut": uq.Parameter(9, (8.5, None), uq.dist.Normal(mean=0, sd=1)),
    "wide": uq.Parameter(2, prior=uq.dist.LogNormal(range95=(1, 30))),
    "count": uq.Parameter(3, (1, 9), stats.poisson(3)),
    "listed": uq.Parameter(0.5, prior=stats.rv_discrete(values=([0.5, 2.5], [0.3, 0.7]))()),
    "drawn": uq.Parameter(1, prior=stats.rv_histogram(([1, 3], [0, 1, 4]), density=False)()),
    **{
        name: uq.Parameter(value, prior=SHARES)
        for name, value in [("s1", 0.3), ("s2", 0.6), ("s3", 0.1)]
    },
    "step": uq.Parameter(2, prior=Conditional("wide", "sd", log=True)),
    "sd": 0.3,
}
MODEL = uq.Model(PARAMETERS).with_correlations({("flat", "wide"): 0.7})
CUBE = UnitCube.of(MODEL)


def discrepancy(points):
    return qmc.discrepancy(points, method="WD")


def is_latin(points):
    slices = np.sort(np.floor(points * len(points)), axis=0)
    return (slices == np.arange(len(points))[:, None]).all()


def test_draws_from_the_priors_map_to_independent_uniform_points_and_back():
    theta = sample(Inputs.of(MODEL, None), 2000, "random", 1).theta
    points = CUBE.to_points(theta, np.random.default_rng(1))
    assert points.shape == (2000, len(theta) - 1)
    assert min(stats.kstest(column, "uniform").pvalue for column in points.T) > 0.001
    assert np.abs(np.corrcoef(points.T) - np.eye(len(CUBE.axes))).max() < 0.08
    for name, values in CUBE.to_theta(CUBE.to_points(theta)).items():
        np.testing.assert_allclose(values, theta[name], rtol=1e-6, err_msg=name)
    assert not any(mask.any() for mask in CUBE.outside(theta).values())


def test_a_cube_is_stored_as_plain_data():
    theta = CUBE.design(30, np.random.default_rng(1))
    for copy in (
        UnitCube.from_record(json.loads(json.dumps(CUBE.record()))),
        pickle.loads(pickle.dumps(CUBE)),
    ):
        np.testing.assert_allclose(copy.to_points(theta), CUBE.to_points(theta), atol=1e-4)


def test_values_that_the_priors_rule_out_are_outside():
    theta = CUBE.design(10, np.random.default_rng(1))
    theta["flat"][:2] = 4, 5
    theta["count"][0] = 2.5
    assert [name for name, mask in CUBE.outside(theta).items() if mask.any()] == ["flat", "count"]


def test_a_hypercube_is_more_even_than_scipys_optimised_one():
    points = space_filling(60, 5, np.random.default_rng(1))
    peer = qmc.LatinHypercube(5, optimization="random-cd", rng=1).random(60)
    assert is_latin(points)
    assert discrepancy(points) < discrepancy(peer)


def test_a_hypercube_reaches_the_corners_and_the_centre_as_uniform_points_do():
    points = space_filling(200, 8, np.random.default_rng(1))
    assert ((points - 0.5) ** 2).sum(axis=1).var() == pytest.approx(8 / 180, rel=0.25)


@pytest.mark.parametrize("more", [40, 80, 13])
def test_an_extension_fills_the_gaps(more):
    rng = np.random.default_rng(1)
    first = space_filling(40, 3, rng)
    both = np.concatenate([first, space_filling(more, 3, rng, first)])
    apart = np.concatenate([first, space_filling(more, 3, rng)])
    assert is_latin(both) == (more % 40 == 0)
    assert discrepancy(both) < 0.8 * discrepancy(apart)


def test_a_correlated_design_stays_latin_when_it_is_doubled():
    rng = np.random.default_rng(1)
    first = CUBE.design(50, rng)
    more = CUBE.design(50, rng, first)
    both = {name: np.append(first[name], more[name]) for name in first}
    continuous = [not CUBE.priors[name].is_discrete for name in CUBE.axes]
    assert is_latin(CUBE.uncorrelated().to_points(both)[:, continuous])
    assert stats.spearmanr(both["flat"], both["wide"]).statistic == pytest.approx(0.7, abs=0.05)
    assert np.sum(both["listed"] == 0.5) == pytest.approx(30, abs=1)
