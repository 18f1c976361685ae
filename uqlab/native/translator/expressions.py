"""The value of an expression, for which instructions are written as it is worked out."""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from types import FunctionType, ModuleType

from uqlab.native.sources import SOURCES, scope_of
from uqlab.native.translator import arithmetic, arrays, iterations
from uqlab.native.translator.emitter import Emitter
from uqlab.native.translator.flow import UNUSABLE, Flow, Path
from uqlab.native.translator.library import LIBRARY
from uqlab.native.values import Scalar, Unsupported, Value, View

SIGNS: Mapping[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
    ast.LShift: "<<",
    ast.RShift: ">>",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
RESULT = "the result"  # the name of what paths carry to where they meet

Caller = Callable[[Emitter, FunctionType, list[Value], dict[str, Value]], Value]


class Expressions:
    """Those of one call of a `function`. `call` writes the calls that it makes of others."""

    def __init__(self, function: FunctionType, flow: Flow, call: Caller) -> None:
        self.flow = flow
        self.e = flow.e
        self._locals = function.__code__.co_varnames
        self._scope = scope_of(function)
        self._call_function = call

    def value(self, node: ast.expr | None) -> Value:
        e = self.e
        match node:
            case None:
                return None
            case ast.Constant(bool() | int() | float() | None as constant):
                return constant
            case ast.Name(name):
                return self._look_up(name)
            case ast.Attribute(owner, name):
                return self._attribute(self.value(owner), name)
            case ast.Subscript(items, index):
                return self.item(self.value(items), self.value(index))
            case ast.Slice(start, stop, step):
                return slice(self.value(start), self.value(stop), self.value(step))
            case ast.Tuple(members):
                return tuple(self._values(members))
            case ast.BinOp(left, operator, right) if type(operator) in SIGNS:
                sign = SIGNS[type(operator)]
                return arithmetic.apply(e, sign, self.value(left), self.value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return arithmetic.inverse(e, self.truth(operand))
            case ast.UnaryOp(ast.Invert(), operand):
                return arithmetic.inverse(e, self.value(operand))
            case ast.UnaryOp(ast.USub(), operand):
                return arithmetic.negative(e, self.value(operand))
            case ast.BoolOp(operator, operands):
                steps = [partial(self.value, operand) for operand in operands]
                return self._short_circuit(steps, isinstance(operator, ast.Or), as_truth=False)
            case ast.Compare():
                return self._short_circuit([*self._comparisons(node)], False, as_truth=True)
            case ast.IfExp(test, one, other):
                otherwise = self.flow.go_on_if(self.truth(test))
                first = self._leave_with(one)
                self.flow.join(otherwise)
                return self.result_of([*first, *self._leave_with(other)])
            case ast.Call(function, positional, keywords):
                named = {str(keyword.arg): self.value(keyword.value) for keyword in keywords}
                return self._call(function, self._values(positional), named)
        raise Unsupported(f"`{ast.unparse(node)}` is not in the Python that can be compiled")

    def truth(self, node: ast.expr) -> Scalar:
        """It is a constant wherever one operand settles it, as in `x and y is not None`."""
        if isinstance(node, ast.BoolOp):
            steps = [partial(self.truth, operand) for operand in node.values]
            return self._short_circuit(steps, isinstance(node.op, ast.Or), as_truth=True)
        return arithmetic.truth(self.e, self.value(node))

    def item(self, items: Value, index: Value) -> Value:
        if isinstance(items, View):
            return arrays.read(self.e, items, index)
        if not isinstance(items, tuple):
            raise Unsupported("only an array or a tuple can be indexed")
        return iterations.member(self.e, items, index)

    def result_of(self, paths: list[Path]) -> Value:
        """Join paths that each carry one."""
        self.flow.join(paths)
        result = self.flow.names.pop(RESULT, None)
        if result is UNUSABLE:
            raise Unsupported("the type of this result depends on the path that is taken")
        return result

    def _leave_with(self, node: ast.expr) -> list[Path]:
        if self.flow.is_reachable:
            result = self.value(node)
            self.flow.names[RESULT] = result
        return self.flow.leave()

    def _values(self, nodes: list[ast.expr]) -> list[Value]:
        values: list[Value] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                members = self.value(node.value)
                if not isinstance(members, tuple):
                    raise Unsupported("only a tuple can be unpacked with *")
                values += members
            else:
                values.append(self.value(node))
        return values

    def _look_up(self, name: str) -> Value:
        if name in self._locals:
            value = self.flow.names.get(name, UNUSABLE)
            if value is UNUSABLE:
                raise Unsupported(f"`{name}` needs a value of one type on every path to here")
            return value
        if name not in self._scope:
            raise Unsupported(f"`{name}` is not defined")
        return self.e.unit.constant(self._scope[name])

    def _attribute(self, owner: Value, name: str) -> Value:
        if isinstance(owner, ModuleType) and name in vars(owner):
            return self.e.unit.constant(vars(owner)[name])
        if name in getattr(type(owner), "_fields", ()):
            return getattr(owner, name)
        if isinstance(owner, View) and name == "shape":
            return tuple(arithmetic.natural(self.e, length) for length in owner.shape)
        if isinstance(owner, View) and name in ("size", "ndim"):
            return arrays.size_of(self.e, owner) if name == "size" else len(owner.shape)
        raise Unsupported(f"there is no attribute `{name}` that can be compiled")

    def _short_circuit(
        self, steps: Sequence[Callable[[], Value]], stop_at: bool, as_truth: bool
    ) -> Value:
        """The first value whose truth is `stop_at`, or else the last."""
        stopped = []
        for step in steps[:-1]:
            value = step()
            holds = arithmetic.truth(self.e, value)
            self.flow.names[RESULT] = stop_at if as_truth else value
            stopped += self.flow.go_on_if(arithmetic.inverse(self.e, holds) if stop_at else holds)
            if not self.flow.is_reachable:
                return self.result_of(stopped)
        value = steps[-1]()
        self.flow.names[RESULT] = value
        return self.result_of(stopped)

    def _comparisons(self, node: ast.Compare) -> Iterator[Callable[[], Value]]:
        operands = [self.value(node.left)]

        def compare(operator: ast.cmpop, right: ast.expr) -> Value:
            operands.append(self.value(right))
            return self._compare(operator, *operands[-2:])

        for pair in zip(node.ops, node.comparators, strict=True):
            yield partial(compare, *pair)

    def _compare(self, operator: ast.cmpop, x: Value, y: Value) -> Value:
        apply = partial(arithmetic.apply, self.e)
        if type(operator) in SIGNS:
            return apply(SIGNS[type(operator)], x, y)
        if isinstance(operator, ast.Is | ast.IsNot) and y is None:
            return (x is None) == isinstance(operator, ast.Is)
        if not (isinstance(operator, ast.In | ast.NotIn) and isinstance(y, tuple)):
            raise Unsupported("`is` needs None after it, and `in` a tuple")
        is_in = reduce(partial(apply, "|"), [apply("==", x, member) for member in y] or [False])
        return is_in if isinstance(operator, ast.In) else arithmetic.inverse(self.e, is_in)

    def _call(self, node: ast.expr, positional: list[Value], named: dict[str, Value]) -> Value:
        if isinstance(node, ast.Attribute) and node.attr == "_replace":
            return self.value(node.value)._replace(**named)  # type: ignore[attr-defined]
        function = self.value(node)
        if isinstance(function, FunctionType) and function in SOURCES:
            return self._call_function(self.e, function, positional, named)
        if isinstance(function, type) and hasattr(function, "_fields"):
            return self.e.unit.constant(function(*positional, **named))
        if function not in LIBRARY:
            raise Unsupported(f"`{ast.unparse(node)}` is neither built in nor marked @inlined")
        return LIBRARY[function](self.e, *positional, **named)
