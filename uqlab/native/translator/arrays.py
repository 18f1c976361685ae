"""Elements, vectors and views of arrays. No index is checked against its bounds."""

from llvmlite import ir

from uqlab.native.operations import DOUBLE, INT64, repeat
from uqlab.native.translator.arithmetic import apply, natural, select, truth, widened
from uqlab.native.translator.emitter import Emitter
from uqlab.native.values import (
    ELEMENTS,
    Computed,
    Kind,
    Scalar,
    Unsupported,
    Value,
    View,
    is_constant,
    is_natural,
    kind_if_any,
    kind_of,
)


class _WholeStore(ir.StoreInstr):
    """One that LLVM may not turn into a masked store, at which some processors are very slow."""

    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("store", "store volatile", 1)


def read(e: Emitter, array: View, index: Value) -> Value:
    place = _locate(e, array, index)
    if place.shape:
        return place
    builder = e.builder
    address = e.code(place.data)
    if _is_vector(index):
        return Computed(Kind.VECTOR, builder.load(address, align=8, typ=e.vectors.type))
    code = builder.load(address, typ=_element_type(array))
    kind = ELEMENTS[array.dtype]
    if kind == Kind.BOOL:
        return Computed(kind, builder.icmp_unsigned("!=", code, code.type(0)))
    extend = {"f": builder.fpext, "i": builder.sext, "u": builder.zext}[array.dtype[0]]
    return Computed(kind, extend(code, e.unit.types[kind]), array.dtype[0] == "u")


def write(e: Emitter, array: View, index: Value, value: Value) -> None:
    place = _locate(e, array, index)
    builder = e.builder
    if place.shape:
        _fill(e, place, value)
    elif _is_vector(index):
        vector = e.code(value, Kind.VECTOR)
        stored = builder.store(vector, e.code(place.data), 8)
        if isinstance(vector, ir.SelectInstr):
            stored.__class__ = _WholeStore
    elif array.dtype == "b1":
        builder.store(builder.zext(e.code(truth(e, value)), ir.IntType(8)), e.code(place.data))
    else:
        is_real = array.dtype[0] == "f"
        narrow = builder.fptrunc if is_real else builder.trunc
        code = e.code(value, Kind.FLOAT) if is_real else e.code(as_whole(e, value), Kind.UINT)
        builder.store(narrow(code, _element_type(array)), e.code(place.data))


def size_of(e: Emitter, array: View) -> Scalar:
    size: Scalar = 1
    for length in array.shape:
        size = apply(e, "*", size, natural(e, length))
    return size


def as_whole(e: Emitter, x: Scalar) -> Scalar:
    """As `int` does it."""
    if isinstance(x, float):
        return int(x)
    if kind_of(x) == Kind.FLOAT:
        return Computed(Kind.INT, e.builder.fptosi(e.code(x), INT64))
    if kind_of(x) == Kind.UINT:
        return Computed(Kind.INT, e.code(x))
    return widened(e, x, Kind.INT)


def from_start(e: Emitter, index: Scalar, length: Scalar) -> Scalar:
    """A negative index counts from the end."""
    if kind_of(index) not in (Kind.INT, Kind.UINT):
        raise Unsupported(f"an index must be a whole number, and this is {kind_of(index).name}")
    if is_natural(index):
        return index
    return select(e, apply(e, "<", index, 0), apply(e, "+", index, length), index)


def _is_vector(index: Value) -> bool:
    return kind_if_any(index[-1] if isinstance(index, tuple) else index) == Kind.GROUP


def _element_type(array: View) -> ir.Type:
    reals = {"f8": DOUBLE, "f4": ir.FloatType()}
    return reals.get(array.dtype) or ir.IntType(8 * int(array.dtype[1]))


def _locate(e: Emitter, array: View, index: Value) -> View:
    """The view that an index gives, which for one element or vector has no axes."""
    indices = [*index] if isinstance(index, tuple) else [index]
    while indices and indices[-1] == slice(None):
        indices.pop()
    if len(indices) > len(array.shape):
        raise Unsupported(f"this array has {len(array.shape)} axes, and {len(indices)} indices")
    shape = array.shape[len(indices) :]
    is_vector = _is_vector(index)
    if is_vector:
        if shape or array.dtype != "f8":
            raise Unsupported("a group of lanes indexes the last axis of an array of floats")
        indices[-1] = Computed(Kind.INT, e.code(indices[-1]), natural=True)
    elif indices and isinstance(indices[-1], slice):
        indices[-1], length = _span(e, indices[-1], array.shape[len(indices) - 1])
        shape = (length, *shape)
    offset: Scalar = 0
    for axis, length in enumerate(array.shape):
        position = indices[axis] if axis < len(indices) else 0
        if isinstance(position, slice):
            raise Unsupported("a slice must be the last index, so that its view is contiguous")
        if is_vector and not is_constant(position):  # these are the innermost loops
            position = natural(e, position)
        offset = apply(e, "*", offset, length) if offset != 0 else 0
        offset = apply(e, "+", offset, from_start(e, position, length))
    if offset == 0:
        return View(array.dtype, array.data, shape)
    element = _element_type(array)
    address = e.builder.gep(e.code(array.data), [e.code(offset)], True, source_etype=element)
    return View(array.dtype, Computed(Kind.POINTER, address), shape)


def _span(e: Emitter, part: slice, length: Scalar) -> tuple[Scalar, Scalar]:
    """The start and the length of a slice."""
    if part.step is not None:
        raise Unsupported("a slice of an array cannot have a step")

    def within(end: Scalar, least: Scalar) -> Scalar:
        end = from_start(e, end, length)
        if not (least == 0 and is_natural(end)):
            end = select(e, apply(e, "<", end, least), least, end)
        return natural(e, select(e, apply(e, ">", end, length), length, end))

    start = 0 if part.start is None else within(part.start, 0)
    stop = length if part.stop is None else within(part.stop, start)
    return start, natural(e, apply(e, "-", stop, start))


def _fill(e: Emitter, target: View, value: Value) -> None:
    """With one number, or with the numbers of an array of the same shape, which may overlap it."""
    size = size_of(e, target)
    if isinstance(value, View):
        if (value.dtype, len(value.shape)) != (target.dtype, len(target.shape)):
            raise Unsupported("an array can be copied only to one of the same type and shape")
        size = apply(e, "*", size, int(target.dtype[1]))
        e.call("memmove", Kind.POINTER, e.code(target.data), e.code(value.data), e.code(size))
        return
    flat = View(target.dtype, target.data, (size,))

    def store(position: ir.Value) -> None:
        write(e, flat, Computed(Kind.INT, position, natural=True), value)

    repeat(e.builder, INT64(0), e.code(size), 1, store)
