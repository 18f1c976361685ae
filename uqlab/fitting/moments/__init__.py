"""The simulated method of moments, for models that are random."""
