"""Steps of the Taylor series method, for the equations that have a series (see `symbolic.series`).

`k[n]` is the term of order n in a step of length `taylor_step`. The step is shortened until the
last term is about within the tolerance. Its local error is then estimated from the defect at its
end, which is the right-hand side there less the derivative of the series (Enright 1989, Appl
Math Comput 31:288).
"""

from uqlab.native.compiling import call_kernel, inlined
from uqlab.native.simd import (
    LaneGroup,
    Mask,
    Vector,
    broadcast,
    fma,
    lane_groups,
    maximum,
    minimum,
    sqrt,
    tenth_root,
    where,
)
from uqlab.solvers.codes import DERIVATIVES, TAYLOR_TERMS
from uqlab.solvers.workspace import TAYLOR_ORDER, Plan, Work, tolerance


@inlined
def try_step(plan: Plan, w: Work) -> None:
    """From `y` into `y_new`, with each state's error in `errors`."""
    for i in lane_groups():
        w.taylor_step[i] = w.h[i]
    call_kernel(plan.kernel, TAYLOR_TERMS, w.t, w.y, w.p, w.k[1:])
    for i in lane_groups():
        size = broadcast(0.0)
        for s in range(len(w.y)):
            last = w.k[TAYLOR_ORDER, s, i] / fma(plan.rtol, abs(w.y[s, i]), w.atol[s, i])
            size = fma(last, last, size)
        w.factor[i] = size
    for i in lane_groups():
        w.factor[i] = minimum(maximum(1.0 / sqrt(tenth_root(w.factor[i])), 0.1), 1.0)
    for i in lane_groups():
        x = w.factor[i]
        w.h[i] *= x
        w.h_next[i] = where((x < 1) & (w.h[i] > 0), w.h[i], w.h_next[i])
        w.t_new[i] = minimum(w.t[i] + w.h[i], w.t_stop[i])
    for s in range(len(w.y)):
        for i in lane_groups():
            # The series is y + x secant. Horner's rule gives the secant and its derivative by x.
            x = w.factor[i]
            derivative = w.k[TAYLOR_ORDER, s, i]
            secant = fma(derivative, x, w.k[TAYLOR_ORDER - 1, s, i])
            for order in range(TAYLOR_ORDER - 2, 0, -1):
                derivative = fma(derivative, x, secant)
                secant = fma(secant, x, w.k[order, s, i])
            w.y_new[s, i] = fma(secant, x, w.y[s, i])
            w.errors[s, i] = fma(derivative, x, secant) * x
    call_kernel(plan.kernel, DERIVATIVES, w.t_new, w.y_new, w.p, w.k[0])
    for s in range(len(w.y)):
        for i in lane_groups():
            w.errors[s, i] = (w.h[i] * w.k[0, s, i] - w.errors[s, i]) * (1 / TAYLOR_ORDER)


@inlined
def state_at(w: Work, s: int, i: LaneGroup, x: Vector) -> Vector:
    """After the fraction x of `taylor_step`. Odd and even terms are summed apart, for speed."""
    square = x * x
    odd = w.k[TAYLOR_ORDER - 1, s, i]
    even = w.k[TAYLOR_ORDER, s, i]
    for order in range(TAYLOR_ORDER - 2, 0, -2):
        odd = fma(odd, square, w.k[order - 1, s, i])
        even = fma(even, square, w.k[order, s, i])
    return fma(fma(even, x, odd), x, w.y[s, i])


@inlined
def is_stability_limited(plan: Plan, w: Work, i: LaneGroup) -> Mask:
    """Whether h λ < -3, for the dominant eigenvalue λ of the Jacobian.

    The last two terms are then nearly parallel, and their ratio gives λ, as in the power method.
    """
    last_squared = broadcast(0.0)
    previous_squared = broadcast(0.0)
    product = broadcast(0.0)
    for s in range(len(w.y)):
        weight = 1.0 / tolerance(plan, w, s, i)
        last = w.k[TAYLOR_ORDER, s, i] * weight
        previous = w.k[TAYLOR_ORDER - 1, s, i] * weight
        last_squared = fma(last, last, last_squared)
        previous_squared = fma(previous, previous, previous_squared)
        product = fma(last, previous, product)
    fast = TAYLOR_ORDER * product * w.h[i] < -3 * previous_squared * w.taylor_step[i]
    parallel = product * product > 0.5 * last_squared * previous_squared
    return fast & parallel
