"""Propagation of uncertain inputs to outputs."""
