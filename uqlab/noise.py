"""Noise models for `Problem(observe=...)`."""

from uqlab.fitting.noise import Normal

__all__ = ["Normal"]
