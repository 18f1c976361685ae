"""The warnings of an emulator: on how good it is, and on where it is used."""

from collections.abc import Mapping, Sequence

import numpy as np

from uqlab.core.caveats import Caveat
from uqlab.core.cells import Layout
from uqlab.core.numbers import Array
from uqlab.core.wording import listing, number
from uqlab.emulation.accuracy import BLURRED, LARGE_MISS, LONG_REACH, POOR, UNEVEN, Accuracy
from uqlab.emulation.domain import MARGIN, Domain, Excursion
from uqlab.execution.approximation import cell_words
from uqlab.parameters.parameter import Parameter, probability_below
from uqlab.results.description import ModelDescription, q2_text

NOISY = 0.2  # the share of noise in the variance, from which a far run is put down to it


def accuracy_warnings(
    accuracy: Accuracy, layout: Layout, description: ModelDescription
) -> list[Caveat]:
    """For the cells of this layout."""
    scores = {name: accuracy.pooled[cells[0]] for name, cells in layout.rows.items()}
    poor = sorted((name for name in scores if scores[name] < POOR), key=scores.__getitem__)
    if poor:
        named = listing([f"{name} (Q² {q2_text(scores[name])})" for name in poor], most=4)
        undeclared = (
            "" if accuracy.noise_share.any() else " If the model is random, pass noisy=True."
        )
        text = (
            f"The emulator is a poor likeness of the model for {named}, so what is made from it "
            "may be far out; give it more runs or narrower priors, or emulate a smooth output in "
            f"place of a threshold.{undeclared}"
        )
        return [Caveat("emulator-poor", text)]

    def worst(scores: Array) -> str:
        return cell_words(description, layout, int(scores.argmax()))

    is_noisy = accuracy.noise_share > NOISY
    miss = np.where(is_noisy, 0, accuracy.miss)
    outliers = np.where(is_noisy, accuracy.miss, 0)
    fault = ""
    if accuracy.q2.min() < UNEVEN:
        fault = f"its Q² for {worst(-accuracy.q2)} is only {q2_text(accuracy.q2.min())}"
    elif miss.max() > LARGE_MISS:
        fault = (
            f"in places it can miss {worst(miss)} by {miss.max():.1f} standard deviations, as at "
            "a threshold or a steep edge"
        )
    warnings = []
    if fault:
        text = (
            f"The emulator is good on the whole but not everywhere: {fault}; give it more runs, "
            "or check what depends on that with the model itself."
        )
        warnings.append(Caveat("emulator-uneven", text))
    elif accuracy.reach.max() > LONG_REACH:
        text = (
            f"The emulator predicts values of {worst(accuracy.reach)} up to "
            f"{accuracy.reach.max():.1f} standard deviations beyond any of its few runs, and no "
            "run has tested those extremes, so its Q² may be too high, and variances, indices and "
            "tails further out than their intervals say; give it more runs, best with q2= and "
            "max_runs=, or those that next_runs() proposes."
        )
        warnings.append(Caveat("extremes-untested", text))
    if outliers.max() > LARGE_MISS:
        text = (
            f"Some runs of {worst(outliers)} lie further out than the emulator's noise allows, so "
            "it may understate the tails and the share of chance; emulate a logarithm of that "
            "output, or the mean of several runs."
        )
        warnings.append(Caveat("noise-has-tails", text))
    if accuracy.blurred.max() > BLURRED:
        text = (
            f"Many runs have exactly the same {worst(accuracy.blurred)}, at a floor or a cap, and "
            f"the emulator gives that value too seldom, by about {accuracy.blurred.max():.0%} of "
            "all runs; to count them, emulate the quantity before it is cut off."
        )
        warnings.append(Caveat("floor-blurred", text))
    return warnings


