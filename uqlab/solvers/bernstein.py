"""Whether a step resolves a monitored function, judged by five evenly spaced samples of it.

The quartic through them lies between its least and greatest Bernstein coefficient, and is monotone
if they are (Farouki 2012, Comput Aided Geom Des 29:379). The fourth difference of the samples
stands for its error. This also works for a plain array and a single column of it.
"""

from uqlab.core.numbers import EPSILON, Array
from uqlab.native.compiling import inlined
from uqlab.native.simd import LaneArray, LaneGroup, Mask, Vector, maximum, minimum

SAMPLES = 5
ROUNDOFF = 256 * EPSILON  # in a coefficient, relative to the terms of a sample


@inlined
def is_unresolved(samples: LaneArray, j: int, i: LaneGroup, noise: Vector, limits: Array) -> Mask:
    """For function j in the lanes i of `samples`, which is (sample, function, lane).

    The root functions come first. One is unresolved if it may reach zero and turn back. The others
    are pulse indicators, each with a row of `limits` on how far it may vary. A change within
    `noise` counts as none.
    """
    low, high, least_rise, greatest_rise = _bounds(samples, j, i)
    indicator = j - (samples.shape[1] - len(limits))
    if indicator < 0:
        monotone = (least_rise >= 0.0 - noise) | (greatest_rise <= noise)
        return (low <= 0) & (high >= 0) & ~monotone & (high - low > noise)
    least_magnitude = maximum(maximum(low, 0.0 - high), 0.0)
    return high - low > limits[indicator, 0] + limits[indicator, 1] * least_magnitude + noise


@inlined
def _bounds(samples: LaneArray, j: int, i: LaneGroup) -> tuple[Vector, Vector, Vector, Vector]:
    """The least and greatest value, and the least and greatest rise between two coefficients."""
    origin = _clipped(samples[0, j, i])
    v1 = _clipped(samples[1, j, i]) - origin
    v2 = _clipped(samples[2, j, i]) - origin
    v3 = _clipped(samples[3, j, i]) - origin
    v4 = _clipped(samples[4, j, i]) - origin
    error = abs(v4 - 4 * v3 + 6 * v2 - 4 * v1)
    # The Bernstein coefficients are 0, b1, b2, b3 and v4.
    b1 = (48 * v1 - 36 * v2 + 16 * v3 - 3 * v4) * (1 / 12)
    b2 = (120 * v2 - 64 * (v1 + v3) + 13 * v4) * (1 / 18)
    b3 = (16 * v1 - 36 * v2 + 48 * v3 - 13 * v4) * (1 / 12)
    low = minimum(minimum(minimum(b1, b2), minimum(b3, v4)), 0.0)
    high = maximum(maximum(maximum(b1, b2), maximum(b3, v4)), 0.0)
    least_rise = minimum(minimum(b1, b2 - b1), minimum(b3 - b2, v4 - b3))
    greatest_rise = maximum(maximum(b1, b2 - b1), maximum(b3 - b2, v4 - b3))
    return origin + low - error, origin + high + error, least_rise - error, greatest_rise + error


@inlined
def _clipped(value: Vector) -> Vector:
    return maximum(minimum(value, 1e300), -1e300)
