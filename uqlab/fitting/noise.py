"""How observations scatter round a model's output."""

from dataclasses import dataclass

import numpy as np

from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array, is_number
from uqlab.core.parameters import Parameter


@dataclass(frozen=True)
class Normal:
    """Independent normal errors round `output`.

    `sd` is a number, the name of a column, or a `Parameter`. Left out, it is estimated.
    """

    output: str
    sd: float | str | Parameter | None = None

    def __post_init__(self) -> None:
        sd = self.sd
        if not isinstance(self.output, str):
            raise UsageError("A noise model needs an output's name first, as in Normal('I').")
        if not (sd is None or isinstance(sd, str | Parameter) or (is_number(sd) and sd > 0)):
            raise UsageError(
                f"The sd of {self.output!r} is {sd!r:.60}; give a number above 0, a column's name "
                "or a Parameter, or leave it out to have it estimated."
            )


def normal_log_density(residuals: Array, sd: Array) -> float:
    return float(-0.5 * np.sum((residuals / sd) ** 2 + np.log(2 * np.pi * sd**2)))
