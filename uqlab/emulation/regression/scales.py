"""The choice of the scales of the inputs and outputs, by quick trial fits of a chaos."""

from dataclasses import dataclass

import numpy as np

from uqlab.core.numbers import Array
from uqlab.emulation.regression.chaos import ChaosSearch
from uqlab.emulation.regression.inputs import InputScales
from uqlab.emulation.regression.outputs import (
    OutputScales,
    candidate_transforms,
    completed,
    principal_components,
)
from uqlab.emulation.regression.polynomials import Terms

TRIAL_RUNS = 300
TRIAL_COMPONENTS = 12


@dataclass(frozen=True)
class Trial:
    """Scales, the levels with none missing, and the terms and the log errors of a chaos on them."""

    inputs: InputScales
    outputs: OutputScales
    levels: Array
    terms: Terms
    plain_error: float
    loss: float


def choose_scales(points: Array, y: Array, candidates: list[InputScales], noisy: bool) -> Trial:
    """The scales on which the runs are predicted best.

    The loss is the mean of two log errors: that in the outputs' own units, which decides a variance,
    and that of Box and Cox (1964, Journal of the Royal Statistical Society B 26:211), which also
    heeds the small values. A later candidate must win by more than chance would give it.
    """
    n = min(len(y), TRIAL_RUNS)
    searches = [ChaosSearch(inputs(points[:n])) for inputs in candidates]
    margin = 1 / np.sqrt(n)
    trials = []
    for outputs in candidate_transforms(y):
        levels = completed(outputs.levels(y))
        scores, loadings = principal_components(levels[:n])
        scores = scores[:, :TRIAL_COMPONENTS]
        for inputs, search in zip(candidates, searches, strict=True):
            chaos, left_out = search.fit(scores, np.arange(n), rounds=2)
            predicted = (scores - left_out) @ loadings[:TRIAL_COMPONENTS]
            plain, box_cox = _log_errors(y[:n], predicted, outputs, noisy)
            handicap = margin * ((outputs.kinds != "none").any() + (inputs is not candidates[0]))
            loss = (plain + box_cox) / 2 + handicap
            trials.append(Trial(inputs, outputs, levels, chaos.terms, plain, loss))
    if noisy:
        # A transform that makes the noise normal is no use if it spoils the mean.
        limit = trials[0].plain_error + margin / 2
        trials = [trial for trial in trials if trial.plain_error <= limit]
    return min(trials, key=lambda trial: trial.loss)


def _log_errors(y: Array, levels: Array, outputs: OutputScales, noisy: bool) -> tuple[float, float]:
    """The two log errors, relative to each column's range and averaged over the columns."""
    known = np.isfinite(y)
    columns = np.flatnonzero(known.any(axis=0))
    y = y[:, columns]
    levels = levels[:, columns]
    outputs = outputs.take(columns)
    size = np.nanmax(np.abs(y), axis=0) + outputs.unit * 1e-9
    sd = np.sqrt(np.nanmean((outputs.levels(y) - levels) ** 2, axis=0))
    predicted = outputs.expectation(levels, sd) if noisy else outputs.outputs(levels)
    plain = np.sqrt(np.nanmean(((y - predicted) / size) ** 2, axis=0))
    slope = np.mean(outputs.log_slope(y), axis=0, where=known[:, columns]) - np.log(size)
    # Errors are pooled first, so that a column that happens to be exact does not decide for all.
    box_cox = np.log(np.mean(sd**2) + 1e-20) / 2 + np.mean(slope)
    return float(np.log(np.mean(plain**2) + 1e-20) / 2), float(box_cox)
