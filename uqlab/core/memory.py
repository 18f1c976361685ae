"""Refuse work that would not fit in memory, before the system has to."""

from uqlab.core.errors import UsageError


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise unless this many floating-point numbers fit, with as much again to work on them."""
    needed = 2 * 8 * numbers
    if needed < 1e8:
        return
    import psutil

    if needed > (free := psutil.virtual_memory().available):
        raise UsageError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free; {remedy}."
        )
