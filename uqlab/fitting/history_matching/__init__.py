"""History matching: the calibration of a slow simulator in waves of emulation."""
