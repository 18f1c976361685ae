"""What a name in an equation stands for."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from uqlab.core.errors import ModelError
from uqlab.formats.vensim.functions import REDUCTIONS
from uqlab.formats.vensim.source import Source, key, unsupported
from uqlab.formats.vensim.subscripts import Context, Dimensions
from uqlab.formats.vensim.syntax import Call, Name, Operations, Tree, parse
from uqlab.formats.vensim.variables import Element, Variable


@dataclass(eq=False)
class Scope:
    """The names of the model, of one use of a macro, or of one use of a built-in function."""

    variables: dict[str, Variable] = field(default_factory=dict)
    arguments: dict[str, int] = field(default_factory=dict)
    nodes: dict[str, int] = field(default_factory=dict)
    built_in: bool = False
    macros: tuple[str, ...] = ()  # those that it lies within


class Moment(NamedTuple):
    """A time at which data are read. It gathers the `times` at which they have points."""

    node: int
    times: set[float]


class Where(NamedTuple):
    scope: Scope
    context: Context
    module: str = ""  # what comes before the names, as "hares."
    moment: Moment | None = None  # within a data equation

    @classmethod
    def of(cls, element: Element, scope: Scope) -> "Where":
        return cls(scope, element.context, element.definition.module)


class Names:
    def __init__(self, source: Source, dimensions: Dimensions, main: Scope) -> None:
        self._source = source
        self._dimensions = dimensions
        self._main = main

    def variable(self, name: Name, where: Where) -> tuple[Variable, Scope] | None:
        """In a macro, a name that ends in $ is the model's, and so are those of its clock.

        In a module, so is one that begins with a dot.
        """
        scope = where.scope
        wanted = key(where.module + name.text)
        if wanted not in scope.variables and name.text.startswith("."):
            wanted = key(name.text[1:])
        if wanted not in scope.variables and (
            wanted.endswith("$") or wanted in map(key, self._source.clock.values())
        ):
            scope = self._main
            wanted = wanted.removesuffix("$").strip()
        variable = scope.variables.get(wanted)
        return None if variable is None else (variable, scope)

    def element(self, name: Name, where: Where) -> tuple[Element, Scope] | None:
        located = self.variable(name, where)
        if located is None:
            return None
        variable, scope = located
        subscripts = _subscripts(name, variable, summed="*" in where.context)
        declared = variable.dimensions or [""] * len(subscripts)
        element = tuple(
            self._dimensions.element(subscript, where.context, dimension)
            for subscript, dimension in zip(subscripts, declared, strict=True)
        )
        if element not in variable.elements:
            raise ModelError(
                f"{variable.name!r} has no element [{','.join(element)}]; correct the subscripts."
            )
        return variable.elements[element], scope

    def flows(self, stock: Element, scope: Scope) -> tuple[list[Element], list[Element]]:
        """The inflows and the outflows of an XMILE stock, as far as they are variables."""
        where = Where.of(stock, scope)

        def elements(flows: list[Tree]) -> list[Element]:
            located = (self.element(flow, where) for flow in flows if isinstance(flow, Name))
            return [element for element, _ in filter(None, located)]

        inflows, outflows = (
            [parse(flow, "xmile")[0] for flow in flows]
            for flows in stock.definition.flows or ((), ())
        )
        return elements(inflows), elements(outflows)

    def summed(self, trees: list[Tree], where: Where) -> list[Where]:
        """A place for each term of a sum, which is over the dimensions that are marked.

        If none is, an XMILE sum is over all those of bare arrays, or else those that are not set.
        """
        context = {axis: at for axis, at in where.context.items() if axis != "*"}
        names = [name for tree in trees for name in self._names_in(tree)]
        over = self._marked(names, where, summed=False)
        if not over:
            over = self._marked(names, where, summed=True)
            context["*"] = ""
        if not over and self._source.dialect == "xmile":
            axes = dict.fromkeys(subscript for name in names for subscript in name.subscripts)
            over = [axis for axis in axes if axis in self._dimensions.members.keys() - context]
        elements = self._dimensions.covered([axis.removesuffix("!") for axis in over])
        return [
            where._replace(context=context | dict(zip(over, element, strict=True)))
            for element in elements
        ]

    def along(self, tree: Tree, axes: int, where: Where) -> tuple[list[Name], int]:
        """The elements of an array along its last so many ranges, and which of them is meant.

        Those ranges must be whole, and must be the last of the left side or be mapped to them.
        """
        dimensions = self._dimensions
        located = self.variable(tree, where) if isinstance(tree, Name) else None
        if (
            isinstance(tree, Name)
            and located
            and min(len(tree.subscripts), len(where.context)) >= axes
        ):
            others = tree.subscripts[:-axes]
            ranges = tree.subscripts[-axes:]
            covered = [*dimensions.covered(ranges)]
            is_whole = {element[-axes:] for element in located[0].elements} <= {*covered}
            sizes = {len(dimensions.members.get(axis, ())) for axis in ranges}
            if is_whole and len(sizes) == 1 and 0 not in sizes:
                pairs = zip(ranges, [*where.context.items()][-axes:], strict=True)
                meant = tuple(dimensions.element(axis, dict([left])) for axis, left in pairs)
                return [Name(tree.text, others + last) for last in covered], covered.index(meant)
        raise unsupported(
            "A function of vectors on other than a whole array",
            "give it a variable whose last subscript is a whole range, and is last on the left too",
        )

    def _marked(self, names: list[Name], where: Where, summed: bool) -> list[str]:
        axes: list[str] = []
        for name in names:
            located = self.variable(name, where)
            written = _subscripts(name, located[0], summed) if located else name.subscripts
            marked = [subscript for subscript in written if subscript.endswith("!")]
            if len(set(marked)) < len(marked):
                raise unsupported("A sum over one dimension twice", "split it in two")
            axes += marked
        return list(dict.fromkeys(axes))

    def _names_in(self, tree: Tree) -> Iterator[Name]:
        """Less those of any sum inside."""
        parts: list[Tree] = []
        match tree:
            case Name():
                yield tree
            case Call(function, arguments):
                name = key(function.text)
                is_sum = name in REDUCTIONS[self._source.dialect] and len(arguments) == 1
                if not is_sum and name != "vector select":
                    parts = [function, *arguments]
            case Operations(first, steps):
                parts = [first, *(operand for _, operands in steps for operand in operands)]
        for part in parts:
            yield from self._names_in(part)


def _subscripts(name: Name, variable: Variable, summed: bool) -> list[str]:
    """XMILE may leave out dimensions that are the array's own, and writes * for a sum."""
    if not variable.dimensions:
        return list(name.subscripts)
    given = name.subscripts or ["*" if summed else axis for axis in variable.dimensions]
    if len(given) != len(variable.dimensions):
        raise ModelError(f"{variable.name!r} has {len(variable.dimensions)} dimensions; use all.")
    pairs = zip(given, variable.dimensions, strict=True)
    return [f"{axis}!" if subscript == "*" else subscript for subscript, axis in pairs]
