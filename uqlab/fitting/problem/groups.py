"""Observations of a population: by group, and summed up from individual records."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from uqlab.core.cells import EVERYONE
from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array
from uqlab.fitting.problem.columns import cells, numbers, require
from uqlab.fitting.problem.noise import Moment, Noise, Records
from uqlab.models.individuals import group_names
from uqlab.models.model import Model
from uqlab.models.population import PopulationModel
from uqlab.models.statistics import Grouping, Statistic

RESAMPLES = 1000


def groups_of(data: pd.DataFrame, model: Model) -> np.ndarray | None:
    """Each row's group, from the column "group" or from those that the model groups by."""
    if not (isinstance(model, PopulationModel) and model._groups):
        return None
    if "group" in data:
        groups, column = cells(data, "group").astype(str).to_numpy(), "group"
    elif any(name in data for name in model._by):
        groups, column = group_names(data, model._by), model._by[0]
    else:
        return np.full(len(data), EVERYONE)
    known = np.isin(groups, model._groups)
    remedy = (
        f"the model has no group {groups[known.argmin()]!r}, so add such people or drop the row"
    )
    require(data, column, known, remedy)
    return groups


class Summary(NamedTuple):
    """Records as a table of moments, with a row per group and time."""

    table: pd.DataFrame
    observe: dict[str, Noise]
    covariances: list[pd.DataFrame]  # of each row's moments, by the bootstrap


def summarise_records(
    data: pd.DataFrame, model: Model, observe: Mapping[Any, Noise], keys: Sequence[str]
) -> Summary:
    """The model's own statistics, taken of the records. Rows that differ in `keys` stay apart."""
    if not (
        isinstance(model, PopulationModel) and all(isinstance(n, Records) for n in observe.values())
    ):
        raise UsageError(
            "Records needs a PopulationModel, and goes with no other noise in observe."
        )
    values, weights, statistics = {}, {}, dict[str, tuple[Statistic, str]]()
    for column, noise in observe.items():
        own = {
            name: (s, column) for name, s in model._statistics.items() if s.variable == noise.output
        }
        if not own:
            raise UsageError(f"No output of the model is a statistic of {noise.output!r}; add one.")
        statistics, values[column] = statistics | own, numbers(data, column)
        given = numbers(data, noise.weight) if isinstance(noise.weight, str) else np.ones(len(data))
        require(data, str(noise.weight), np.isnan(values[column]) | (given >= 0), "give a weight")
        weights[column] = np.where(np.isnan(values[column]), 0, given)

    labels = pd.DataFrame({key: cells(data, key).to_numpy() for key in keys})
    groups = groups_of(data, model)
    labels["group"] = EVERYONE if groups is None else groups
    rows, covariances, rng = [], [], np.random.default_rng(0)
    for positions in labels.groupby([*labels], dropna=False).indices.values():
        row, resampled = dict(labels.iloc[positions[0]]), {}
        picks = rng.choice(
            positions, (int(np.clip(4e6 // len(positions), 100, RESAMPLES)), len(positions))
        )
        for name, (statistic, column) in statistics.items():
            sample = _as_groups(values[column], weights[column], positions[None])
            row[f"{name} n"] = count = (sample[1].weights > 0).sum()
            again = statistic._of(*_as_groups(values[column], weights[column], picks))
            resampled[name] = again = np.where(np.isnan(again), np.nanmean([*again, 0]), again)
            error = statistic._error(*sample)
            row[f"{name} se"] = se = again.std() if error is None else error[0]
            row[name] = statistic._of(*sample)[0] if count > 1 and se > 0 else np.nan
        rows.append(row)
        covariances.append(pd.DataFrame(resampled).cov())
    moments: dict[str, Noise] = {
        name: Moment(name, f"{name} se", f"{name} n") for name in statistics
    }
    return Summary(pd.DataFrame(rows), moments, covariances)


def _as_groups(values: Array, weights: Array, picks: np.ndarray) -> tuple[Array, Grouping]:
    """Each row of `picks` as a group of its own."""
    groups = np.repeat(np.arange(len(picks)), picks.shape[1])
    return np.nan_to_num(values[picks.ravel()]), Grouping(
        groups, weights[picks.ravel()], len(picks)
    )
