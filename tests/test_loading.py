import errno
import inspect
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import uqlab as uq

STORED = Path(__file__).parent / "stored"
KINDS = {
    name
    for name in uq.__all__
    if inspect.isclass(each := getattr(uq, name)) and issubclass(each, uq.Result)
} - {"Result"}


@pytest.fixture(scope="module")
def results():
    parameters = {"β": uq.Parameter(0.5, (-0.1, 1)), "a": uq.Parameter(1, (1, 2))}
    model = uq.ODEModel({"x": "-sqrt(β)*x"}, {"x": "a"}, parameters, range(3))  # some runs fail
    data = pd.DataFrame({"time": [0, 1, 2], "x": [1.5, 0.8, 0.4]})
    task = uq.Problem(model, data, observe={"x": uq.noise.Normal("x", sd=0.05)})
    methods = uq.compare_fits(task, [uq.LeastSquares(), uq.MCMC(ess=50, walkers=6, ensembles=2)], 1)
    tank = uq.ODEModel({"x": "a - x"}, {"x": 0}, parameters, range(3))
    aged = uq.AgeStructuredModel({"x": "a"}, {"x": 0}, {"x": 0}, parameters, [0, 1, 2], [0, 1])
    crowd = uq.PopulationModel(
        pd.DataFrame({"town": ["Åre", "Ulm"] * 20}),
        lambda people, theta, random: {"x": random("x").normal(theta["a"], size=40)},
        lambda people, theta, t, dt, random: {"x": people["x"] + dt},
        {"a": parameters["a"]},
        [0, 1],
        {"x": uq.statistic.Mean("x")},
        by="town",
    )
    means = {"time": [0, 1, 1], "town": ["Åre", "Åre", "Ulm"], "x": [1.4, 2.6, 2], "n": [30, 30, 3]}
    survey = uq.Problem(crowd, means, observe={"x": uq.noise.Moment("x", 0.2, "n")})
    option, aim = (
        uq.Intervention("é", scale={"a": uq.dist.Uniform(1, 2)}, cost=1),
        uq.Objective("x", "max", worth=1),
    )
    both = uq.Intervention("both", parts=[option, uq.Intervention("b", shift={"a": 1}, ramp=1)])
    priced = uq.compare_interventions(tank, [option, both], 100, seed=1)
    return {
        "combined": priced,
        "decision": uq.decide(priced, aim),
        "information": uq.value_of_information(uq.decide(priced, aim)),
        "study": uq.value_of_study(
            uq.decide(priced, aim), lambda theta, n, rng: rng.poisson(n * theta["a"]), [5], cost=0
        ),
        "thresholds": uq.thresholds(tank, option, aim, "a", (0.1, 9), n=20, seed=1),
        "smallest": uq.smallest_intervention(tank, option, aim, 1.2, n=50, seed=1),
        "pairs": uq.sobol(tank, 64, second_order=True, tolerance=0.3, seed=1),
        "validation": uq.emulate(tank, 12, seed=1, times=[2]).validation,
        "morris": uq.morris(tank, 4, seed=1),
        "salib": uq.salib(tank, "sobol", 16, seed=1),
        "design": uq.evaluate(model, {"β": [0.5, -0.1]}, seed=1),
        "shapley": uq.shapley(tank, 64, seed=1),
        "given": uq.given_data(uq.propagate(tank, 100, seed=1), ["S1", "PRCC", "PAWN"]),
        "fit": methods.fits["least squares"],
        "posterior": methods.fits["MCMC"],
        "waves": uq.fit(task, uq.HistoryMatching(max_runs=30, wave_size=15), seed=1),
        "methods": methods,
        "models": uq.compare_models(methods.fits),
        "profile": uq.profile(task, seed=1),
        "identifiability": uq.identifiability(task, seed=1),
        "recovery": uq.check_recovery(task, n=3, seed=1),
        "forecast": uq.forecast(task, times=[3], n=20, seed=1),
        "backtest": uq.backtest(task, origins=[1], horizon=1, n=20, seed=1),
        "equilibria": uq.equilibria(tank),
        "bifurcation": uq.continuation(tank, "a"),
        "sweep": uq.sweep(model, {"β": [-1, 1]}),
        "tornado": uq.tornado(tank),
        "elasticities": uq.elasticities(tank),
        "ages": uq.propagate(aged, 5, seed=1),
        "groups": uq.propagate(crowd, 5, seed=1),
        "moments": uq.fit(survey, uq.SimulatedMoments(), seed=1),
        "propagation": uq.propagate(model, 20, seed=1),
        "clean": uq.propagate(model.with_parameters({"β": 0.5}), 20, seed=1),
        "sobol": uq.sobol(model, 16, seed=1, drop_failed=True),
        "effects": uq.compare_interventions(
            model, [uq.Intervention("ü", set={"a": 1})], 20, seed=1
        ),
    }


