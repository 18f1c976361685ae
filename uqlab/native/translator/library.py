"""The functions of Python, NumPy and `simd` that a solver may call, and what each writes."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import numpy as np
from llvmlite import ir

from uqlab.native import callbacks, simd
from uqlab.native.operations import INT64, POINTER, declared
from uqlab.native.translator import iterations
from uqlab.native.translator.arithmetic import (
    REALS,
    apply,
    as_in_kernels,
    common_kind,
    natural,
    negative,
    select,
    truth,
    widened,
)
from uqlab.native.translator.arrays import as_whole
from uqlab.native.translator.emitter import Emitter
from uqlab.native.values import Computed, Kind, Scalar, Unsupported, Value, View, kind_of


def _length(e: Emitter, items: Value) -> Scalar:
    if not isinstance(items, View | tuple):
        raise Unsupported("len takes an array or a tuple")
    return len(items) if isinstance(items, tuple) else natural(e, items.shape[0])


def _absolute(e: Emitter, x: Scalar) -> Scalar:
    if isinstance(x, int | float):
        return abs(x)
    if kind_of(x) in REALS:
        return _intrinsic("fabs", e, x)
    return natural(e, select(e, apply(e, "<", x, 0), negative(e, x), x))


def _extreme(sign: str, e: Emitter, *candidates: Value) -> Scalar:
    """As Python's `min` and `max`, which keep the earlier of two numbers if either is NaN."""
    if len(candidates) == 1:
        if not isinstance(candidates[0], tuple):
            raise Unsupported("min and max take several numbers, or a tuple of them")
        candidates = candidates[0]
    best = candidates[0]
    for candidate in candidates[1:]:
        best = select(e, apply(e, sign, candidate, best), candidate, best)
    return best


def _intrinsic(name: str, e: Emitter, *arguments: Scalar) -> Scalar:
    kind = common_kind(*arguments, at_least=Kind.FLOAT)
    suffix = f"v{e.unit.width}f64" if kind == Kind.VECTOR else "f64"
    return e.call(f"llvm.{name}.{suffix}", kind, *(e.code(x, kind) for x in arguments))


def _elementary(name: str, e: Emitter, x: Scalar) -> Scalar:
    """A number goes to the C library, and a vector the way that it does in a kernel."""
    if kind_of(x) == Kind.VECTOR:
        return as_in_kernels(e, name, x)
    return e.call(name, Kind.FLOAT, e.code(x, Kind.FLOAT))


def _unsigned(e: Emitter, x: Scalar) -> Scalar:
    return Computed(Kind.UINT, e.code(as_whole(e, x)))


def _tenth_root(e: Emitter, x: Scalar) -> Scalar:
    builder = e.builder
    kind = ir.VectorType(ir.FloatType(), e.unit.width)
    root = declared(e.unit.module, f"llvm.sqrt.v{e.unit.width}f32", kind, [kind])
    code = builder.fptrunc(e.code(x, Kind.VECTOR), kind)
    for _ in range(4):
        code = builder.call(root, [code])
    code = builder.fmul(code, builder.call(root, [code]))
    return Computed(Kind.VECTOR, builder.fpext(code, e.vectors.type))


def _bitmask(e: Emitter, mask: Scalar) -> Scalar:
    bits = e.builder.bitcast(e.code(mask, Kind.MASK), ir.IntType(e.unit.width))
    return Computed(Kind.INT, e.builder.zext(bits, INT64), natural=True)


def _lane_groups(e: Emitter) -> iterations.Counted:
    width = e.unit.width
    if not width:
        raise Unsupported("no argument of the entry point is annotated as a LaneArray")

    def at(position: Scalar) -> Value:
        return Computed(Kind.GROUP, e.code(apply(e, "*", position, width)))

    return iterations.Counted(e.unit.lanes // width, at, may_unroll=False)


def _lanes_where(e: Emitter, group: Scalar, mask: Scalar) -> iterations.SetBits:
    first = Computed(Kind.INT, e.code(group, Kind.GROUP))
    return iterations.SetBits(apply(e, "<<", _bitmask(e, mask), first))


def _first_lane(e: Emitter, group: Scalar, mask: Scalar) -> Value:
    lanes = _lanes_where(e, group, mask)
    return lanes.item(e, lanes.first)


def _call_kernel(e: Emitter, address: Scalar, task: Scalar, *arrays: Value) -> None:
    data = [e.code(array.data) for array in arrays if isinstance(array, View)]
    if len(data) != 4 or len(arrays) != 4:
        raise Unsupported("a kernel takes a task and four arrays")
    # An opaque pointer has no signature, and llvmlite's `call` has no argument for one.
    kernel = SimpleNamespace(
        function_type=ir.FunctionType(ir.VoidType(), [INT64, *[POINTER] * 4]),
        get_reference=e.builder.inttoptr(e.code(address, Kind.INT), POINTER).get_reference,
    )
    e.builder.call(kernel, [e.code(task, Kind.INT), *data])


def _array_at(e: Emitter, address: Scalar, like: View) -> View:
    return View(like.dtype, Computed(Kind.POINTER, e.code(address, Kind.POINTER)), like.shape)


# Each is called with the emitter, and then with the arguments.
LIBRARY: dict[object, Callable[..., Value]] = {
    len: _length,
    range: iterations.range_of,
    reversed: iterations.reverse,
    enumerate: iterations.numbered,
    zip: iterations.zipped,
    min: partial(_extreme, "<"),
    max: partial(_extreme, ">"),
    **dict.fromkeys((abs, np.abs), _absolute),
    **dict.fromkeys((bool, np.bool_), truth),
    **dict.fromkeys((int, np.int64), as_whole),
    **dict.fromkeys((float, np.float64), lambda e, x: widened(e, x, Kind.FLOAT)),
    np.uint64: _unsigned,
    math.floor: lambda e, x: as_whole(e, _intrinsic("floor", e, x)),
    math.ceil: lambda e, x: as_whole(e, _intrinsic("ceil", e, x)),
    **{getattr(np, name): partial(_intrinsic, name) for name in ("floor", "ceil", "rint")},
    simd.where: select,
    simd.minimum: lambda e, x, y: _extreme("<", e, y, x),
    simd.maximum: lambda e, x, y: _extreme(">", e, y, x),
    simd.sign: lambda e, x: as_in_kernels(e, "sign", x),
    simd.fma: partial(_intrinsic, "fmuladd"),
    simd.sqrt: partial(_intrinsic, "sqrt"),
    simd.tenth_root: _tenth_root,
    simd.bitmask: _bitmask,
    simd.lane_groups: _lane_groups,
    simd.lanes_where: _lanes_where,
    simd.first_lane: _first_lane,
    simd.no_lanes: lambda e: widened(e, False, Kind.MASK),
    simd.broadcast: lambda e, x: widened(e, x, Kind.VECTOR),
    callbacks.call_kernel: _call_kernel,
    callbacks.array_at: _array_at,
}
for _module in (math, np):
    for _name in ("sqrt", "copysign"):
        LIBRARY[getattr(_module, _name)] = partial(_intrinsic, _name)
    for _name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tanh"):
        LIBRARY[getattr(_module, _name)] = partial(_elementary, _name)
    LIBRARY[_module.isnan] = lambda e, x: apply(e, "!=", x, x)
    LIBRARY[_module.isinf] = lambda e, x: apply(e, "==", _absolute(e, x), math.inf)
    LIBRARY[_module.isfinite] = lambda e, x: apply(e, "<", _absolute(e, x), math.inf)
