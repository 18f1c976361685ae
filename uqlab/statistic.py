"""Statistics of individuals, for `PopulationModel(outputs=...)`."""

from uqlab.models.statistics import Mean, Quantile, ShareAbove, Variance

__all__ = ["Mean", "Quantile", "ShareAbove", "Variance"]
