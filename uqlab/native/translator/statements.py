"""The statements of a function's body."""

import ast
from collections.abc import Sequence
from types import FunctionType
from typing import cast

from uqlab.native.translator import arithmetic, arrays, iterations
from uqlab.native.translator.expressions import RESULT, SIGNS, Caller, Expressions
from uqlab.native.translator.flow import Flow, Path
from uqlab.native.values import Unsupported, Value, View

MOST_UNROLLED = 16  # turns of a short loop


class TranslationError(Exception):
    """A solver is written in Python that cannot be compiled. Its notes name the callers."""


class Body:
    """Writes one call of a function, whose arguments are the names of the `flow`."""

    def __init__(self, function: FunctionType, flow: Flow, call: Caller) -> None:
        self.flow = flow
        self.e = flow.e
        self._file = function.__code__.co_filename
        self._expressions = Expressions(function, flow, call)
        self._value = self._expressions.value
        self._returns: list[Path] = []
        self._breaks: list[Path] = []  # of the innermost loop
        self._continues: list[Path] = []

    def write(self, definition: ast.FunctionDef) -> Value:
        """Returns the function's result."""
        self._run([*definition.body, ast.Return(None, lineno=definition.lineno)])
        try:
            return self._expressions.result_of(self._returns)
        except Unsupported as error:
            raise TranslationError(f"{self._file}, line {definition.lineno}: {error}.") from None

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            if not self.flow.is_reachable:
                return
            place = f"{self._file}, line {statement.lineno}"
            try:
                self._statement(statement)
            except (Unsupported, TypeError, ValueError, LookupError, AttributeError) as error:
                raise TranslationError(f"{place}: {error}.") from error
            except TranslationError as error:
                if not hasattr(statement, "body"):
                    error.add_note(f"called from {place}")
                raise

    def _statement(self, node: ast.stmt) -> None:
        flow = self.flow
        match node:
            case ast.Pass() | ast.Expr(ast.Constant()) | ast.AnnAssign(value=None):
                pass
            case ast.Expr(expression):
                self._value(expression)
            case ast.Assign(targets, expression):
                value = self._value(expression)
                for target in targets:
                    self._assign(target, value)
            case ast.AnnAssign(target, _, expression):
                self._assign(target, self._value(expression))
            case ast.AugAssign(target, operator, expression):
                self._update(target, SIGNS[type(operator)], expression)
            case ast.Return(expression):
                flow.names = {RESULT: self._value(expression)}
                self._returns += flow.leave()
            case ast.Break():
                self._breaks += flow.leave()
            case ast.Continue():
                self._continues += flow.leave()
            case ast.If(test, body, otherwise):
                failing = flow.go_on_if(self._expressions.truth(test))
                self._run(body)
                done = flow.leave()
                flow.join(failing)
                self._run(otherwise)
                flow.join(done)
            case ast.While(orelse=[]) | ast.For(orelse=[]):
                self._loop(node)
            case _:
                first_line = ast.unparse(node).splitlines()[0]
                raise Unsupported(f"`{first_line}` is not in the Python that can be compiled")

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name(name):
                self.flow.names[name] = value
            case ast.Tuple(targets) if isinstance(value, tuple):
                for pair in zip(targets, value, strict=True):
                    self._assign(*pair)
            case ast.Subscript(array, index):
                arrays.write(self.e, self._array(array), self._value(index), value)
            case _:
                raise Unsupported(f"`{ast.unparse(target)}` cannot be assigned this")

    def _update(self, target: ast.expr, sign: str, expression: ast.expr) -> None:
        if isinstance(target, ast.Subscript):
            place = self._array(target.value), self._value(target.slice)
            old = arrays.read(self.e, *place)
            new = arithmetic.apply(self.e, sign, old, self._value(expression))
            arrays.write(self.e, *place, new)
        else:
            old = self._value(target)
            self._assign(target, arithmetic.apply(self.e, sign, old, self._value(expression)))

    def _array(self, node: ast.expr) -> View:
        array = self._value(node)
        if not isinstance(array, View):
            raise Unsupported(f"`{ast.unparse(node)}` is not an array, so cannot be changed")
        return array

    def _loop(self, node: ast.While | ast.For) -> None:
        outer = self._breaks, self._continues
        self._breaks = []
        if isinstance(node, ast.For):
            self._for(node)
        else:

            def turn() -> None:
                self._breaks += self.flow.go_on_if(self._expressions.truth(node.test))
                self._turn(node)

            self.flow.repeat(_assigned_in(node), turn, (self._breaks, self._returns))
        self.flow.join(self._breaks)
        self._breaks, self._continues = outer

    def _for(self, node: ast.For) -> None:
        e = self.e
        flow = self.flow
        given = self._value(node.iter)
        items = given if isinstance(given, iterations.SetBits) else iterations.counted(e, given)
        if isinstance(items, iterations.Counted) and _is_unrolled(node, given, items):
            for position in range(cast(int, items.count)):
                if flow.is_reachable:
                    self._assign(node.target, items.item(e, position))
                    self._turn(node)
            return
        state = f"the state of line {node.lineno}"

        def turn() -> None:
            self._assign(node.target, items.item(e, flow.names[state]))
            self._turn(node)
            if flow.is_reachable:
                flow.names[state] = items.following(e, flow.names[state])
                self._leave_unless(items.holds(e, flow.names[state]), state)

        flow.names[state] = items.first
        self._leave_unless(items.holds(e, items.first), state)
        if flow.is_reachable:
            flow.repeat({state, *_assigned_in(node)}, turn, (self._breaks, self._returns))

    def _leave_unless(self, condition: Value, state: str) -> None:
        for path in self.flow.go_on_if(condition):
            del path.names[state]
            self._breaks.append(path)

    def _turn(self, node: ast.While | ast.For) -> None:
        self._continues = []
        self._run(node.body)
        self.flow.join(self._continues)


def _assigned_in(loop: ast.stmt) -> set[str]:
    names = (node for node in ast.walk(loop) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def _is_unrolled(loop: ast.For, given: Value, items: iterations.Counted) -> bool:
    """A tuple's members may differ in type. A short loop gains constants for what it looks up."""
    if not isinstance(items.count, int):
        return False
    if isinstance(given, tuple) or items.count <= 1:
        return True
    nodes = [node for statement in loop.body for node in ast.walk(statement)]
    is_long = any(isinstance(node, ast.For | ast.While | ast.Expr) for node in nodes)
    return items.may_unroll and items.count <= MOST_UNROLLED and not is_long
