"""Noise models for `Problem(observe=...)`."""

from uqlab.fitting.problem.noise import (
    Binomial,
    LogNormal,
    Moment,
    Multinomial,
    NegativeBinomial,
    Normal,
    Poisson,
    Records,
)

__all__ = [
    "Binomial",
    "LogNormal",
    "Moment",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Records",
]
