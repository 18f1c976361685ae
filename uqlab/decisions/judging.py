"""From the runs of scenarios to one outcome and one cost for each scenario and draw."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from uqlab.core.card import ModelCard
from uqlab.core.cells import cell_table
from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array
from uqlab.decisions.objective import Objective
from uqlab.execution.ensemble import without_failed
from uqlab.interventions.costs import cost_record
from uqlab.interventions.scenarios import Scenarios
from uqlab.models.batch import Batch

ROUGH = 0.02  # the relative error of a sum over time that is worth a warning


class Judged(NamedTuple):
    objective: Objective
    outcome: Array  # (scenario, draw), with the baseline first
    cost: Array
    noise: Array  # for each draw, the difference in outcome that the solver could cause
    time: float  # at which, or until which, the output is judged; NaN if it has no time
    warnings: list[str]

    @property
    def gain(self) -> Array:
        return self.objective._sign * (self.outcome - self.outcome[0])

    def benefit(self, worth: float | None = None) -> tuple[Array, Array]:
        """Over the baseline, at the objective's worth unless given; and its numerical noise."""
        if (worth := self.objective.worth if worth is None else worth) is None:
            return self.gain, self.noise
        return worth * self.gain - self.cost, worth * self.noise + 1e-13 * abs(self.cost).max(
            axis=0
        )


def judge(
    objective: Objective, data: xr.Dataset, card: ModelCard, span: list[float] | None
) -> Judged:
    """`data` has the variable `value` and a `cost_record`, and `span` is the model's."""
    cells = objective._times(cell_table(data))
    times, values = cells.to_numpy(), data["value"].values[:, cells.index]
    start, end = span or (0, 0)
    if span is None and (objective.discount or data["paid"].values[:, 1].any()):
        raise UsageError("Discounting and running costs need a model over time; give it times.")
    weights, end = objective._weights(times, start, card), np.nan_to_num(times[-1], nan=end)
    outcome = np.einsum("t,std->sd", weights, values)
    noise = 10 * card.precision * np.einsum("t,td->d", weights, np.abs(values).max(axis=0))

    cost = np.zeros_like(outcome)
    payments = (data[name].values for name in ("payer", "paid_during", "paid"))
    for payer, during, amounts in zip(*payments, strict=True):
        if during[0] <= end:
            elapsed = card.in_periods(during.clip(start, end) - start)
            cost[payer] += objective._present_value(*elapsed) @ amounts

    warnings = []
    if cost.any() and objective.worth is None:
        warnings.append("The costs are not weighed against the gains; give the objective a worth=.")
    if objective.summed:
        coarse = np.union1d(range(0, len(times), 2), len(times) - 1)
        effects = (values - values[0]).mean(axis=2)
        fine, rough = (
            effects @ weights,
            effects[:, coarse] @ objective._weights(times[coarse], start, card),
        )
        if len(times) < 3 or abs(fine - rough).max() > 3 * ROUGH * abs(fine).max():
            warnings.append(f"A sum over {len(times)} times is rough here; run at more times.")
        if times[0] > start:
            warnings.append(
                f"The sum leaves out all before the first time, {times[0]:g}; add earlier times."
            )
    return Judged(objective, outcome, cost, noise, float(times[-1]), warnings)


def run_and_judge(
    scenarios: Scenarios,
    batch: Batch,
    objective: Objective,
    strength: float = 1,
) -> Judged:
    """At the times that the objective needs."""
    model, times = scenarios.model, scenarios.model.times
    if model._any_times and times is not None:
        last = times.max() if objective.time is None else objective.time
        times = model._times(np.append(times[times < last] if objective.summed else [], last))
    batch = replace(batch, times=times)
    values, layout, failures, warnings = scenarios.run(batch, [objective.output], strength)
    theta = {name: without_failed(each, failures) for name, each in batch.theta.items()}
    data = xr.Dataset(
        {
            "value": (("intervention", "cell", "draw"), values),
            **cost_record(scenarios, theta, values.shape[2]),
        },
        layout.coordinates(),
    )
    judged = judge(objective, data, model._card(), model._span)
    warnings = [each.replace("; failures() lists them", "") for each in warnings]
    return judged._replace(warnings=warnings + judged.warnings)


def shares_of_best(benefit: Array, noise: Array) -> Array:
    """How often each scenario is the best. Those that are equal in a draw share it."""
    best = benefit >= benefit.max(axis=0) - noise
    return (best / best.sum(axis=0)).mean(axis=1)
