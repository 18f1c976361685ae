"""Options and probabilities as they read in a sentence."""

from collections.abc import Iterable

from uqlab.core.wording import listing
from uqlab.interventions.scenarios import BASELINE


def named(options: Iterable[str]) -> str:
    return listing(["doing nothing" if name == BASELINE else f"“{name}”" for name in options])


def chance(probability: float) -> str:
    """In whole percent, which never rounds a doubt away."""
    if 1e-12 < probability < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= probability < 1 - 1e-12 else f"{probability:.0%}"
