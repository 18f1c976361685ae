"""The work arrays that a solver keeps from call to call."""

import pickle

import numpy as np
import pytest

import uqlab as uq
from uqlab.models.protocols import equations_of
from uqlab.solvers import forward_sweep
from uqlab.solvers.timetable import new_timetable

# The output times, a table, and two arrays whose zeros are relied on.
LASTING = {"block", "monitors", "column", "time_derivative"}


def chain(rate="-k*y", stiff=False):
    """Its last state is so small that each run is solved twice."""
    equations = {"y": rate, "z": "y - z", "trace": "1e-12*y"}
    return uq.ODEModel(equations, {"y": 1, "z": 0, "trace": 0}, {"k": 1}, [0, 1, 2], stiff=stiff)


def kept_by(model):
    (sweep,) = equations_of(model).solver._last_sweep.values()
    return list(sweep._kept.integrations.values())


def scratch_arrays(part):

    if isinstance(part, np.ndarray) and part.dtype == float:
        yield part
    for name in {*getattr(part, "_fields", ())} - LASTING:
        yield from scratch_arrays(getattr(part, name))


@pytest.mark.parametrize(
    ("rate", "stiff"),
    [
        ("-k*y", False),
        ("cos(t) - k*y^1.5", False),
        ("-k*y", True),
        ("-k if y > 0.5 else k", False),
    ],
)
def test_a_run_reads_nothing_that_an_earlier_one_left(rate, stiff):
    model = chain(rate, stiff)
    first = model.simulate()
    assert kept_by(model)
    for left in (np.nan, 1e30, -1.0, 1.0):
        for kept in kept_by(model):
            for part in (kept.work, kept.implicit, kept.locator):
                for array in scratch_arrays(part):
                    array[...] = left
        assert model.simulate().identical(first)


def test_a_run_whose_matrix_is_not_finite_leaves_no_trace():
    model = chain("-y - sqrt(y - k)", stiff=True)
    first = model.simulate({"k": -5})
    with pytest.raises(uq.SimulationError):
        model.simulate({"k": 1})
    assert model.simulate({"k": -5}).identical(first)


def test_large_ones_are_let_go(monkeypatch):
    model = chain(stiff=True)
    first = model.simulate()
    (kept,) = kept_by(model)
    assert kept.size > kept._replace(implicit=None).size > kept.work.solution.size
    monkeypatch.setattr(forward_sweep, "MOST_KEPT_NUMBERS", kept.size - 1)
    model = chain(stiff=True)
    assert model.simulate().identical(first)
    assert not kept_by(model)


def test_they_stay_behind_when_a_model_is_pickled():
    model = chain()
    first = model.simulate()
    copy = pickle.loads(pickle.dumps(model))
    assert kept_by(model) and not kept_by(copy)
    assert copy.simulate().identical(first)


def test_a_course_without_times_never_reaches_compiled_code():
    with pytest.raises(ValueError, match="at least one output time"):
        new_timetable([np.ones(1), np.empty(0)], [0], 1)
