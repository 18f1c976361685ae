"""The published PEtab problems, and pyPESTO over AMICI on them.

The problems must be in ../shared, as for the tests. They are unpacked, and AMICI's models are
compiled, in a folder that lasts between runs: `UQLAB_BENCH_CACHE`, or else the user's cache.
"""

import logging
import os
import shutil
import warnings
import zipfile
from pathlib import Path

import platformdirs

CONFORMANCE = Path(__file__).parents[3] / "shared" / "conformance"
CACHE = Path(os.environ.get("UQLAB_BENCH_CACHE") or platformdirs.user_cache_dir("uqlab-bench"))

# From the fewest states to the most.
PROBLEMS = (
    *("Armistead", "Beer", "Rahman", "Boehm", "Giordano", "Zheng", "Raimundez", "Bachmann"),
    *("Isensee", "Lang", "Smith", "Chen"),
)


def yaml_of(name):
    folder = CACHE / "problems"
    if not folder.is_dir():
        with zipfile.ZipFile(CONFORMANCE / "petab-large.zip") as archive:
            archive.extractall(folder)
        shutil.copytree(CONFORMANCE / "petab-problems", folder, dirs_exist_ok=True)
    (problem,) = folder.glob(f"{name}_*")
    return problem / f"{problem.name}.yaml"


def petab_problem(name):
    import petab.v1

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return petab.v1.Problem.from_yaml(yaml_of(name))


def pypesto_problem(name):
    """With pyPESTO's defaults. The first call compiles the model, which needs a C++ compiler."""
    import pypesto.petab

    logging.disable(logging.WARNING)
    importer = pypesto.petab.PetabImporter(
        petab_problem(name), str(CACHE / "amici" / name), name, validate_petab=False
    )
    objective = importer.create_objective_creator().create_objective(verbose=False)
    return importer.create_problem(objective)
