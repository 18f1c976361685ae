"""Python's operators on numbers, vectors and masks. Those on constants are worked out at once.

As in NumPy, whole numbers have 64 bits, a division by zero raises nothing, and `~` of a truth
value is its opposite. A whole number that meets an unsigned one becomes unsigned.
"""

import operator
from contextlib import suppress
from functools import reduce

from uqlab.native.operations import INT64, Operations
from uqlab.native.translator.emitter import Emitter
from uqlab.native.values import (
    Computed,
    Kind,
    Scalar,
    Unsupported,
    is_constant,
    is_natural,
    kind_of,
    wider,
)

_IN_PYTHON = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": operator.pow,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": operator.lshift,
    ">>": operator.rshift,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BITWISE = {"&": "and_", "|": "or_", "^": "xor"}
_WHOLE = {"+": "add", "-": "sub", "*": "mul"}
_REAL = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
REALS = (Kind.FLOAT, Kind.VECTOR)


def common_kind(*values: Scalar, at_least: Kind = Kind.BOOL) -> Kind:
    kind = at_least
    for value in values:
        both = wider(kind, kind_of(value))
        if both is None:
            raise Unsupported(f"{kind_of(value).name} cannot be used as {kind.name}")
        kind = both
    return kind


def apply(e: Emitter, sign: str, x: Scalar, y: Scalar) -> Scalar:
    if is_constant(x) and is_constant(y):
        with suppress(ArithmeticError):
            answer = _IN_PYTHON[sign](x, y)
            if is_constant(answer):
                return answer
    if sign in _COMPARISONS:
        return _compare(e, sign, x, y)
    if sign in _BITWISE:
        kind = common_kind(x, y)
        if kind in REALS:
            raise Unsupported(f"{sign} takes whole numbers, truth values or masks")
        code = getattr(e.builder, _BITWISE[sign])(e.code(x, kind), e.code(y, kind))
        return Computed(kind, code, (any if sign == "&" else all)(map(is_natural, (x, y))))
    if sign == "**":
        return _power(e, x, y)
    kind = common_kind(x, y, at_least=Kind.FLOAT if sign == "/" else Kind.INT)
    if kind not in REALS:
        return _whole(e, sign, x, y, kind)
    if sign in _REAL:
        return Computed(kind, getattr(e.builder, _REAL[sign])(e.code(x, kind), e.code(y, kind)))
    if sign not in ("//", "%"):
        raise Unsupported(f"{sign} takes whole numbers")
    return as_in_kernels(e, sign, x, y)


def as_in_kernels(e: Emitter, operation: str, *arguments: Scalar) -> Computed:
    """One of the `Operations` of a graph."""
    kind = common_kind(*arguments, at_least=Kind.FLOAT)
    codes = [e.code(argument, kind) for argument in arguments]
    if kind == Kind.VECTOR:
        return Computed(kind, e.vectors.apply(operation, *codes))
    single = Operations(e.builder, 1).apply(operation, *(e.splat(code, 1) for code in codes))
    return Computed(kind, e.builder.extract_element(single, INT64(0)))


def negative(e: Emitter, x: Scalar) -> Scalar:
    if isinstance(x, float):
        return -x
    if kind_of(x) in REALS:
        return Computed(kind_of(x), e.builder.fneg(e.code(x)))
    return apply(e, "-", 0, x)


def inverse(e: Emitter, x: Scalar) -> Scalar:
    return apply(e, "^", x, True if kind_of(x) in (Kind.BOOL, Kind.MASK) else -1)


def truth(e: Emitter, x: Scalar) -> Scalar:
    if x is None or isinstance(x, tuple):
        return bool(x)
    if kind_of(x) > Kind.FLOAT:
        raise Unsupported("each lane has a truth of its own; use `where` or `bitmask`")
    return x if kind_of(x) == Kind.BOOL else apply(e, "!=", x, 0)


