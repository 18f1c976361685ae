"""Calibration: problems, noise models and fitting methods."""
