"""The numerics of emulation, on plain arrays. `selection.fit_surrogate` is the way in."""
