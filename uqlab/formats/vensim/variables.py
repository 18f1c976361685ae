"""The variables of a model, each as its elements."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from uqlab.core.errors import ModelError
from uqlab.formats.vensim.equations import computed
from uqlab.formats.vensim.source import (
    LEAVE_OUT,
    Definition,
    Dialect,
    Table,
    Unusable,
    key,
    require_few,
)
from uqlab.formats.vensim.subscripts import Context, Dimensions, Subscripts
from uqlab.formats.vensim.syntax import Operations, Tree, parse
from uqlab.models.outputs import RESERVED_OUTPUTS


class Element(NamedTuple):
    """A variable that is one number, or one element of an array."""

    label: str
    definition: Definition
    context: Context
    tree: Tree | Unusable

    @property
    def table(self) -> Table | None:
        return self.tree if isinstance(self.tree, Table) else self.definition.table

    @property
    def constant(self) -> float | None:
        """Its value, if its equation holds only numbers."""
        if isinstance(self.tree, Unusable) or self.table or self.definition.flows:
            return None
        value = _value(self.tree)
        return value if value is not None and math.isfinite(value) else None

    @property
    def is_lookup(self) -> bool:
        """Whether it has no value of its own."""
        return isinstance(self.tree, Table) and not self.definition.data


@dataclass
class Variable:
    name: str
    dimensions: list[str]  # in XMILE, which declares them
    elements: dict[Subscripts, Element] = field(default_factory=dict)
    unit: str = ""
    description: str = ""


def variables_of(
    definitions: Sequence[Definition], dimensions: Dimensions, dialect: Dialect
) -> dict[str, Variable]:
    """By key. Several definitions may each give some elements of an array."""
    variables = dict[str, Variable]()
    count = 0
    for definition in definitions:
        declared = [key(dimension) for dimension in definition.dimensions]
        variable = variables.setdefault(key(definition.name), Variable(definition.name, declared))
        variable.unit = variable.unit or definition.unit
        variable.description = variable.description or definition.description
        with naming(definition.name):
            for subscripts, tree in _trees(definition, dimensions, dialect):
                label = dimensions.label(variable.name, subscripts)
                if subscripts in variable.elements:
                    raise ModelError(f"{label!r} is defined twice; keep one definition.")
                axes = zip(declared or map(key, definition.subscripts), subscripts, strict=True)
                context = {axis: at for axis, at in axes if axis in dimensions.members}
                variable.elements[subscripts] = Element(label, definition, context, tree)
                count += 1
                require_few(count)
    _keep_labels_apart(variables.values())
    return variables


def _keep_labels_apart(variables: Collection[Variable]) -> None:
    """A variable gets `_` added if results, or an element of an array, need its name."""
    arrays = {
        element.label
        for variable in variables
        for subscripts, element in variable.elements.items()
        if subscripts
    }
    for variable in variables:
        element = variable.elements.get(())
        if element is None:
            continue
        is_reserved = element.label in RESERVED_OUTPUTS and element.constant is None
        if is_reserved or element.label in arrays:  # no other has that name, as `_` does not count
            variable.elements[()] = element._replace(label=f"{element.label}_")


@contextmanager
def naming(variable: str) -> Iterator[None]:
    """Say in an error which variable it is about."""
    try:
        yield
    except ModelError as error:
        if error.subject is not None:
            raise
        raise ModelError(f"In {variable!r}: {error}", variable) from None


def _trees(
    definition: Definition, dimensions: Dimensions, dialect: Dialect
) -> Iterator[tuple[Subscripts, Tree | Unusable]]:
    covered = list(dimensions.covered(definition.subscripts))
    declared = [key(dimension) for dimension in definition.dimensions]
    if declared and (len(set(declared)) < len(declared) or len(declared) != len(covered[0])):
        raise ModelError("Each dimension must appear once, and have one subscript; correct them.")
    trees: Sequence[Tree | Unusable]
    if definition.obstacle:
        trees = [Unusable(f"{definition.obstacle} is not supported; {LEAVE_OUT}.")]
    elif definition.values:
        trees = definition.values
    elif definition.table and not definition.equation:
        trees = [definition.table]
    else:
        trees = parse(definition.equation, dialect)
    if len(trees) not in (1, len(covered)):
        raise ModelError(f"There are {len(trees)} values for {len(covered)}; give one for each.")
    excepted = {
        subscripts for listed in definition.excepted for subscripts in dimensions.covered(listed)
    }
    for position, subscripts in enumerate(covered):
        if subscripts not in excepted:
            yield subscripts, trees[position % len(trees)]


def _value(tree: Tree) -> float | None:
    """None unless it holds only numbers."""
    if not isinstance(tree, Operations):
        return tree if isinstance(tree, float) else None
    value = _value(tree.first)
    for operation, others in tree.steps:
        operands = [operand for operand in (value, *map(_value, others)) if operand is not None]
        if len(operands) <= len(others):
            return None
        value = computed(operation, operands)
    return value
