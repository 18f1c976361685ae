"""Numbers and lists in sentences."""

import math

import pytest

from uqlab.core import wording


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((1234.567,), "1,235"),
        ((0.5,), "0.5"),
        ((100,), "100"),
        ((-0.0,), "0"),
        ((3.14159e-4, 2e-5), "0.000314"),
        ((-1.23456, 0.1), "−1.23"),
        ((-0.001, 0.5), "0.00"),
        ((12345, 2000), "12,300"),
        ((1.5e-11,), "1.5e−11"),
        ((2, math.nan, True), "+2"),
        ((math.nan,), "–"),
        ((-math.inf,), "−∞"),
    ],
)
def test_a_number_is_rounded_to_its_spread(arguments, text):
    assert wording.number(*arguments) == text


def test_phrases():
    assert wording.span(1.234, 5.678) == "1.2 to 5.7"
    assert wording.percent(0.95) == "95%"
    assert [wording.listing([*"abc"[:n]]) for n in range(4)] == ["", "a", "a and b", "a, b and c"]
    assert wording.listing([*"abcde"], most=3) == "a, b and 3 more"
    assert [wording.plural(n, "run") for n in (1, 5000)] == ["1 run", "5,000 runs"]
