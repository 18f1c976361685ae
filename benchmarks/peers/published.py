"""The published PEtab problems, and pyPESTO over AMICI on them.

The problems must be in ../shared, as for the tests. They are unpacked, and AMICI's models are
compiled, in a folder that lasts between runs: `UQLAB_BENCH_CACHE`, or else the user's cache.
"""

import logging
import os
import shutil
import warnings
import zipfile
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import platformdirs

CONFORMANCE = Path(__file__).parents[3] / "shared" / "conformance"
CACHE = Path(os.environ.get("UQLAB_BENCH_CACHE") or platformdirs.user_cache_dir("uqlab-bench"))

# From the fewest states to the most.
PROBLEMS = (
    *("Armistead", "Beer", "Rahman", "Boehm", "Giordano", "Zheng", "Raimundez", "Bachmann"),
    *("Isensee", "Lang", "Smith", "Chen"),
)

# Where AMICI's default of 10,000 steps is too few. A higher limit slows its adjoint.
MORE_STEPS = {"Lang": 30_000}


def yaml_of(name):
    folder = CACHE / "problems"
    if not folder.is_dir():
        with zipfile.ZipFile(CONFORMANCE / "petab-large.zip") as archive:
            archive.extractall(folder)
        shutil.copytree(CONFORMANCE / "petab-problems", folder, dirs_exist_ok=True)
    (problem,) = folder.glob(f"{name}_*")
    return problem / f"{problem.name}.yaml"


def petab_problem(name):
    """Without its priors, so that the objective is the likelihood alone."""
    import petab.v1

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = petab.v1.Problem.from_yaml(yaml_of(name))
    priors = ["objectivePriorType", "objectivePriorParameters"]
    problem.parameter_df = problem.parameter_df.drop(columns=priors, errors="ignore")
    return problem


def pypesto_problem(name):
    """With pyPESTO's defaults. The first call compiles the model, which needs a C++ compiler."""
    import pypesto.petab

    logging.disable(logging.WARNING)
    importer = pypesto.petab.PetabImporter(
        petab_problem(name), str(CACHE / "amici" / name), name, validate_petab=False
    )
    objective = importer.create_objective_creator().create_objective(verbose=False)
    return importer.create_problem(objective)


class AmiciPeer:
    """A problem at its nominal values, at AMICI's default tolerances: rtol 1e-8 and atol 1e-16."""

    def __init__(self, name):
        self._name = name
        self._tables = petab_problem(name)
        self._problem = pypesto_problem(name)
        self._objective = self._problem.objective
        self._objective.guess_steadystate = False  # a guess would be the last call's answer
        if name in MORE_STEPS:
            self._objective.amici_solver.set_max_steps(MORE_STEPS[name])
        self._point = np.array(self._tables.x_nominal_free_scaled)
        self.nominal = self._tables.parameter_df["nominalValue"]
        self.states = self._objective.amici_model.nx_solver
        self.conditions = len(self._objective.edatas)

    def log_likelihood(self):
        return -self._objective(self._point)

    def gradient(self, values, method):
        """Of the log-likelihood, by the parameters on their scales, in the table's order."""
        from amici.sim.sundials import SensitivityMethod

        self._objective.amici_solver.set_sensitivity_method(getattr(SensitivityMethod, method))
        scaled = self._tables.scale_parameters(values)
        point = np.array([scaled[name] for name in self._tables.x_free_ids])
        return -self._objective(point, sensi_orders=(1,))

    def on_its_scales(self, values, gradient):
        """A gradient by these natural values, as `gradient` would give it."""
        by_name = dict(zip(values, gradient, strict=True))
        scales = self._tables.parameter_df["parameterScale"]
        factors = {"log": 1, "log10": np.log(10)}
        return np.array(
            [
                by_name[name] * (values[name] * factors[scales[name]] if is_log else 1)
                for name in self._tables.x_free_ids
                for is_log in [scales[name] in factors]
            ]
        )

    def predictions(self):
        """In the order of the measurements."""
        from amici.sim.sundials.petab.v1 import rdatas_to_simulation_df

        results = self._objective(self._point, return_dict=True)["rdatas"]
        table = self._tables.measurement_df
        simulated = rdatas_to_simulation_df(results, self._objective.amici_model, table)
        return simulated["simulation"].sort_index().to_numpy()

    def error_of(self, predictions):
        """The largest, relative to each observable's peak, against AMICI at rtol 1e-12."""
        observables = self._tables.measurement_df["observableId"].to_numpy()
        peaks = pd.Series(np.abs(self._exact)).groupby(observables).transform("max")
        return (np.abs(predictions - self._exact) / peaks.where(peaks > 0, 1)).max()

    @cached_property
    def _exact(self):
        file = CACHE / f"{self._name}.npy"
        if not file.exists():
            solver = self._objective.amici_solver
            self._objective.amici_solver = tight = solver.clone()
            tight.set_relative_tolerance(1e-12)
            tight.set_max_steps(10**7)
            np.save(file, self.predictions())
            self._objective.amici_solver = solver
        return np.load(file)


class RoadRunnerPeer:
    """The simulations alone, with no observables or likelihood, at rtol 1e-8 and atol 1e-12."""

    def __init__(self, name):
        import roadrunner
        from petab.v1.sbml import get_model_for_condition

        tables = petab_problem(name)
        self._runs = []
        for condition, rows in tables.measurement_df.groupby("simulationConditionId"):
            document, _ = get_model_for_condition(tables, condition)
            runner = roadrunner.RoadRunner(document.toSBML())
            runner.integrator.relative_tolerance = 1e-8
            runner.integrator.absolute_tolerance = 1e-12
            runner.integrator.maximum_num_steps = 10**6
            self._runs.append((runner, sorted({0.0, *rows["time"]})))

    def simulate(self):
        for runner, times in self._runs:
            runner.reset()
            runner.simulate(times=times)
