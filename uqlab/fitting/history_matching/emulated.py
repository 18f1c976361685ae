"""A problem in which the emulators stand in for the model, so that what follows costs no run."""

import copy
from dataclasses import dataclass

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.density import Density
from uqlab.fitting.history_matching.comparison import Comparison
from uqlab.fitting.history_matching.discrepancy import Discrepancy
from uqlab.fitting.history_matching.emulator import Factors
from uqlab.fitting.history_matching.region import Region
from uqlab.fitting.problem.operator import View
from uqlab.fitting.protocols import ProblemLike
from uqlab.fitting.search.budget import Budget
from uqlab.fitting.search.objective import Objective
from uqlab.models.capabilities import Capabilities
from uqlab.models.model import Model
from uqlab.results.description import ModelDescription
from uqlab.tables.clock import Clock


@dataclass
class _Free(Budget):
    """Of predictions that call no model."""

    def spend(self, calls: int) -> bool:
        return True


class _StandIn(Model):
    """What a fit asks of an emulator: it is quick, is not random, and has only the data's times."""

    capabilities = Capabilities(compiled=True, precision=1e-9)

    def __init__(self, model: Model) -> None:
        self.parameters = model.parameters
        self._model = model

    def model_description(self, clock: Clock | None = None) -> ModelDescription:
        return self._model.model_description(clock)


class EmulatedObjective(Objective):
    """Its predictions are the means of the emulators, of the fitted observations or of all.

    The waves are added to its `region`, and `runs` is the budget of the whole fit.
    """

    def __init__(
        self, problem: ProblemLike, runs: Budget | None, discrepancy: Discrepancy, seed: int
    ) -> None:
        emulated = copy.copy(problem)
        vars(emulated).update(model=_StandIn(problem.model))
        super().__init__(emulated, _Free(parent=runs))
        self.region = Region()
        self.comparison = Comparison(problem, discrepancy)
        self.discrepancy = discrepancy
        self._seed = seed

    def density(self) -> Density:
        density = Density(self.problem, self.runs)
        density.objective = self
        return density

    def predict(self, points: Array, view: View | None = None, strict: bool = False) -> Array:
        mean = self.region.emulate(points.T).mean
        rows = self.comparison.rows
        fitted = self.comparison.completed(mean[rows], points.T)
        if view is None or view is self.view:
            return fitted
        mean[rows] = fitted[: len(rows)]
        if view.formulas is None:
            return mean[: view.size]
        with np.errstate(all="ignore"):
            return view.formulas.completed(mean, self.names, list(points))

    def scatter(self, point: Array, n: int) -> Array | float:
        """Draws of the emulator's error, a random model's noise and the discrepancy."""
        rng = np.random.default_rng([self._seed, 5])
        size = len(self.discrepancy.absolute)
        emulated = self.region.emulate(point[None])
        loadings, unique = Factors.of(self.region.finest.emulator.residuals[:, :size])
        scores = loadings @ rng.standard_normal((loadings.shape[1], n))
        scores += np.sqrt(unique) * rng.standard_normal((size, n))
        draws = np.zeros((self.problem.operator.whole_view.size, n))
        draws[:size] = np.hypot(emulated.error, emulated.noise)[:size] * scores
        discrepancy = np.sqrt(self.discrepancy.variance(emulated.mean[:size]))
        draws[:size] += discrepancy * rng.standard_normal((size, n))
        return np.nan_to_num(draws)
