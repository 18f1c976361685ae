"""`Problem`: a model, data, and how the one observes the other."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from uqlab.core.aliases import Date
from uqlab.core.errors import UsageError, require_known
from uqlab.core.numbers import Array, is_number
from uqlab.fitting.latent.search import marginal_log_likelihood
from uqlab.fitting.latent.structure import latent_names
from uqlab.fitting.problem.likelihood import Likelihood
from uqlab.fitting.problem.noise.delays import NEAR_ONE, RATIO
from uqlab.fitting.problem.noise_parameters import (
    NoiseParameters,
    declared,
    require_used,
    with_declared,
)
from uqlab.fitting.problem.observations import Observations
from uqlab.fitting.problem.operator import ObservationOperator, View
from uqlab.fitting.problem.reading.arguments import (
    Ages,
    AxisArguments,
    AxisColumns,
    Combine,
    Covariates,
    Data,
    Doses,
    GivenConditions,
    Groups,
    Holdout,
    Observe,
)
from uqlab.fitting.problem.reading.conditions import with_covariates
from uqlab.fitting.problem.reading.formulas import Vocabulary
from uqlab.fitting.problem.reading.table import read_observations
from uqlab.fitting.problem.reporting import reporting_parameters
from uqlab.fitting.problem.scale_estimates import completed_scales
from uqlab.fitting.problem.scales import estimated_scales
from uqlab.fitting.problem.selection import Elements
from uqlab.fitting.problem.unknowns import (
    NO_EFFECTS,
    RandomEffects,
    Varying,
    as_names,
    free_parameters,
    names_to_estimate,
    random_effects,
    require_room_for,
    uncertain_elements,
)
from uqlab.fitting.target import Target
from uqlab.models.model import Model, require_model
from uqlab.parameters.parameter import Parameter
from uqlab.parameters.vector import base_name, element_name

# A number for each parameter or element, or the values of an array.
Theta = Mapping[str, object] | None


class Problem:
    """`observe` maps columns of `data` to noise models; `time` names the column of times or dates.

    `data` is a DataFrame or a file's path, long or wide. Names match despite case and spaces.

    Keywords:
        estimate: the model's parameters to fit, by default all that are not fixed. Noise that is
            not given adds a parameter such as `sd_<column>`.
        origin: the date at time 0. Dates are counted in the model's `time_unit`.
        age: for an `AgeStructuredModel`, the column of ages (by default "age"), or the two columns
            (from, to) of age groups, over which the model is averaged.
        holdout: observations to predict but not fit: those from this time or date on, those in a
            period (first, last), or those marked True in this column.
        experiment: the column that tells experiments or regions apart.
        separate: the parameters that each experiment has its own of, named as in `beta[north]`.
            Noise may also go by an axis, as "sd_cases[age]" does.
        conditions: known parameter values by experiment, as in `{"north": {"N": 500}}`, or the
            columns that hold them: "dose", a list of such names, or `{"dose": "AMT"}`.
        long: the columns (names, values) of a table with a row per value, if they are in doubt.
        axes: the column that has the labels of each of the model's axes, as in
            `{"age": "age_group"}`, if that is in doubt. None says that the data are totals over it.
        groups: labels of the data that stand for several of the model's, as in
            `{"region": {"England": ["north", "south"]}}`. Ranges such as "0-14" need no entry.
        combine: how an output is merged over such a group, if its formula does not show that:
            "sum", "mean", or the parameter or output to weight it by, as in `{"prevalence": "N"}`.
        varying: the parameters that differ at random between experiments, each with its sd, as in
            `{"ka": Parameter(0.5, (0, 3))}`. The sd is named `sd_ka`, and is that of the logarithm
            if `ka` has `log=True`. The bounds and the prior of `ka` are of the population's value.
        covariates: the column that gives a parameter in each experiment, as in `{"weight": "WT"}`.
        doses: the state that the dosing records of the data go into, as in "gut". A mapping gives
            each state its CMT or a table of its own, as in `{"gut": 1, "blood": table}`.
        noise_parameters: those that formulas of the noise use and the model lacks, as in
            `{"a": Parameter(0.1, (0, 5))}`. One named "a[age]" has an element for each label.

    Wherever parameters are named, an array or a slice of one stands for its elements.
    """

    model: Model
    observations: Observations
    operator: ObservationOperator
    estimated: dict[str, Parameter]
    start_from: Mapping[str, Parameter]
    has_search_bounds: bool
    stated: Mapping[str, float]
    effects: RandomEffects
    given_model: Model  # without the doses, as results describe it

    def __init__(
        self,
        model: Model,
        data: Data,
        time: str = "time",
        observe: Observe | None = None,
        *,
        estimate: Sequence[str] | None = None,
        origin: Date | None = None,
        age: Ages = "age",
        holdout: Holdout = None,
        experiment: str | None = None,
        separate: Sequence[str] = (),
        conditions: GivenConditions = None,
        long: tuple[str, str] | None = None,
        axes: AxisColumns = None,
        groups: Groups = None,
        combine: Combine = None,
        varying: Varying = None,
        covariates: Covariates = None,
        doses: Doses | None = None,
        noise_parameters: NoiseParameters = None,
    ) -> None:
        model = require_model(model)
        of_noise, shapes = declared(model, noise_parameters)
        extended = with_declared(model, of_noise, shapes)
        separate = as_names(separate, "separate")
        by_label = [name for name in separate if _is_noise_by_label(name, extended)]
        if experiment is None and (len(separate) > len(by_label) or conditions):
            raise UsageError("separate and conditions need experiments; name their column too.")
        if experiment is None and (varying or covariates):
            raise UsageError(
                "varying and covariates go by experiment; name the column of subjects or sites "
                "as experiment=."
            )
        effects = random_effects(model, varying)
        observations, known, dosed = read_observations(
            model,
            data,
            time,
            observe,
            origin=origin,
            by_axis=AxisArguments(age, axes, groups, combine),
            holdout=holdout,
            experiment=experiment,
            conditions=with_covariates(conditions, covariates, model),
            long=long,
            doses=doses,
            vocabulary=Vocabulary(model, extended.parameters, shapes),
        )
        require_used(of_noise, observations.noise)
        of_reports = reporting_parameters(observations.rows, observations.noise)
        for name in {*map(base_name, of_reports)} & {*map(base_name, extended.parameters)}:
            raise UsageError(f"{name!r} names the reporting of a column; rename the parameter.")
        separate = uncertain_elements(extended, separate)
        names = names_to_estimate(extended, estimate, effects)
        names += [name for name in of_noise if not (of_noise[name].fixed or name in names)]
        estimated = free_parameters(extended, names, separate, known)
        rows = observations.rows
        scales, slots = estimated_scales(
            rows, observations.noise, separate, extended.parameters, observations.axes
        )
        observations = replace(
            observations,
            rows=rows.assign(**slots),
            scales=scales,
            noise_parameters=of_noise | of_reports,
        )
        unknowns = [name for name in names if any(name not in given for given in known.values())]
        unknowns += dict.fromkeys(map(base_name, observations.scale_names))
        wanted = [base_name(name) if name in by_label else name for name in separate]
        require_known(wanted, unknowns, "estimated parameter", "separate")
        require_room_for(effects, observations, separate, known)
        estimated |= of_reports
        estimated |= effects.parameters(model, known)
        _assemble(self, observations, ObservationOperator(dosed, observations, known), estimated)
        self.effects = effects
        # Starts that were drawn from all their range would put most reports on one day.
        self.start_from = {name: NEAR_ONE for name in of_reports if of_reports[name] is RATIO}
        self.given_model = model

    @classmethod
    def from_parts(
        cls,
        observations: Observations,
        operator: ObservationOperator,
        estimated: Mapping[str, Parameter],
        start_from: Mapping[str, Parameter] | None = None,
        has_search_bounds: bool = False,
        stated: Mapping[str, float] | None = None,
    ) -> Self:
        """For uqlab's readers of other formats.

        `start_from` has distributions for random starts. With `has_search_bounds`, the bounds of
        the `estimated` parameters only limit a search, and say nothing of what is likely.
        `stated` has values outside those bounds, which are used wherever a `theta` gives no other.
        """
        problem = cls.__new__(cls)
        _assemble(problem, observations, operator, estimated, start_from, has_search_bounds)
        problem.stated = stated or {}
        return problem

    @cached_property
    def likelihood(self) -> Likelihood:
        """Of the observations that are fitted."""
        observations = self.observations
        return Likelihood.of(observations.fitted_rows, observations.noise, observations.scales)

    @property
    def held(self) -> Mapping[str, Parameter]:
        """Where latent parameters find those of their centres and sds that are not estimated."""
        return {**self.model.parameters, **self.observations.noise_parameters, **self.effects.sds}

    def predict(self, theta: Theta = None) -> pd.DataFrame:
        """A row per observation: time, any axes, column, output, observed and prediction.

        With experiments or a hold-out there are the columns experiment and held_out as well. For a
        random model, the prediction is the mean of some runs on fixed noise.
        """
        mean = self._mean(self._by_element(theta), self.operator.whole_view)
        return self.observations.table(mean[: len(self.observations.rows), 0])

    def log_likelihood(self, theta: Theta = None) -> float:
        """Of the fitted data. Noise that no `theta` or `Parameter` gives is the likeliest.

        Random effects and the knots of a walk are integrated out, unless `theta` has some of them.
        """
        self.require_likelihood()
        given = self._by_element(theta)
        if (latent := latent_names(self)) and given.keys().isdisjoint(latent):
            return marginal_log_likelihood(self._holding(given), given)
        mean = self._mean(given, self.operator.fitted_view)
        return float(self.likelihood.pointwise(mean, self._scales(given, mean)).sum())

    def target(self) -> Target:
        """The problem as functions of plain arrays, which is what a fitting method is given."""
        return Target(self)

    def require_likelihood(self) -> None:
        """Raise an error if the model is random, and so has none."""
        if self.model.stochastic:
            raise UsageError(
                "This needs a likelihood, which a stochastic model does not have; use "
                "fit(problem, SimulatedMoments()), and judge that by its moments() and j_test."
            )

    def scales_at(self, theta: Theta, mean: Array) -> Array:
        """The scales that `theta` or their Parameters give, and else the likeliest given those."""
        return self._scales(self._by_element(theta), mean)

    def _scales(self, given: Mapping[str, float], mean: Array) -> Array:
        for name, value in self.observations.fixed_noise.items():
            if not math.isclose(given.get(name, value), value, rel_tol=1e-9):
                raise UsageError(
                    f"{name} is noise that the problem fixes at {value:g}; change it in the "
                    "parameter table, or set its estimate to 1 there."
                )
        stated = {}
        for slot, scale in enumerate(self.observations.scales):
            if scale.name in given:
                value = given[scale.name]
                if scale.is_correlation and not 0 <= value < 1:
                    raise UsageError(
                        f"{scale.name} must be at least 0 and below 1, but is {value:g}."
                    )
                if value <= 0 and not (scale.is_signed or scale.is_correlation):
                    raise UsageError(f"{scale.name} must be a number above 0, but is {value:g}.")
                stated[slot] = value
            elif scale.given:
                stated[slot] = scale.given.value
        return completed_scales(self.likelihood, mean, stated)

    def with_observed(self, values: Array) -> Self:
        """A copy with other values for the fitted observations."""
        return self._with(self.observations.with_values(values))

    def with_noise_priors(self, priors: Mapping[str, Parameter]) -> Self:
        """A copy in which the scales of these names have these priors."""
        scales = [
            replace(scale, given=priors.get(scale.name, scale.given))
            for scale in self.observations.scales
        ]
        return self._with(replace(self.observations, scales=scales))

    def with_noise_stated(self) -> Self:
        """A copy in which noise that was left out is none, as a random model has its own."""
        return self._with(self.observations.with_noise_stated())

    def fingerprint_parts(self) -> dict[str, object]:
        """What a checkpoint compares, by its name in a sentence."""
        rows = self.observations.rows
        noise = self.observations.noise
        # A user's noise model need not be a dataclass, so its fields may not say it all.
        attributes = [vars(model) for model in noise if not model.traits.closed_form]
        known = rows.filter(["scale", "weight", "n", "since", *rows.filter(like="scale_")])
        parts = {
            "the model": self.model,
            "the table of data": self.observations.checkpointed,
            "the noise": [list(noise), known, *attributes],
            "the list of parameters to fit": list(self.estimated),
            "conditions": self.operator.conditions,
        }
        merged = [repr(group) for group in self._elements if len(group.positions) > 1]
        stated = {name: sd.value for name, sd in self.effects.sds.items() if sd.fixed}
        parts |= {"the sds of the random effects": stated} if stated else {}
        if self.observations.noise_parameters:
            parts["the parameters of the noise"] = self.observations.noise_parameters
        return parts | ({"the merging of labels": merged} if merged else {})

    @cached_property
    def _elements(self) -> list[Elements]:
        """What the series by label are of."""
        selections = dict.fromkeys(self.observations.rows.get("selection", ()))
        return [selection for selection in selections if isinstance(selection, Elements)]

    def _with(self, observations: Observations) -> Self:
        other = self.from_parts(
            observations, self.operator, self.estimated, self.start_from, self.has_search_bounds
        )
        other.stated = self.stated
        other.effects = self.effects
        other.given_model = self.given_model
        return other

    def _holding(self, values: Mapping[str, float]) -> Self:
        """A copy that also has as unknowns those of the model's other parameters with `values`."""
        other = self._with(self.observations)
        unknowns = [*self.estimated, *self.observations.scale_names]
        other.estimated |= {
            name: Parameter(values[name]) for name in values if name not in unknowns
        }
        return other

    @cached_property
    def _settable(self) -> dict[str, None]:
        """The names that a user's `theta` may have, besides those of arrays."""
        experiments = [name for name in self.operator.conditions if name]
        shared = [
            name
            for name in [*self.model.parameters, *self.observations.noise_parameters]
            if name in self.estimated
            or name in self.effects.priors
            or not any(element_name(name, key) in self.estimated for key in experiments)
        ]
        return dict.fromkeys([*shared, *self.estimated, *self.observations.scale_names])

    def _by_element(self, theta: Theta) -> dict[str, float]:
        """A user's `theta`, checked, with a number for each element of the arrays that it names."""
        if theta is None:
            return dict(self.stated)
        if not isinstance(theta, Mapping | pd.Series):
            raise UsageError("theta must map parameter names to numbers, as fit.estimates does.")
        known = self._settable
        entries = dict(theta)
        arrays = {name: value for name, value in entries.items() if name not in known}
        given = self.model.array_shapes.spread_all(arrays)
        if self.observations.axes:
            by_label = [*self.observations.scale_names, *self.observations.noise_parameters]
            noise = {name: given[base_name(name)] for name in by_label if base_name(name) in given}
            given = {
                name: given[name] for name in given if name not in map(base_name, noise)
            } | noise
        given |= {name: value for name, value in entries.items() if name in known}
        require_known(given, known, "parameter", "theta")
        for name, value in given.items():
            if isinstance(value, float) and math.isfinite(value):
                continue
            if np.ndim(value) or not is_number(np.asarray(value).item()):
                raise UsageError(f"{name!r} in theta is {value!r:.60}; give one finite number.")
        for name in {name for group in self._elements for name in group.parameters} & {*given}:
            values = [known.get(name) for known in self.operator.conditions.values()]
            if None in values and given[name] != self.model.parameters[name].value:
                raise UsageError(
                    f"{name} weights the labels that the data merge, so theta cannot change it; "
                    "set it by model.with_parameters, and make the problem again."
                )
        return {**self.stated, **given}

    def _mean(self, given: Mapping[str, float], view: View) -> Array:
        """The predictions for these values of elements, as one column."""
        runs = 1
        if self.model.stochastic:
            runs = 10 if self.model.capabilities.has_individuals else 1000
        values = np.array([*given.values()], float)[:, None].repeat(runs, axis=1)
        columns = dict(zip(given, values, strict=True))
        if not self.model.stochastic:
            return self.operator.predict(columns, 1, view, strict=True)
        predictions = self.operator.realisations(columns, runs, view, 0, 0, strict=True)
        return predictions.mean(axis=1, keepdims=True)


def _assemble(
    problem: Problem,
    observations: Observations,
    operator: ObservationOperator,
    estimated: Mapping[str, Parameter],
    start_from: Mapping[str, Parameter] | None = None,
    has_search_bounds: bool = False,
) -> None:
    problem.model = operator.model
    problem.observations = observations
    problem.operator = operator
    problem.estimated = dict(estimated)
    problem.start_from = start_from or {}
    problem.has_search_bounds = has_search_bounds
    problem.stated = {}
    problem.effects = NO_EFFECTS
    problem.given_model = operator.model


def _is_noise_by_label(name: str, model: Model) -> bool:
    """Whether an entry of `separate` is like "sd_cases[age]"."""
    is_parameter = name in model.parameters or base_name(name) in model.array_shapes.axes
    return name.endswith("]") and not is_parameter
