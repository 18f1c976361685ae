"""Gradients through the steady states of PEtab problems, against exact derivatives."""

import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx
from scipy.optimize import brentq

import uqlab as uq


@pytest.fixture
def target_of(sbml, tmp_path):
    """For rows of (condition before, condition, time), in which 0 is seen with an sd of 1."""

    def load(model, estimated, observable, conditions, rows, **options):
        sbml(**model)
        columns = ["preequilibrationConditionId", "simulationConditionId", "time"]
        tables = {
            "condition": pd.DataFrame(conditions),
            "measurement": pd.DataFrame(rows, columns=columns).assign(
                observableId="y", measurement=0
            ),
            "observable": pd.DataFrame(
                {"observableId": ["y"], "observableFormula": observable, "noiseFormula": 1}
            ),
            "parameter": pd.DataFrame(
                estimated.items(), columns=["parameterId", "nominalValue"]
            ).assign(parameterScale="lin", lowerBound=0, upperBound=1e9, estimate=1),
        }
        for kind, table in tables.items():
            table.to_csv(tmp_path / f"{kind}.tsv", sep="\t", index=False)
        files = {f"{kind}_files": [f"{kind}.tsv"] for kind in tables if kind != "parameter"}
        problems = [files | {"sbml_files": ["model.xml"]}]
        index = {"format_version": 1, "parameter_file": "parameter.tsv", "problems": problems}
        (tmp_path / "problem.yaml").write_text(yaml.safe_dump(index), "utf-8")
        target = uq.load_petab(tmp_path / "problem.yaml", **options).target()
        assert list(target.names) == list(estimated)
        return target

    return load


def exact(predict, point):
    """By complex steps."""
    steps = point + 1e-30j * np.eye(len(point))
    return np.array([-(predict(*step) ** 2).sum().imag / 2e-30 for step in steps])


@pytest.mark.parametrize(("speed", "stiff"), [(1, None), (1e5, None), (1, False)])
def test_from_one_steady_state_to_another_with_a_conserved_total(target_of, speed, stiff):
    """Two conditions share theirs, one resets a state, and one starts from the initial values."""
    model = {
        "species": {"A": 1, "B": 0},
        "parameters": {"on": 1, "off": 1},
        "reactions": [("A", "B", f"{speed}*on*A"), ("B", "A", f"{speed}*off*B")],
    }
    conditions = {
        "conditionId": ["rest", "other", "more", "reset", "fresh"],
        "on": ["low", "high", "high", "high", "high"],
        "A": ["total", 2, None, "total", "total"],
    }
    starts = [("rest", "more"), ("other", "more"), ("rest", "reset"), ("", "fresh")]
    times = np.array([0, 0.4, np.inf])
    rows = [(*start, time) for start in starts for time in times]
    estimated = {"off": 0.6, "low": 0.2, "high": 1.7, "total": 3}
    target = target_of(model, estimated, "off*B", conditions, rows, stiff=stiff)

    def predict(off, low, high, total):
        rested = total * low / (low + off)
        firsts = np.array([[rested], [2 * high / (high + off)], [rested], [0]])
        ends = np.array([[total], [2], [total + rested], [total]]) * high / (high + off)
        left = np.append(np.exp(-speed * (high + off) * times[:2]), 0)
        return off * (ends + (firsts - ends) * left)

    points = target.start * np.array([[1], [1.3], [0.5]])
    gradient = target.log_likelihood_gradient(points)
    expected = np.array([exact(predict, point) for point in points])
    assert gradient == approx(expected, rel=1e-3 if stiff is False else 1e-6)
    assert target.density.gradient.differenced == (3 if stiff is False else 0)
    assert (target.log_likelihood_gradient(points[1]) == gradient[1]).all()


def test_the_final_size_of_an_epidemic_which_no_equation_at_rest_decides(target_of):
    model = {
        "species": {"S": 0.99, "I": 0.01, "R": 0},
        "parameters": {"b": 1},
        "reactions": [("S", "I", "b*S*I"), ("I", "R", "I")],
    }
    target = target_of(model, {"b": 1.8}, "S", {"conditionId": ["c"]}, [("", "c", np.inf)])
    left = brentq(lambda s: s - 0.99 * np.exp(1.8 * (s - 1)), 0, 0.9)
    by_rate = left * (left - 1) / (1 - 1.8 * left)
    assert target.log_likelihood_gradient([1.8]) == approx([-left * by_rate], rel=1e-6)
    assert target.density.gradient.differenced == 0


def test_a_state_that_starts_at_rest_while_its_derivatives_settle_slowly(target_of):
    model = {
        "species": {"A": 2},
        "parameters": {"level": 1},
        "reactions": [(None, "A", "level/1000"), ("A", None, "A/1000")],
    }
    target = target_of(model, {"level": 2}, "A", {"conditionId": ["c"]}, [("c", "c", 1)])
    assert target.log_likelihood_gradient([2]) == approx([-2], rel=1e-6)
    assert target.density.gradient.differenced == 0
