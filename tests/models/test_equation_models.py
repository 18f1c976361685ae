"""`ODEModel`, `CompartmentModel` and `Input`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import uqlab as uq

T = np.arange(5.0)


def decay(kind=uq.ODEModel, **changes):
    given = {"equations": {"y": "-k*y"}, "initial": {"y": 1}, "parameters": {"k": 1}, "times": T}
    return kind(**given | changes)


def test_definitions_outputs_and_initial_values_may_use_each_other():
    model = uq.ODEModel(
        {"a": "-loss", "b": "loss"},
        {"a": "N - b", "b": "N/4"},
        {"k": 0.5, "N": 4},
        T,
        definitions={"loss": "rate*a", "rate": "2*k"},
        outputs={"share": "a/total", "total": "a + b", "clock": "t"},
    )
    result = model.simulate({"N": [4, 8]})
    assert list(result.data_vars) == ["a", "b", "share", "total", "clock"]
    assert_allclose(result["a"], np.outer([3, 6], np.exp(-T)), rtol=1e-7)
    assert_allclose(result["share"], [0.75 * np.exp(-T)] * 2, rtol=1e-7)
    assert_allclose(result["clock"], [T, T])


def test_a_table_of_parameters_is_a_batch():
    result = decay().simulate(pd.DataFrame({"k": [0.5, 2]}), times=[1, 3])
    assert result["y"].dims == ("draw", "time")
    assert_allclose(result["y"], np.exp(-np.outer([0.5, 2], [1, 3])), rtol=1e-7)


def test_the_start_may_precede_the_times():
    assert_allclose(decay(start=-1).simulate()["y"], np.exp(-1 - T), rtol=1e-7)


def test_with_parameters_leaves_the_original_alone():
    model = decay()
    assert_allclose(model.with_parameters({"k": 0}).simulate()["y"], 1)
    assert model.parameters["k"].value == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {}}, r"'y' \(\"-k\*y\"\) has no initial value"),
        ({"initial": {"y": 1, "z": 0}}, "Unknown state 'z'"),
        ({"definitions": {"a": "b", "b": "a"}}, "depends on itself"),
        ({"parameters": {"k": 1, "y": 2}}, "same name"),
        ({"parameters": {"k": 1, "t": 2}}, "same name as the time"),
        ({"outputs": {"time": "y"}}, "cannot be named"),
        ({"times": []}, "times"),
        ({"rtol": 0}, "rtol"),
        ({"atol": {"z": 1}}, "Unknown state 'z'"),
        ({"max_step": -1}, "max_step"),
        ({"output": {}}, "did you mean 'outputs'"),
        ({"inputs": {"u": [1, 2]}}, "must be an Input"),
    ],
)
def test_an_ill_defined_model_is_refused(changes, message):
    with pytest.raises(uq.ModelError, match=message):
        decay(**changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"theta": {"K": 1}}, "'K'.*did you mean 'k'"),
        ({"theta": {"k": np.nan}}, "'k'.*finite"),
        ({"theta": [1]}, "must map"),
        ({"times": [-1]}, "before the model's start"),
    ],
)
def test_a_wrong_request_is_refused(arguments, message):
    with pytest.raises(uq.UsageError, match=message):
        decay().simulate(**arguments)


@pytest.mark.parametrize(
    ("interpolation", "levels", "areas"),
    [
        ("linear", [2, 2, 3, 4, 4], [0, 2, 4.5, 8, 12]),
        ("previous", [2, 2, 2, 4, 4], [0, 2, 4, 6, 10]),
    ],
)
def test_an_input_follows_its_table(interpolation, levels, areas):
    table = uq.Input([3, 1], [4, 2], interpolation=interpolation, hold=True)
    model = uq.ODEModel({"y": "u"}, {"y": 0}, {}, T, inputs={"u": table}, outputs={"level": "u"})
    assert_allclose(model.simulate()["level"], levels)
    assert_allclose(model.simulate()["y"], areas)


def test_a_spike_in_an_input_is_not_stepped_over():
    table = uq.Input([0, 50, 50.01, 50.02, 100], [0, 0, 100, 0, 0])
    model = uq.ODEModel({"y": "u"}, {"y": 0}, {}, [0, 100], inputs={"u": table})
    assert_allclose(model.simulate()["y"], [0, 1])


def test_an_input_is_not_extended_or_doubled_silently():
    with pytest.raises(uq.ModelError, match="'u' covers t = 0 to 3"):
        decay(inputs={"u": uq.Input([0, 3], [1, 2])})
    with pytest.raises(uq.ModelError, match="each time once"):
        uq.Input([0, 0], [1, 2])


def test_flows_give_the_same_result_as_equations():
    rest = {"S": 0.99, "I": 0.01}, {"b": 2, "m": 0.1}, T
    flows = [(None, "S", 0.1), ("S", "I", "b*S*I"), ("I", None, "m*I + I")]
    got = uq.CompartmentModel(flows, *rest).simulate()
    expected = uq.ODEModel({"S": "0.1 - b*S*I", "I": "b*S*I - m*I - I"}, *rest).simulate()
    assert_allclose(got.to_dataarray(), expected.to_dataarray(), rtol=1e-7)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (("S", "i", 1), "did you mean 'I'"),
        (("S", "S", 1), "different ends"),
        (("S", "I"), "source, target, rate"),
        (("S", ["I", "R"], 1), "source, target, rate"),
    ],
)
def test_a_wrong_flow_is_refused(flow, message):
    with pytest.raises(uq.ModelError, match=message):
        uq.CompartmentModel([flow], {"S": 1, "I": 0}, {}, T)


def test_a_subclass_can_build_on_the_solution():
    class Summarised(uq.ODEModel):
        def simulate(self, theta):
            y = super().simulate(theta)["y"]
            return {"double": 2 * y, "last": y[-1]}

    result = decay(Summarised).simulate({"k": [1, 2]})
    assert_allclose(result["double"], 2 * np.exp(-np.outer([1, 2], T)), rtol=1e-7)
    assert_allclose(result["last"], np.exp([-4, -8]), rtol=1e-7)


def test_a_subclass_can_extend_the_dataset_at_any_times():
    class Extended(uq.ODEModel):
        def simulate(self, theta, times):
            result = super().simulate(theta, times=times)
            return result.assign(gone=1 - result["y"])

    result = decay(Extended).simulate(times=[0.5, 9])
    assert_allclose(result["gone"], 1 - np.exp([-0.5, -9]), rtol=1e-7)
