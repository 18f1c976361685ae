"""Compiled functions against the same functions run by Python."""

import math
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from uqlab.native import simd
from uqlab.native.compiling import entry_point, inlined, not_inlined
from uqlab.native.simd import LANE_COUNTS, LaneArray, aligned
from uqlab.native.translator.statements import TranslationError

examples = settings(max_examples=40, deadline=None, derandomize=True)
WHOLE = st.integers(-(2**31), 2**31)
SMALL = st.integers(-9, 9)
REAL = st.floats() | st.sampled_from([0.0, -0.0, 1.0, -2.5, math.nan])

WEIGHTS = (0.5, 0.0, -2.0, 4)
TABLE = np.arange(6.0).reshape(2, 3)


def agree(function, *arguments):
    """In the result, and in what is written to the arrays, to the last bit."""
    if not hasattr(function, "compiled"):
        function.compiled = entry_point(function)
    copies = deepcopy(arguments)
    with np.errstate(all="ignore"):
        expected = function(*copies)
    np.testing.assert_equal((function.compiled(*arguments), arguments), (expected, copies))


def whole_numbers(a, b, out):
    out[0], out[1], out[2], out[3] = a + b, a - b, a * b, -a
    out[4], out[5], out[6], out[7] = a & b, a | b, a ^ b, ~a
    out[8], out[9], out[10] = a >> 3, a << 3, (a % 1000) ** 5
    out[11], out[12], out[13] = min(a, b, 7), max((a, b)), abs(a)
    out[14], out[15], out[16] = a and b, a or b, not a
    out[17], out[18], out[19] = -5 < a <= b, a in (1, b), b not in (0, -1)
    out[20] = (a > 0) + (b > 0)
    if b:
        out[21], out[22], out[23] = a // b, a % b, int(a / b)
        out[24], out[25] = abs(a) // abs(b), abs(a) % abs(b)
    return a > b


@examples
@given(WHOLE | SMALL, WHOLE | SMALL)
@example(-7, 2)
@example(7, -2)
@example(-6, 3)
def test_whole_numbers(a, b):
    agree(whole_numbers, a, b, np.zeros(26, np.int64))


