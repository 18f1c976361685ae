"""Noise models for `Problem(observe=...)`."""

from uqlab.fitting.problem.noise import (
    Binomial,
    LogNormal,
    Multinomial,
    NegativeBinomial,
    Normal,
    Poisson,
)

__all__ = ["Binomial", "LogNormal", "Multinomial", "NegativeBinomial", "Normal", "Poisson"]