def test_every_result_comes_back_exactly_and_opens_in_xarray(results, tmp_path):
    assert {type(result).__name__ for result in results.values()} == KINDS
    for name, result in results.items():
        result.save(path := tmp_path / f"{name}.nc")
        again = uq.load(path)
        assert type(again) is type(result) and again.description == result.description
        xr.testing.assert_identical(again.dataset, result.dataset)
        xr.testing.assert_equal(xr.load_dataset(path), result.dataset)
        pd.testing.assert_frame_equal(again.table(0.8), result.table(0.8), check_exact=True)
        assert (repr(again), again.settings) == (repr(result), result.settings)
        labels = [(warning.code, warning.severity) for warning in result.warnings]
        assert [(warning.code, warning.severity) for warning in again.warnings] == labels
        assert "general" not in dict(labels), name
        if hasattr(result, "failures"):
            assert again.failures().values.tolist() == result.failures().values.tolist()


def test_a_setting_may_be_one_of_numpys_numbers(results, tmp_path):
    uq.decide(results["combined"], uq.Objective("x", "max", summed=np.True_)).save(tmp_path / "a")
    assert uq.load(tmp_path / "a").settings["objective"]["summed"] is True


def test_no_changed_byte_and_no_cut_goes_unnoticed(results, tmp_path):
    results["clean"].save(path := tmp_path / "result.nc")
    whole = path.read_bytes()
    flipped = [
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        for at in range(0, len(whole) - 77, 97)
    ]
    for content in (*flipped, whole[: len(whole) // 2], whole[:-78], b"", b"a,b\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(uq.DataError, match="damaged"):
            uq.load(path)


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"uqlab_format": 99}, "format 99.*upgrade"),
        ({"uqlab_kind": "Prophecy"}, "Prophecy.*upgrade"),
        ({"uqlab_record": "{}"}, "damaged"),
        ({"uqlab_record": "{"}, "damaged"),
    ],
    ids=["format", "kind", "empty record", "broken record"],
)
def test_newer_and_foreign_files_are_refused(attributes, words, tmp_path):
    data = xr.load_dataset(STORED / "format-2" / "propagation.nc")
    data.assign_attrs(attributes).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(uq.DataError, match=words):
        uq.load(tmp_path / "other.nc")


@pytest.mark.parametrize(
    "fault", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()], ids=repr
)
def test_a_save_that_fails_leaves_the_earlier_file(results, fault, tmp_path, monkeypatch):
    def fail(_):
        raise fault

    results["clean"].save(path := tmp_path / "result.nc")
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((uq.DataError, KeyboardInterrupt)):
        results["sobol"].save(path)
    assert [*tmp_path.iterdir()] == [path] and path.read_bytes() == before


def test_every_kind_of_result_has_a_stored_file():
    assert {type(uq.load(path)).__name__ for path in STORED.glob("*/*.nc")} == KINDS


@pytest.mark.parametrize(
    "stored", sorted(STORED.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_files_of_every_format_still_open(stored):
    """These files were saved once, with their tables beside them. They are never rewritten."""
    result, expected = uq.load(stored), pd.read_csv(stored.with_suffix(".csv"))
    table = result.table()[expected.columns].replace("", np.nan)
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    assert result.findings() and result.plot().axes
