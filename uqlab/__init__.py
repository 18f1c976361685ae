"""Calibrate dynamic models, quantify their uncertainty and report the result."""

import lazy_loader

# The public names stand in __init__.pyi. Each is imported on first use, to keep start-up short.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name in __all__ or name.startswith("_") or name.islower():
        return _load(name)
    homes = [m for m in ("dist", "noise", "statistic", "summary") if name in _load(m).__all__]
    ways = " or ".join(f"uqlab.{home}.{name}" for home in homes)
    raise AttributeError(f"uqlab has no {name!r}" + f"; write {ways}" * bool(homes), name=name)
