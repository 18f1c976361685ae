"""Whole functions: an entry point's module, and the calls within it."""

import ast
import inspect
from collections.abc import Sequence
from functools import lru_cache
from types import FunctionType

from llvmlite import ir

from uqlab.native.arguments import RESULT, RESULT_KIND
from uqlab.native.operations import DOUBLE, INT64, POINTER
from uqlab.native.sources import SOURCES
from uqlab.native.translator.emitter import Emitter, Unit
from uqlab.native.translator.flow import Flow, type_of
from uqlab.native.translator.statements import Body, TranslationError
from uqlab.native.values import (
    Computed,
    Kind,
    Unsupported,
    Value,
    View,
    is_constant,
    kind_if_any,
    kind_of,
    leaves,
    map_leaves,
)


def solver_module(function: FunctionType, arguments: Sequence[Value], lanes: int) -> ir.Module:
    """With `kernel(words)`, which puts the result among the words; see `arguments`."""
    unit = Unit(lanes)
    code = unit.new_function("kernel", [POINTER])
    e = Emitter(unit, code)
    e.words = code.args[0]
    result = _inline(e, function, _bind(e, function, arguments, {}))
    if result is not None:
        kind = kind_if_any(result)
        if kind is None or kind > Kind.FLOAT:
            raise TranslationError(f"{function.__name__} may return only a number, or None.")
        stored = {RESULT_KIND: INT64(int(kind)), RESULT: e.code(result, max(kind, Kind.INT))}
        for slot, number in stored.items():
            e.builder.store(number, e.builder.gep(e.words, [INT64(slot)], source_etype=INT64))
    _finish(e)
    return unit.module


def callback_module(function: FunctionType, held: Sequence[Value], lanes: int) -> ir.Module:
    """With `kernel(task, t, y, p, out)`, which finds its words through `p`; see `callbacks`."""
    unit = Unit(lanes)
    code = unit.new_function("kernel", [INT64, *[POINTER] * 4])
    task, t, y, p, out = code.args
    e = Emitter(unit, code)
    e.words = e.prologue.inttoptr(e.prologue.fptosi(e.prologue.load(p, typ=DOUBLE), INT64), POINTER)
    given = [Computed(Kind.INT, task), *(Computed(Kind.POINTER, data) for data in (t, y, out))]
    _inline(e, function, _bind(e, function, [*held, *given], {}))
    _finish(e)
    return unit.module


def _call(
    e: Emitter, function: FunctionType, positional: list[Value], named: dict[str, Value]
) -> Value:
    write = _inline if SOURCES[function].is_inlined else _call_shared
    return write(e, function, _bind(e, function, positional, named))


def _bind(
    e: Emitter, function: FunctionType, positional: Sequence[Value], named: dict[str, Value]
) -> dict[str, Value]:
    signature = _signature(function)
    bound = signature.bind(*positional, **named)
    given = {*bound.arguments}
    bound.apply_defaults()
    return {
        name: value if name in given else e.unit.constant(value)
        for name, value in bound.arguments.items()
    }


def _inline(e: Emitter, function: FunctionType, arguments: dict[str, Value]) -> Value:
    if function in e.unit.active:
        raise Unsupported(f"{function.__name__} calls itself")
    flow = Flow(e, arguments)
    e.unit.active.add(function)
    result = Body(function, flow, _call).write(_definition(function))
    e.unit.active.remove(function)
    if not flow.is_reachable:
        raise Unsupported(f"{function.__name__} never returns")
    return result


def _call_shared(e: Emitter, function: FunctionType, arguments: dict[str, Value]) -> Value:
    """Of a function that is written once for each set of types. Its result comes back in memory."""
    passed: list[ir.Value] = []

    def as_parameter(leaf: Value) -> Value:
        if kind_if_any(leaf) is None:
            return leaf
        passed.append(e.code(leaf))
        return kind_of(leaf)

    def pattern_of(argument: Value) -> Value:
        """What is fixed within a tuple is not passed, nor is an array's number of lanes."""
        if isinstance(argument, tuple):
            return map_leaves(lambda x: as_parameter(x) if isinstance(x, Computed) else x, argument)
        if isinstance(argument, View):
            return map_leaves(lambda x: x if is_constant(x) else as_parameter(x), argument)
        return as_parameter(argument)

    patterns = {name: pattern_of(argument) for name, argument in arguments.items()}
    key = function, repr(patterns)
    if key not in e.unit.functions:
        takes = [code.type for code in passed]
        e.unit.functions[key] = _write_shared(e.unit, function, patterns, takes)
    code, types = e.unit.functions[key]
    count = len(leaves(types))
    memory = e.prologue.alloca(_slot_type(e), count)
    memory.type = POINTER
    e.builder.call(code, [e.words, memory, *passed])
    slots = iter(range(count))

    def load(kind: Value) -> Value:
        if not isinstance(kind, Kind):
            return kind
        address = _slot(e, memory, next(slots))
        return Computed(kind, e.builder.load(address, align=8, typ=e.unit.types[kind]))

    return map_leaves(load, types)


def _write_shared(
    unit: Unit, function: FunctionType, patterns: dict[str, Value], takes: list[ir.Type]
) -> tuple[ir.Function, Value]:
    """Returns its code, and the type of its result."""
    code = unit.new_function(f"shared.{function.__name__}", [POINTER, POINTER, *takes])
    code.linkage = "internal"
    code.calling_convention = "fastcc"
    code.attributes.add("noinline")
    e = Emitter(unit, code)
    e.words, memory, *parameters = code.args

    def receive(leaf: Value) -> Value:
        return Computed(leaf, parameters.pop(0)) if isinstance(leaf, Kind) else leaf

    arguments = {name: map_leaves(receive, pattern) for name, pattern in patterns.items()}
    result = _inline(e, function, arguments)
    for slot, leaf in enumerate(filter(kind_if_any, leaves(result))):
        e.builder.store(e.code(leaf), _slot(e, memory, slot), 8)
    _finish(e)
    return code, type_of(result)


def _slot_type(e: Emitter) -> ir.Type:
    """It has room for any leaf."""
    return ir.ArrayType(DOUBLE, max(e.unit.width, 1))


def _slot(e: Emitter, memory: ir.Value, slot: int) -> ir.Value:
    return e.builder.gep(memory, [INT64(slot)], source_etype=_slot_type(e))


def _finish(e: Emitter) -> None:
    e.builder.ret_void()
    e.finish()


_signature = lru_cache(maxsize=1024)(inspect.signature)


@lru_cache(maxsize=1024)
def _definition(function: FunctionType) -> ast.FunctionDef:
    code = function.__code__
    for node in _definitions("".join(SOURCES[function].lines)):
        if (
            min([node.lineno, *(mark.lineno for mark in node.decorator_list)])
            == code.co_firstlineno
        ):
            return node
    raise TranslationError(f"The source of {function.__name__} is not in {code.co_filename}.")


@lru_cache(maxsize=64)
def _definitions(text: str) -> list[ast.FunctionDef]:
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.FunctionDef)]
