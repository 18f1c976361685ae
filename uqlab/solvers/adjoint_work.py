"""What the parts of the backward sweep share: the tasks of its kernel, and the work arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.native.simd import LaneArray

# The tasks of the kernel. One that is `BY_` something takes the states and then the adjoints of
# that, and gives those of the states and then of the parameters; see `adjoint_kernel`.
RHS = 0
CONSTANTS = 1
BY_RHS = 2  # it gives those of the constants in place of the parameters
BY_CONSTANTS = 3
BY_INITIAL = 4
BY_OUTPUTS = 5
BY_SWITCH = 6  # it takes the rows of a `saltation.Switch`

# The rows of `Backward.terms`: the adjoints of a step's increment, of the last coefficient of its
# dense output, and of the states at the stages from the sixth down to the first.
INCREMENT = 0
QUARTIC = 1
FIRST_STAGE = 7  # until then, the adjoint of h k₁ in the dense output
LAST_STAGE = 8  # the seventh; until then, likewise
DIRECT = 9  # of the states at the step's start, in the dense output
TERMS = 10


class Backward(NamedTuple):
    """The kernel, and the work arrays of one thread. In the backward sweep it is `b`."""

    kernel: int
    jumps: bool  # whether it has the task `BY_SWITCH`
    clears: bool  # whether the forward sweep has set faded states to zero
    roots: int
    targets: NDArray[np.int64]  # (period, parameter that is differentiated): its row of `sums`
    p: LaneArray
    memory: LaneArray  # the rows of `p` that hold the triggers and the locks
    constants: LaneArray  # and those that follow

    seeds: LaneArray  # (slot; states, then observed derived outputs; lane): their adjoints
    stages: LaneArray  # (stage; states, then the adjoints of the right-hand side; lane)
    k: LaneArray  # (stage, state, lane)
    terms: LaneArray  # (term; states, then constants; lane)
    given: LaneArray  # scratch for what a task takes
    pulled: LaneArray  # and gives

    adjoint: LaneArray  # of the states
    later: LaneArray  # the states at the entry that was last passed
    by_constants: LaneArray
    by_parameters: LaneArray  # in this period
    sums: LaneArray

    # A number for each lane.
    t: LaneArray
    t_end: LaneArray  # of the step
    t_stage: LaneArray
    t_out: LaneArray
    pending: LaneArray  # the count of output times that are still to be passed
    chosen: LaneArray
