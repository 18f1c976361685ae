"""What a fitting method found, and the checks on it."""

from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array
from uqlab.core.wording import listing, number
from uqlab.fitting.linearisation import Errors
from uqlab.fitting.problem import Problem


class Solution(NamedTuple):
    method: str
    theta: Array
    scales: Array
    fitted: Array  # for each observation
    sd: Array  # for each observation
    freedom: dict[str, float]  # behind each estimated sd; NaN if none is left
    errors: Errors
    converged: bool
    runs: int


def solution_warnings(problem: Problem, found: Solution) -> list[str]:
    from scipy import stats

    warnings = []
    if not found.converged:
        warnings.append(
            f"The fit did not converge in {found.runs:,} runs, so these are only the best values "
            "so far; raise max_runs, or start nearer."
        )
    if lost := np.array(list(problem._free))[found.errors.undetermined].tolist():
        warnings.append(
            f"The data cannot determine {listing(lost)}: other values fit as well, so no error is "
            "given; fix one, add data, or try another start."
        )
    for (name, each), value, scale in zip(
        problem._free.items(), found.theta, found.scales, strict=True
    ):
        low, high = each.limits
        if name not in lost and min(value - low, high - value) <= 1e-6 * min(scale, high - low):
            warnings.append(
                f"The estimate of {name} is on its bound, so its interval is not reliable; "
                "widen the bound if it is not a physical one."
            )
    if spent := [name for name, freedom in found.freedom.items() if np.isnan(freedom)]:
        warnings.append(
            f"No observations are left over to estimate {listing(spent)}, so no errors are given; "
            "state the noise with sd=, for example from the size of the survey."
        )
    if ignored := [name for name, each in problem._free.items() if each.prior is not None]:
        warnings.append(
            f"Least squares uses the range of the prior of {listing(ignored)}, not its shape."
        )

    rows = problem._rows.assign(z=(problem._rows["observed"] - found.fitted) / found.sd)
    squares, left = (rows["z"] ** 2).sum(), len(rows) - found.errors.leverage.sum()
    if left > 0.5 and stats.chi2.sf(squares, left) < 0.001:
        warnings.append(
            f"The data miss the fit by {number(np.sqrt(squares / left), 1)} times their stated sd, "
            "so the intervals are too narrow; check the model, the sd and the start."
        )
    for column, part in rows.dropna(subset="time").groupby("column", sort=False):
        z = part.sort_values("time", kind="stable")["z"].to_numpy()
        if z @ z > 0.01 * len(z) and z[1:] @ z[:-1] > 3 / np.sqrt(len(z)) * (z @ z):
            warnings.append(
                f"The fit misses {column} on the same side for long stretches, so the intervals "
                "are probably too narrow; check the model, and try another start."
            )
    return warnings