def level_warnings(discrete: Mapping[str, Parameter], theta: Mapping[str, Array]) -> list[Caveat]:
    """For values that lie between those which the model's `discrete` parameters can take."""
    warnings = []
    for name, prior in discrete.items():
        values = np.unique(theta[name])
        values = values[(values > prior.limits[0]) & (values < prior.limits[1])]
        nearest = prior.quantile((probability_below(prior, values + 1e-9) - 1e-12).clip(1e-300))
        between = values[~np.isclose(values, nearest)]
        if between.size:
            text = (
                f"Runs lie outside the emulator's design, where it can only guess: {name} is "
                f"{between[0]:g}, between the separate values that the model was run with; use "
                "one of those."
            )
            warnings.append(Caveat("outside-design", text))
    return warnings


def domain_warnings(domain: Domain, points: Array, names: Sequence[str]) -> list[Caveat]:
    """For runs at these points, as (run, parameter)."""
    warnings = []
    failing = domain.among_failures(points)
    if failing:
        text = (
            f"{_share(failing)} where the model's own runs failed, as with "
            f"{_box_words(failing[0], names)}, and the emulator makes up outputs there; narrow "
            "the priors, or mend the model."
        )
        warnings.append(Caveat("where-runs-failed", text))
    if leaving := domain.outside(points):
        places = listing([_outside_words(way, points, names) for way in leaving], most=3)
        text = (
            f"{_share(leaving)} outside the emulator's design, where it can only guess: {places}; "
            "stay within the design, or emulate runs that cover these values."
        )
        is_slight = all(excursion.reach(points) < MARGIN for excursion in leaving)
        warnings.append(Caveat("outside-design", text, "caution" if is_slight else None))
    return warnings


def failure_warnings(domain: Domain, names: Sequence[str], failed: int) -> list[Caveat]:
    """For the emulator as a whole, if its runs failed in a region of their own."""
    if not len(domain.failed):
        return []
    boxes = sorted(domain.failed, key=lambda box: np.isfinite(box).sum())
    bounded = np.flatnonzero(np.isfinite(boxes[0]).any(axis=1))
    region = Excursion(bounded.tolist(), np.empty(0), boxes[0][bounded])
    text = (
        f"{failed:,} of {failed + domain.runs:,} runs failed, such as those with "
        f"{_box_words(region, names)}. They are left out, so the results describe only the rest "
        "of the design, and the emulator warns when it is used there; failures() lists them."
    )
    return [Caveat("runs-failed", text)]


def _share(excursions: Sequence[Excursion]) -> str:
    runs = np.any([excursion.runs for excursion in excursions], axis=0)
    if len(runs) == 1:
        return "This run lies"
    return f"{runs.sum():,} of {len(runs):,} runs {'lies' if runs.sum() == 1 else 'lie'}"


def _outside_words(excursion: Excursion, points: Array, names: Sequence[str]) -> str:
    involved = listing([names[column] for column in excursion.parameters], most=4)
    if excursion.bounds is None:
        return f"no run had such a combination of {involved}"
    low, high = excursion.bounds[0]
    values = points[excursion.runs, excursion.parameters[0]]
    farthest = values[np.maximum(low - values, values - high).argmax()]
    ends = " to ".join(f"{float(f'{end:.3g}'):g}" for end in _tidied(low, high))
    return f"{involved} reaches {number(farthest)} (the design covers {ends})"


def _tidied(low: float, high: float) -> list[float]:
    """Without the slack that a bound of 0 has been given."""
    return [0.0 if low < 0 < high and abs(end) < (high - low) / 500 else end for end in (low, high)]


def _box_words(excursion: Excursion, names: Sequence[str]) -> str:
    assert excursion.bounds is not None
    sides = []
    for column, (low, high) in zip(excursion.parameters, excursion.bounds, strict=True):
        if np.isfinite(low) and np.isfinite(high):
            sides.append(f"{names[column]} between {number(low)} and {number(high)}")
        elif np.isfinite(low):
            sides.append(f"{names[column]} above {number(low)}")
        else:
            sides.append(f"{names[column]} below {number(high)}")
    return listing(sides)
