import numpy as np
import pytest
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample

import uqlab as uq


def model(function, names="ab", bounds=(0, 1), **options):
    parameters = dict.fromkeys(names, uq.Parameter(0.5, bounds))
    return uq.FunctionModel(function, parameters, vectorized=True, **options)


ISHIGAMI = model(
    lambda p: np.sin(p["a"]) * (1 + 0.1 * p["c"] ** 4) + 7 * np.sin(p["b"]) ** 2,
    "abc",
    (-np.pi, np.pi),
)


def test_ishigami():
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    a, b, ac = parts / parts.sum()
    result = uq.sobol(ISHIGAMI, 2**14, seed=1)
    assert result.table()["S1"].values == pytest.approx([a, b, 0], abs=0.01)
    assert result.table()["ST"].values == pytest.approx([a + ac, b, ac], abs=0.01)
    assert not result.warnings


def test_the_g_function():
    weights = dict(zip("abcdef", [0, 1, 4.5, 9, 99, 99], strict=True))

    def g(p):
        return np.prod([(abs(4 * p[k] - 2) + w) / (1 + w) for k, w in weights.items()], axis=0)

    alone = 1 / (3 * (1 + np.array(list(weights.values()))) ** 2)
    whole, table = np.prod(1 + alone), uq.sobol(model(g, weights), 2**14, seed=1).table()
    assert table["S1"].values == pytest.approx(alone / (whole - 1), abs=0.01)
    assert table["ST"].values == pytest.approx(alone * whole / (1 + alone) / (whole - 1), abs=0.01)


def test_design_indices_and_intervals_are_those_of_salib():
    valencia, times = uq.catalog.valencia(), [260, 1560]
    bounds = {name: each.bounds for name, each in valencia.parameters.items() if each.bounds}
    space = {"num_vars": len(bounds), "names": list(bounds), "bounds": list(bounds.values())}
    design = sample(space, 512, calc_second_order=False, seed=3)
    runs = valencia.simulate(dict(zip(bounds, design.T, strict=True)), times=times)
    table = uq.sobol(valencia, 512, seed=3, times=times).table()
    for (output, time), ours in table.groupby(["output", "time"]):
        values = runs[output].sel(time=time).values
        theirs = analyze(space, values, calc_second_order=False, num_resamples=600, seed=1)
        for index in ("S1", "ST"):
            assert ours[index].values == pytest.approx(theirs[index], abs=1e-9)
            margin = (ours[f"{index}_upper"] - ours[index]).values
            assert margin == pytest.approx(theirs[f"{index}_conf"], rel=0.15, abs=1e-12)


def test_failed_runs_stop_it_unless_their_rows_are_dropped():
    broken = model(lambda p: np.where(p["a"] > 0.99, np.nan, p["b"]))
    with pytest.raises(uq.SimulationError, match=r"of 4,096 runs failed, all with a between 0\.99"):
        uq.sobol(broken, 1024, seed=1)
    result = uq.sobol(broken, 1024, seed=1, drop_failed=True)
    assert "left out" in result.warnings[0] and (result.failures()["a"] > 0.99).all()
    assert result.table()["ST"].values == pytest.approx([0, 1], abs=0.03)


def test_constants_and_round_off_have_no_variance():
    def outputs(p):
        return {
            "zero": 0 * p["a"],
            "noise": (p["a"] + p["b"] + 1000) - p["a"] - p["b"],
            "a": p["a"],
        }

    result = uq.sobol(model(outputs), 1024, seed=1)
    table = result.table()
    assert table["no_variance"].tolist() == [True] * 4 + [False] * 2
    assert table["S1"].values == pytest.approx([np.nan] * 4 + [1, 0], abs=0.01, nan_ok=True)
    assert "does not vary" in repr(result) and len(result.plot().axes) == 3


def test_too_small_a_sample_gives_raw_values_and_a_warning():
    result = uq.sobol(ISHIGAMI, 16, seed=1)
    assert "n = 16 is too small" in result.warnings[0]
    assert (result.table()["S1"] > result.table()["ST"]).any()


def test_noise_is_not_put_down_to_an_unused_parameter():
    noisy = model(lambda p, rng: p["a"] + rng.random(len(p["a"])), stochastic=True)
    total = uq.sobol(noisy, 4096, seed=1).table().set_index("parameter")["ST"]
    assert total["b"] == 0 and total[["a", "(noise)"]].values == pytest.approx(0.5, abs=0.05)