def select(e: Emitter, condition: Scalar, x: Scalar, y: Scalar) -> Scalar:
    """Both have been computed already, so this takes no branch."""
    kind = common_kind(x, y)
    if kind_of(condition) == Kind.MASK:
        kind = Kind.MASK if kind in (Kind.BOOL, Kind.MASK) else Kind.VECTOR
    else:
        condition = truth(e, condition)
    if is_constant(condition):
        return widened(e, x if condition else y, kind)
    code = e.builder.select(e.code(condition), e.code(x, kind), e.code(y, kind))
    return Computed(kind, code, is_natural(x) and is_natural(y))


def widened(e: Emitter, x: Scalar, kind: Kind) -> Scalar:
    if kind_of(x) == kind:
        return x
    if isinstance(x, int) and kind in (Kind.INT, Kind.FLOAT):
        return int(x) if kind == Kind.INT else float(x)
    return Computed(kind, e.code(x, kind), is_natural(x))


def natural(e: Emitter, x: Scalar) -> Scalar:
    """A whole number that the caller knows is not negative."""
    return x if is_constant(x) or is_natural(x) else Computed(kind_of(x), e.code(x), natural=True)


def _compare(e: Emitter, sign: str, x: Scalar, y: Scalar) -> Scalar:
    kind = common_kind(x, y, at_least=Kind.INT)
    codes = e.code(x, kind), e.code(y, kind)
    if kind in REALS:
        answer = e.vectors.compare(sign, *codes)
        return Computed(Kind.MASK if kind == Kind.VECTOR else Kind.BOOL, answer)
    compare = e.builder.icmp_unsigned if kind == Kind.UINT else e.builder.icmp_signed
    return Computed(Kind.BOOL, compare(sign, *codes))


def _whole(e: Emitter, sign: str, x: Scalar, y: Scalar, kind: Kind) -> Scalar:
    neutral = 1 if sign in ("*", "//") else 0
    if sign != "%" and y == neutral:
        return widened(e, x, kind)
    if sign in ("+", "*") and x == neutral:
        return widened(e, y, kind)
    if sign in ("//", "%"):
        return _divide(e, sign, x, y, kind)
    name = {**_WHOLE, "<<": "shl", ">>": "lshr" if kind == Kind.UINT else "ashr"}[sign]
    code = getattr(e.builder, name)(e.code(x, kind), e.code(y, kind))
    return Computed(kind, code, sign in ("+", "*", ">>") and is_natural(x) and is_natural(y))


def _divide(e: Emitter, sign: str, x: Scalar, y: Scalar, kind: Kind) -> Scalar:
    """The quotient is rounded down. Both it and the remainder are 0 if y is."""
    builder = e.builder
    by_zero = apply(e, "==", y, 0)
    x = select(e, by_zero, 0, x)
    y = select(e, by_zero, 1, y)
    codes = e.code(x, kind), e.code(y, kind)
    if kind == Kind.UINT or (is_natural(x) and is_natural(y)):
        return Computed(kind, (builder.udiv if sign == "//" else builder.urem)(*codes), True)
    remainder = Computed(kind, builder.srem(*codes))
    opposed = apply(e, "<", apply(e, "^", remainder, y), 0)
    adjust = apply(e, "&", opposed, apply(e, "!=", remainder, 0))
    if sign == "//":
        return apply(e, "-", Computed(kind, builder.sdiv(*codes)), adjust)
    return select(e, adjust, apply(e, "+", remainder, y), remainder)


def _power(e: Emitter, x: Scalar, y: Scalar) -> Scalar:
    """A small whole power is found by squaring."""
    kind = common_kind(x, y, at_least=Kind.INT)
    if isinstance(y, int) and 0 <= y <= 64:
        squares = [widened(e, x, kind)]
        while 2 ** len(squares) <= y:
            squares.append(apply(e, "*", squares[-1], squares[-1]))
        factors = [square for bit, square in enumerate(squares) if y >> bit & 1]
        return reduce(lambda a, b: apply(e, "*", a, b), factors or [widened(e, 1, kind)])
    if kind == Kind.VECTOR:
        return as_in_kernels(e, "pow", x, y)
    if kind != Kind.FLOAT:
        raise Unsupported("a power of a whole number needs a small constant exponent")
    return e.call("pow", kind, e.code(x, kind), e.code(y, kind))
