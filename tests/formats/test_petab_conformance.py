import warnings
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml

import uqlab as uq

pytestmark = pytest.mark.conformance

OF_FORMAT_2 = [1, 2, 3, 5, 6, 7, 9, 10, 11, 13, 14, 15, 17, 18, 21, 22, 23, 25, 26, 27, 29, 30, 31]
# Log-likelihoods at the nominal values, as published with the problems, by AMICI or libRoadRunner.
LARGE = {
    "Armistead_CellDeathDis2024": 301.9162,
    "Bachmann_MSB2011": 418.4057,
    "Beer_MolBioSystems2014": 58622.9146,
    "Chen_MSB2009": -130591.753,  # by AMICI 1.0.1; the published -115700.1193 is not reproduced
    "Isensee_JCB2018": -3949.3760,
    "Lang_PLOSComputBiol2024": 2741.6964,
    "Raimundez_PCB2020": -550.0366,
    "Smith_BMCSystBiol2013": -888198.4365,
    "Zheng_PNAS2012": 278.3335,
}


@pytest.fixture(scope="module")
def unpacked(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("petab")
    for name in ("petab-suite-2.zip", "petab-large.zip"):
        with zipfile.ZipFile(shared / "conformance" / name) as archive:
            archive.extractall(folder)
    return folder


def loaded(path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The nominal value of")
        return uq.load_petab(path)


@pytest.mark.parametrize("case", [f"{n:04}" for n in range(1, 21)])
def test_the_petab_suite(shared, case):
    require_solution(shared / "conformance" / "petab-suite" / case, case)


@pytest.mark.slow
@pytest.mark.parametrize("case", [f"{n:04}" for n in OF_FORMAT_2])
def test_the_suite_of_format_2(unpacked, case):
    require_solution(unpacked / case, case)


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_large_problems_have_their_likelihoods(unpacked, name):
    with warnings.catch_warnings(action="ignore"):  # of what some have to spare, or out of range
        problem = uq.load_petab(unpacked / name / f"{name}.yaml")
    assert problem.log_likelihood() == pytest.approx(LARGE[name], rel=2e-8, abs=2e-4)
    if name.startswith("Chen"):
        table = pd.read_csv(unpacked / name / f"simulatedData_{name}.tsv", sep="\t")
        expected = table["simulation"].to_numpy()
        assert problem.predict()["prediction"].values == pytest.approx(expected, 5e-3, 1e-6)


def require_solution(folder, case):
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_bytes())
    problem = loaded(folder / f"_{case}.yaml")
    expected, ours = pd.read_csv(folder / "_simulations.tsv", sep="\t"), problem.predict()
    assert ours["observableId"].tolist() == expected["observableId"].tolist()
    assert ours["prediction"].values == pytest.approx(
        expected["simulation"].values, abs=solution["tol_simulations"]
    )
    assert problem.log_likelihood() == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    mean = problem._mean(problem.stated, problem.operator.fitted_view)
    misses = problem.likelihood.residuals(mean, problem.scales_at(None, mean))
    assert (misses**2).sum() == pytest.approx(solution["chi2"], abs=solution["tol_chi2"])
    for name, density in solution.get("log_prior", {}).items():
        parameter = problem.estimated[name]
        assert parameter.log_density(np.array(parameter.value)) == pytest.approx(density, abs=1e-12)


def published(shared, name):
    return uq.load_petab(shared / "conformance" / "petab-problems" / name / f"{name}.yaml")


@pytest.mark.parametrize(
    "name", ["Boehm_JProteomeRes2014", "Giordano_Nature2020", "Rahman_MBS2016"]
)
def test_published_problems_give_their_simulated_data(shared, name):
    table = shared / "conformance" / "petab-problems" / name / f"simulatedData_{name}.tsv"
    expected = pd.read_csv(table, sep="\t")["simulation"].values
    assert published(shared, name).predict()["prediction"].values == pytest.approx(
        expected, rel=1e-4, abs=1e-12
    )


def test_boehms_likelihood_is_reached_from_afar(shared):
    """benchmarks/stiff_speed.py does so from 100 random starts."""
    problem = published(shared, "Boehm_JProteomeRes2014")
    nominal, factors = problem.log_likelihood(), [0.2, 30, 5, 4, 0.01, 0.1]
    for (name, each), factor in zip(problem.estimated.items(), factors, strict=True):
        problem.estimated[name] = replace(each, value=factor * each.value)
    fit = uq.fit(problem, uq.MaximumLikelihood(starts=1), seed=1)
    assert fit.converged and fit.log_likelihood == pytest.approx(nominal, abs=0.1)
