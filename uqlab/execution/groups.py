"""Parameters that are treated as one input."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from uqlab.core.errors import UsageError, require_known

Groups = Mapping[str, Sequence[str]]


def as_groups(groups: Any, names: Sequence[str]) -> dict[str, list[str]]:
    """The argument `groups=`, checked against the uncertain parameters."""
    if groups is None:
        return {}
    if not isinstance(groups, Mapping) or not all(
        isinstance(each, Iterable) and not isinstance(each, str) for each in groups.values()
    ):
        raise UsageError("groups must map names to lists, as in {'rates': ['beta', 'gamma']}.")
    found = {str(name): list(dict.fromkeys(members)) for name, members in groups.items()}
    for name, members in found.items():
        require_known(members, names, "uncertain parameter", f"the group {name!r}")
        if not members or (name in names and members != [name]):
            raise UsageError(f"The group {name!r} needs members, and a name that no parameter has.")
    return found
