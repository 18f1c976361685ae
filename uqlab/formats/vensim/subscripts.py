"""Arrays, taken apart into their elements."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import TypeAlias

from uqlab.core.errors import ModelError
from uqlab.formats.vensim.source import Source, key, require_few

Subscripts: TypeAlias = tuple[str, ...]  # the keys of one element's subscripts
Context: TypeAlias = Mapping[str, str]  # the element at which each dimension stands


class Dimensions:
    def __init__(self, source: Source) -> None:
        self._given = source.dimensions
        self._mappings = source.mappings
        self._by_number = source.dialect == "xmile"
        self.members: dict[str, list[str]] = {}
        self._spellings = {key(name): name for names in self._given.values() for name in names}
        for name in self._given:
            self._expand(name)
        self._mapped_elements = {
            pair: self._by_element(*pair, listed) for pair, listed in source.mapped_elements.items()
        }

    def _by_element(self, name: str, other: str, listed: Sequence[str]) -> dict[str, str]:
        """For each element of the other range, that of this one which it is mapped from."""
        members = self.members[name]
        groups = [self.members.get(entry, [entry]) for entry in listed]
        if len(groups) != len(members):
            groups = [[element] for group in groups for element in group]
        targets = [element for group in groups for element in group]
        if len(groups) != len(members) or sorted(targets) != sorted(self.members.get(other, ())):
            raise ModelError(
                f"The mapping of {name!r} to {other!r} must have an entry for each element of the "
                "first, and cover each of the second once; correct it."
            )
        pairs = zip(members, groups, strict=True)
        return {element: member for member, group in pairs for element in group}

    def _expand(self, name: str) -> list[str]:
        """A Vensim range may list other ranges."""
        if name not in self.members:
            members: list[str] = []
            self.members[name] = members
            for listed in map(key, self._given[name]):
                nested = listed in self._given and not self._by_number
                members += self._expand(listed) if nested else [listed]
                require_few(len(members))
            if not members or len(set(members)) < len(members):
                raise ModelError(f"The dimension {name!r} must list each of its elements once.")
        return self.members[name]

    def label(self, name: str, subscripts: Subscripts) -> str:
        spelled = ",".join(self._spellings[element] for element in subscripts)
        return f"{name}[{spelled}]" if subscripts else name

    def covered(self, subscripts: Sequence[str]) -> Iterator[Subscripts]:
        """All that these dimensions and single elements cover, with the last changing fastest."""
        for subscript in subscripts:
            if key(subscript) not in self.members and key(subscript) not in self._spellings:
                raise ModelError(f"The subscript {subscript!r} is unknown; define it.")
        axes = [self.members.get(subscript, [subscript]) for subscript in map(key, subscripts)]
        require_few(math.prod(map(len, axes)))
        return product(*axes)

    def element(self, subscript: str, context: Context, declared: str = "") -> str:
        """The element meant by a subscript on the right side, in the dimension `declared`."""
        if subscript in context:
            return context[subscript]
        if subscript in self.members:
            for other, member in context.items():
                if (subscript, other) in self._mapped_elements:
                    return self._mapped_elements[subscript, other][member]
                backward = self._mapped_elements.get((other, subscript), {})
                if len(backward) == len(self.members.get(other, ())) > 0:
                    return next(element for element in backward if backward[element] == member)
                mapped = {(subscript, other), (other, subscript)} & self._mappings
                if mapped and len(self.members[other]) == len(self.members[subscript]):
                    return self.members[subscript][self.members[other].index(member)]
            raise ModelError(
                f"The dimension {subscript!r} is not on the left side, nor mapped one to one to "
                "any that is; name an element, or sum over it."
            )
        members = self.members.get(declared, [])
        if self._by_number and subscript not in members and subscript.isdecimal():
            return dict(enumerate(members, 1)).get(int(subscript[:9]), subscript)
        return subscript

    def index(self, name: str, context: Context) -> int | None:
        """The value of a dimension or an element in a formula: its position, counted from 1."""
        if name not in context and name not in self.members and name not in self._spellings:
            return None
        member = self.element(name, context)
        if self._by_number:
            members = self.members.get(name.removesuffix("!"))
            return members.index(member) + 1 if members else None
        family = max((members for members in self.members.values() if member in members), key=len)
        return family.index(member) + 1
