"""Blocks of each width."""

import subprocess
import sys

import numpy as np
import pytest

import uqlab as uq
from uqlab.native.simd import LANE_COUNTS, lanes_for


def test_few_runs_get_narrow_blocks_and_many_the_widest():
    widths = {0: 1, 1: 1, 2: 4, 4: 4, 5: 8, 16: 8, 30: 32, 33: 8, 64: 32, 1001: 32}
    assert {runs: lanes_for(runs) for runs in widths} == widths


@pytest.mark.parametrize(
    ("rate", "stiff"),
    [
        ("cos(t) - k*y^1.5", False),
        pytest.param("-k*y if y > 0.5 else 1e3*(0.1 - y)", True, marks=pytest.mark.slow),
        pytest.param("k*y*(0.5 - delay(y, k))", False, marks=pytest.mark.slow),
    ],
)
def test_a_run_has_the_same_bits_in_a_block_of_any_width(rate, stiff):
    model = uq.ODEModel(
        {"y": rate, "z": "y - z"}, {"y": 1, "z": 0}, {"k": 1}, [0, 1, 2], stiff=stiff
    )
    k = np.linspace(0.1, 0.9, LANE_COUNTS[-1])
    widest = model.simulate({"k": k})["z"].values
    assert len(np.unique(widest[:, -1])) == len(k)
    for lanes in LANE_COUNTS[:-1]:
        assert np.array_equal(model.simulate({"k": k[-lanes:]})["z"].values, widest[-lanes:])


@pytest.mark.slow
def test_a_model_of_equations_does_not_import_numba():
    code = """
import sys, uqlab as uq
uq.ODEModel({"y": "-y"}, {"y": 1}, {}, [0, 1]).simulate()
sys.exit("numba" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
