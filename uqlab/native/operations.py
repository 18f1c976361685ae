"""The operations of a graph as LLVM instructions, on vectors of any width.

Each element comes out the same to the last bit at every width, and as IEEE 754 has it: nothing is
reordered, or fused unasked.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce

from llvmlite import ir

from uqlab.symbolic.graph import COMPARISONS

DOUBLE = ir.DoubleType()
INT64 = ir.IntType(64)
POINTER = ir.PointerType()

_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "negative": "fneg"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
_PI = Fraction("3.14159265358979323846264338327950288419716939937510")
_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025")
_ROUNDER = 1.5 * 2**52  # adding it rounds to a whole number, which then stands in the last bits


class Operations:
    """Writes instructions on vectors of `width` doubles."""

    def __init__(self, builder: ir.IRBuilder, width: int) -> None:
        self.builder = builder
        self.width = width
        self.type = ir.VectorType(DOUBLE, width)
        self._bits = ir.VectorType(INT64, width)

    def number(self, value: float) -> ir.Value:
        return self.type([float(value)] * self.width)

    def broadcast(self, single: ir.Value) -> ir.Value:
        """A vector of width 1 in every element."""
        firsts = ir.VectorType(ir.IntType(32), self.width)(None)
        return self.builder.shuffle_vector(single, single, firsts)

    def apply(self, operation: str, *arguments: ir.Value) -> ir.Value:
        builder = self.builder
        x = arguments[0]
        y = arguments[-1]
        if operation in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[operation])(*arguments)
        if operation in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[operation], x)
        zero = self.number(0)
        one = self.number(1)
        if operation in COMPARISONS:
            return builder.select(self.compare(operation, x, y), one, zero)
        match operation:
            case "fma":  # x y + z, rounded once where the processor can
                return self.intrinsic("fmuladd", *arguments)
            case "positive":
                return x
            case "not":
                return self.apply("==", x, zero)
            case "if" | "and" | "or":
                branches = {"if": arguments[1:], "and": (y, x), "or": (x, y)}[operation]
                return builder.select(self.compare("!=", x, zero), *branches)
            case "min" | "max":  # unlike Python's, these pass a NaN on, so that it fails the run
                first = self.compare("<" if operation == "min" else ">", x, y)
                return builder.select(builder.or_(first, self.compare("!=", x, x)), x, y)
            case "sign":
                rest = builder.select(self.compare("<", x, zero), self.number(-1), x)
                return builder.select(self.compare(">", x, zero), one, rest)
            case "pow" if isinstance(y, ir.Constant) and y.constant[0].constant in (2, 3, 4):
                return reduce(builder.fmul, [x] * int(y.constant[0].constant))
        return self._call(operation, arguments)

    def written_out(self, operation: str, *arguments: ir.Value) -> ir.Value:
        """The body of the function that `apply` calls for a long operation."""
        match operation:
            case "//" | "%":
                return self._divide(operation, *arguments)
            case "exp":
                return self._exp(*arguments)
            case "sin" | "cos":
                return self._sin_or_cos(operation, *arguments)
        return self._by_libm(operation, *arguments)

    def compare(self, sign: str, x: ir.Value, y: ir.Value) -> ir.Value:
        builder = self.builder
        return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, x, y)

    def intrinsic(self, name: str, *arguments: ir.Value) -> ir.Value:
        function = self._declared(f"llvm.{name}.v{self.width}f64", self.type, len(arguments))
        return self.builder.call(function, arguments)

    def _declared(self, name: str, kind: ir.Type, count: int) -> ir.Function:
        return declared(self.builder.module, name, kind, [kind] * count)

    def _call(self, operation: str, arguments: Sequence[ir.Value]) -> ir.Value:
        """A long operation is written once, as a function."""
        function = self._declared(f"{operation}.{self.width}", self.type, len(arguments))
        if not function.blocks:
            function.linkage = "internal"
            function.calling_convention = "fastcc"
            function.attributes.add("nounwind")
            body = Operations(ir.IRBuilder(function.append_basic_block()), self.width)
            body.builder.ret(body.written_out(operation, *function.args))
        return self.builder.call(function, arguments)

    def _by_libm(self, name: str, *arguments: ir.Value) -> ir.Value:
        """By the C library's function of this name, one element after another."""
        builder = self.builder
        answer = self.number(0)
        function = self._declared(name, DOUBLE, len(arguments))
        for lane in map(INT64, range(self.width)):
            element = builder.call(function, [builder.extract_element(a, lane) for a in arguments])
            answer = builder.insert_element(answer, element, lane)
        return answer

    def _divide(self, operation: str, x: ir.Value, y: ir.Value) -> ir.Value:
        """The quotient is rounded down, so the remainder has the sign of y, as in Python."""
        builder = self.builder
        zero = self.number(0)
        remainder = self._by_libm("fmod", x, y)
        opposed = builder.xor(self.compare("<", remainder, zero), self.compare("<", y, zero))
        adjust = builder.and_(opposed, self.compare("!=", remainder, zero))
        if operation == "%":
            return builder.select(adjust, builder.fadd(remainder, y), remainder)
        near = builder.fdiv(builder.fsub(x, remainder), y)  # a whole number, but for round-off
        down = self.intrinsic("floor", near)
        whole = builder.fadd(down, self.apply(">", builder.fsub(near, down), self.number(0.5)))
        whole = builder.select(adjust, builder.fsub(whole, self.number(1)), whole)
        return builder.select(self.compare("==", y, zero), builder.fdiv(x, y), whole)

    # The C library's exp, sin and cos take one number at a time (benchmarks/by_hand.py). These
    # are Taylor polynomials after the range reduction of Cody and Waite (1980, Software Manual
    # for the Elementary Functions).

    def _exp(self, x: ir.Value) -> ir.Value:
        builder = self.builder
        bound = self.number(800)
        x = self.apply("max", self.apply("min", x, bound), builder.fneg(bound))
        doublings, rest = self._reduce(x, _LOG_2)
        answer = self._horner(rest, [1 / math.factorial(n) for n in range(14)])
        count = builder.fsub(doublings, self.number(_ROUNDER))
        half = self.intrinsic("floor", builder.fmul(count, self.number(0.5)))
        for exponent in (half, builder.fsub(count, half)):  # 2^count itself may not be a number
            biased = builder.fadd(exponent, self.number(_ROUNDER + 1023))
            answer = builder.fmul(answer, builder.bitcast(self._shifted(biased, 52), self.type))
        return answer

    def _sin_or_cos(self, name: str, x: ir.Value) -> ir.Value:
        builder = self.builder
        quadrant, rest = self._reduce(x, _PI / 2)
        quadrant = builder.fadd(quadrant, self.number(1 if name == "cos" else 0))
        square = builder.fmul(rest, rest)
        terms = [1 / math.factorial(n) for n in range(18)]
        cosine = self._horner(builder.fneg(square), terms[::2])
        tail = self._horner(builder.fneg(square), terms[3::2])
        sine = self.intrinsic("fmuladd", builder.fneg(builder.fmul(rest, square)), tail, rest)
        odd = builder.icmp_signed("<", self._shifted(quadrant, 63), self._bits(None))
        opposite = builder.icmp_signed("<", self._shifted(quadrant, 62), self._bits(None))
        size = builder.select(odd, cosine, sine)
        answer = builder.select(opposite, builder.fneg(size), size)

        far = self.compare(">", self.intrinsic("fabs", x), self.number(1e6))  # too far to reduce
        flags = builder.bitcast(far, ir.IntType(self.width))
        with builder.if_then(builder.icmp_unsigned("!=", flags, flags.type(0)), likely=False):
            builder.ret(builder.select(far, self._by_libm(name, x), answer))
        return answer

    def _reduce(self, x: ir.Value, unit: Fraction) -> tuple[ir.Value, ir.Value]:
        """The nearest count of units plus `_ROUNDER`, and what is left of x."""
        rounded = self.intrinsic("fmuladd", x, self.number(float(1 / unit)), self.number(_ROUNDER))
        count = self.builder.fsub(rounded, self.number(_ROUNDER))
        for bits in (32, 64, 128):  # parts so short that their products with the count are exact
            part = Fraction(round(unit * 2**bits), 2**bits)
            x = self.intrinsic("fmuladd", count, self.number(float(-part)), x)
            unit = unit - part
        return rounded, x

    def _horner(self, x: ir.Value, coefficients: list[float]) -> ir.Value:
        terms = map(self.number, reversed(coefficients))
        return reduce(lambda total, term: self.intrinsic("fmuladd", total, x, term), terms)

    def _shifted(self, x: ir.Value, by: int) -> ir.Value:
        return self.builder.shl(self.builder.bitcast(x, self._bits), self._bits([by] * self.width))


def bound_table(builder: ir.IRBuilder, name: str) -> ir.Value:
    """The start of the table to which `machine_code.load` sets the pointer of this name."""
    pointer = ir.GlobalVariable(builder.module, POINTER, name)
    pointer.type = POINTER  # llvmlite 0.45 would write "ptr*", which LLVM refuses
    pointer.initializer = POINTER(None)
    return builder.load(pointer, typ=POINTER)


def declared(module: ir.Module, name: str, gives: ir.Type, takes: Sequence[ir.Type]) -> ir.Function:
    """The module's function of this name, which is added if it has none."""
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(gives, takes), name)


def repeat(
    builder: ir.IRBuilder,
    first: ir.Value,
    end: ir.Value,
    by: int,
    write: Callable[[ir.Value], None],
) -> None:
    """A loop from `first` up to `end`, whose body `write` gets the counter."""
    before = builder.block
    body = builder.append_basic_block()
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", first, end), body, after)
    builder.position_at_end(body)
    counter = builder.phi(INT64)
    write(counter)
    following = builder.add(counter, INT64(by))
    counter.add_incoming(first, before)
    counter.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, end), body, after)
    builder.position_at_end(after)