def real_numbers(x, y, n, out):
    out[0], out[1], out[2], out[3], out[4] = x + n, n - y, x * y, x / y, -x
    out[5], out[6], out[7] = min(x, y), max(x, y), abs(x)
    out[8], out[9], out[10], out[11] = x < y, x != y, x == x, not x
    out[12], out[13], out[14] = np.isnan(x), np.isinf(x), math.isfinite(x)
    out[15], out[16], out[17], out[18] = np.floor(x), np.ceil(x), np.rint(x), np.sqrt(x)
    out[19], out[20] = x or y, x if n > 0 else n
    if y != 0 and np.isfinite(x / y) and np.isfinite(y) and abs(x % y) > 0:
        out[21], out[22] = abs(x // y), x % y
    if abs(x) < 50:
        out[23], out[24], out[25] = int(x), math.floor(x), math.exp(x)
        out[26] = math.log(abs(x) + 1) ** 0.3
    return x**2


@examples
@given(REAL, REAL, SMALL)
@example(-7.5, 2.0, 1)
@example(1.0, math.nan, 0)
@example(math.nan, 1.0, 0)
def test_real_numbers(x, y, n):
    agree(real_numbers, np.float64(x), np.float64(y), n, np.zeros(27))


def hashed(x):
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return x if x > np.uint64(2**63) else x // np.uint64(3)


@examples
@given(st.integers(0, 2**64 - 1))
def test_unsigned_numbers_wrap_round(x):
    agree(hashed, np.uint64(x))


def test_a_division_by_zero_raises_nothing():
    def divide(a, b, out):
        out[0], out[1], out[2], out[3] = a // b, a % b, a / b, 1 / 0

    out = np.ones(4)
    entry_point(divide)(3, 0, out)
    assert out.tolist() == [0, 0, np.inf, np.inf]


def views(table, flags, short, row, start, stop, out):
    out[0], out[1], out[2] = table[row, -1], table[row][row], TABLE[row % 2, row]
    out[3], out[4] = WEIGHTS[row], table.size + table.ndim
    part = table[row, start:stop]
    out[5], out[6] = len(part), len(table[start:]) + table[:stop].shape[0]
    for position, value in enumerate(part, 1):
        out[7] += position * value
    for flag, number in zip(flags, reversed(short), strict=False):
        out[8] = 2 * out[8] + (number if flag else 0)
    part[:] = row
    table[0, 1:] = table[0, :-1]
    flags[row] = start
    short[row] -= stop
    chosen = table[1] if start < stop else out[9:]
    chosen[0] = 99


@examples
@given(st.integers(-3, 2), SMALL, SMALL)
def test_indices_and_views(row, start, stop):
    flags, short = np.array([True, False, True]), np.array([-3, 5, -7, 2], np.int32)
    agree(views, np.arange(15.0).reshape(3, 5), flags, short, row, start, stop, np.zeros(10))


def loops(start, stop, step):
    total = 0  # which becomes a float within an inner loop
    last = -1
    a, b = 1, 2
    for n in range(start, stop, step):
        a, b = b, a
        if n == 3:
            continue
        for weight in WEIGHTS:
            if weight < n:
                break
            total += weight
        for k in range(n, -1, -1):
            total = total / 2 + k
        while True:
            n += 4
            if n > 6:
                break
            if n == -4:
                return -total
        last = n
    while stop > 0 and stop != start:
        stop -= 2
    for k in range(3):
        if k == step:
            continue
        total += WEIGHTS[k]
    return total + 100 * last + 1000 * a + 10_000 * stop


@examples
@given(SMALL, SMALL, SMALL.filter(bool))
@example(-8, 0, 1)
@example(9, -9, -2)
def test_loops(start, stop, step):
    agree(loops, start, stop, step)


class Pair(NamedTuple):
    count: int
    values: np.ndarray
    scale: float | None = None


@inlined
def scaled(pair, position, shift=0.5):
    if pair.scale is None:
        return pair.values[position] + shift
    return pair.scale * pair.values[position]


@not_inlined
def tail(pair, skipped, by):
    pair.values[0] += 1
    if skipped > pair.count:
        return pair._replace(count=0), False, 0.0
    return Pair(skipped, pair.values[skipped:], pair.scale), True, by(pair, skipped, shift=2)


def calls(pair, n):
    rest, is_cut, first = tail(pair, n, scaled)
    again, _, second = tail(*(rest, 1), by=scaled)
    is_called = n > 1 and tail(pair, 0, scaled)[1]
    return first + 3 * second + 7 * is_cut + scaled(again, -1) + again.count + is_called


@pytest.mark.parametrize("scale", [None, 1.5, 2])
@pytest.mark.parametrize("n", range(5))
def test_calls_and_tuples(scale, n):
    agree(calls, Pair(3, np.arange(1.0, 7), scale), n)


def lanewise(x: LaneArray, out: LaneArray):
    for i in simd.lane_groups():
        a, b = x[0, i], x[-1, i]
        out[0, i] = simd.minimum(a, b) - simd.maximum(1, b)
        out[1, i] = simd.where((a < b) ^ ~(a != 0), -a, 2) / simd.sqrt(abs(b))
        out[2, i] = simd.sign(a) * simd.tenth_root(abs(b)) + simd.fma(a, 1.0, b)
        largest = 0.0
        chosen = simd.no_lanes()
        for row in range(len(x)):
            chosen |= x[row, i] > 1
            largest = simd.maximum(x[row, i] ** 2, largest)
        out[3, i] = largest
        for lane in simd.lanes_where(i, chosen):
            out[4, lane] += 1
        while simd.bitmask(chosen):
            out[5, simd.first_lane(i, chosen)] = x[1, simd.first_lane(i, chosen)]
            out[6, simd.first_lane(i, chosen)] = 1
            chosen &= out[6, i] == 0


LANEWISE = entry_point(lanewise)


@pytest.mark.parametrize("lanes", LANE_COUNTS)
@settings(examples, max_examples=10)
@given(data=st.data())
def test_each_lane_is_as_python_has_it_alone(lanes, data):
    x = data.draw(arrays(float, (3, lanes), elements=REAL))
    out, expected = aligned(7, lanes=lanes), np.zeros((7, lanes))
    LANEWISE(x, out)
    with np.errstate(all="ignore"):
        for lane in range(lanes):
            lanewise(x[:, lane:], expected[:, lane:])
    np.testing.assert_equal(out, expected)


def test_lanes_must_agree():
    with pytest.raises(TypeError, match=r"have \[4, 8\] lanes"):
        LANEWISE(aligned(3, lanes=4), aligned(7, lanes=8))


@entry_point
def copy(source, target):
    for position, value in enumerate(source):
        target[position] = value


@pytest.mark.parametrize("dtype", [float, np.float32, np.int64, np.int32, np.uint8, bool])
@pytest.mark.parametrize("step", [1, 2, -1])
def test_an_array_is_read_by_its_own_type_and_strides(dtype, step):
    source = np.array([200, 0, 3, 1]).astype(dtype)[::step]
    target = np.zeros(len(source))
    copy(source, target)
    assert target.tolist() == source.tolist()


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        (np.ones(2), np.zeros(4)[::2], "writes to must be contiguous"),
        (np.ones(2, complex), np.zeros(2), "source, an array of complex128"),
        (np.ones(2, np.dtype(float).newbyteorder()), np.zeros(2), "source, an array of"),
        ([1.0, 2.0], np.zeros(2), "source, which is a list"),
        ((1.0,) * 5000, np.zeros(2), "so many arguments"),
    ],
)
def test_arguments_that_are_refused(source, target, message):
    copy(np.ones(2), np.zeros(2))
    with pytest.raises(TypeError, match=message):
        copy(source, target)


def with_a_list(x):
    return [x][0]


def set_on_one_path(x):
    if x[0]:
        y = 1
    return y


def set_in_an_earlier_turn(x):
    for value in x:
        if value:
            y = value
    return y


def with_a_stride(x):
    return x[::2][0]


def with_a_plain_function(x):
    return agree(x)


@inlined
def recursive(x):
    return recursive(x)


def branching_on_lanes(x: LaneArray):
    for i in simd.lane_groups():
        x[i] = 1 if x[i] > 0 else 2


@pytest.mark.parametrize(
    ("function", "line", "message"),
    [
        (with_a_list, 1, r"`\[x\]` is not in the Python"),
        (set_on_one_path, 3, "`y` needs a value"),
        (set_in_an_earlier_turn, 4, "`y` needs a value"),
        (with_a_stride, 1, "cannot have a step"),
        (with_a_plain_function, 1, "marked @inlined"),
        (recursive, 2, "calls itself"),
        (branching_on_lanes, 2, "use `where`"),
    ],
)
def test_an_error_names_its_file_and_line(function, line, message):
    place = f"test_translator.py, line {function.__code__.co_firstlineno + line}: "
    with pytest.raises(TranslationError, match=f"{place}.*{message}"):
        entry_point(function)(np.ones(4))
