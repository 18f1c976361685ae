"""The time courses of the SBML Test Suite: each is right, or is refused by name."""

import zipfile

import numpy as np
import pytest

import uqlab as uq
from uqlab.formats.sbml.document import read_document
from uqlab.formats.sbml.formulas import own_name
from uqlab.models.batch import Batch

PARTS = 4  # so that workers share them
REFUSED = {  # by the words that name the feature
    "a fast reaction": (
        *(871, 873, 875, 987, 1051, 1053, 1397, 1399, 1539),
        *(1545, 1547, 1549, 1551, 1559, 1565, 1567, 1569, 1571),
    ),
    "the same priority": (965, 1589, 1591, 1593, 1599, 1605, 1627),
    "a delay whose lag depends on": (981, 983, 985),
    "could determine any of S1 and S2": (1787,),
    "gives R no value": (951,),
}


@pytest.fixture(scope="module")
def cases(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sbml-suite")
    with zipfile.ZipFile(shared / "conformance" / "sbml-suite.zip") as archive:
        archive.extractall(folder)
    return sorted(path for path in folder.iterdir() if path.is_dir())


@pytest.mark.conformance
@pytest.mark.slow
@pytest.mark.parametrize("part", range(PARTS))
def test_865_cases_are_right_and_the_other_30_are_refused_by_name(cases, part):
    features = {number: words for words, numbers in REFUSED.items() for number in numbers}
    assert (len(cases), len(features)) == (895, 30)
    faults = {}
    for case in np.array_split(cases, PARTS)[part]:  # neighbours often share their kernel
        outcome = verdict(case)
        words = features.get(int(case.name))
        is_refused_by_name = words and outcome.startswith("refused") and words in outcome
        if not (is_refused_by_name if words else outcome == "right"):
            faults[case.name] = outcome
    assert faults == {}


def verdict(folder):
    """One of "right", "wrong: ..." and "refused: ..."."""
    (path,) = folder.glob(f"{folder.name}-sbml-*.xml")
    lines = (folder / f"{folder.name}-settings.txt").read_text("utf-8").splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    start = float(settings["start"])
    times = np.linspace(start, start + float(settings["duration"]), int(settings["steps"]) + 1)
    header, *rows = (folder / f"{folder.name}-results.csv").read_text("utf-8").splitlines()
    columns = np.array([row.split(",") for row in rows if row.strip()], float).T
    expected = dict(zip(names_in(header)[1:], columns[1:], strict=True))
    try:
        courses = simulated(path, times, settings)
    except (uq.ModelError, uq.SimulationError) as error:
        return f"refused: {error}"
    for name, course in courses.items():
        tolerances = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
        agrees = np.isclose(course, expected[name], equal_nan=True, **tolerances)
        if not agrees.all():
            at = agrees.argmin()
            return f"wrong: {name} at {times[at]:g} is {course[at]:g}, not {expected[name][at]:g}"
    return "right"


def names_in(setting):
    return [name.strip() for name in setting.split(",") if name.strip()]


def simulated(path, times, settings):
    """The variables that the settings ask for, with each species in the unit that they ask for."""
    document = read_document(path)
    sbml = document.getModel()
    formulas = {}
    for name in names_in(settings["variables"]):
        formulas[name] = own_name(name)
        species = sbml.getSpecies(name)
        if species is None or is_point(sbml.getCompartment(species.getCompartment())):
            continue
        volume = own_name(species.getCompartment())
        if name in names_in(settings["amount"]) and not species.getHasOnlySubstanceUnits():
            formulas[name] += f"*{volume}"
        if name in names_in(settings["concentration"]) and species.getHasOnlySubstanceUnits():
            formulas[name] += f"/{volume}"
    outputs = {f"asked_{name}": formula for name, formula in formulas.items()}
    model = uq.load_sbml(path, times=times).with_outputs(outputs)
    runs = model.run_batch(Batch({}, 1, times, 0))
    for reason in runs.failures.values():
        raise uq.SimulationError(reason)
    return {name: runs.values[runs.layout.rows[f"asked_{name}"], 0] for name in formulas}


def is_point(compartment):
    has_size = compartment.getLevel() > 2 and compartment.isSetSize()
    return compartment.getSpatialDimensionsAsDouble() == 0 and not has_size
