"""Summaries of a run, for `SummaryModel(model, outputs)`."""

from uqlab.models.summaries import (
    Equilibrium,
    Final,
    Integral,
    Peak,
    PeakTime,
    ReproductionNumber,
    TimeToPlateau,
)

__all__ = [
    "Equilibrium",
    "Final",
    "Integral",
    "Peak",
    "PeakTime",
    "ReproductionNumber",
    "TimeToPlateau",
]
