import pandas as pd
import pytest

import uqlab as uq


def test_a_messy_file_gives_parameters_that_a_model_takes(tmp_path):
    (tmp_path / "p.csv").write_text(
        "Table 2\n\n"
        "Parameter; Value ;Lower;Upper;Prior;Units;Description;Source\n"
        "beta;1,5;0,5;4;;1/day;Contacts;Smith\n"
        "gamma;0,5;0;inf;LogNormal(median=0.5, sigma=0.2);1/day;;\n"
        "share;12%;-;-;beta(a=2, b=9);1;;\n"
        "total;1.763;;;;-;Pupils;\n"
        "Source: made up\n",
        encoding="utf-8",
    )
    found = uq.read_parameters(tmp_path / "p.csv")
    assert found["beta"] == uq.Parameter(1.5, (0.5, 4), unit="1/day", description="Contacts")
    assert found["total"] == uq.Parameter(1763, description="Pupils", fixed=True)
    assert (
        found["gamma"]._distribution_text() == "LogNormal(median=0.5, sigma=0.2), cut to 0 to inf"
    )
    assert (found["share"].value, repr(found["share"].prior)) == (0.12, "Beta(a=2, b=9)")
    model = uq.FunctionModel(lambda theta: theta["beta"] * theta["total"], found)
    assert model.simulate()["y"] == 1.5 * 1763


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, uq.Parameter(1.234, fixed=True)),
        ({"fixed": False}, uq.Parameter(1.234)),
        ({"fixed": "yes", "min": 0, "max": 2}, uq.Parameter(1.234, fixed=True)),
        ({"lower": 0, "upper": float("nan")}, uq.Parameter(1.234, (0, None))),
        ({"bounds": "0,5 to 2", "prior": "uniform"}, uq.Parameter(1.234, (0.5, 2))),
        ({"bounds": "[0.5,2]"}, uq.Parameter(1.234, (0.5, 2))),
        ({"bounds": (0, None)}, uq.Parameter(1.234, (0, None))),
    ],
)
def test_a_data_frame(columns, expected):
    table = pd.DataFrame([{"name": "k", "value": 1.234, **columns}])
    assert (
        uq.read_parameters(table) == uq.read_parameters(table.set_index("name")) == {"k": expected}
    )


def test_a_data_frame_may_hold_distributions():
    prior = uq.dist.Normal(mean=0.123456789, sd=1)
    table = pd.DataFrame({"name": ["k"], "value": [0], "prior": [prior]})
    assert uq.read_parameters(table)["k"].prior is prior


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"name": ["k", "k"]}, "data row 2 .* name of its own"),
        ({"value": [1, None]}, "'m' .* no value"),
        ({"value": [1, "2*k"]}, r"'2\*k' in data row 2 .* not a number"),
        ({"value": [1, "1,234"]}, "decimal="),
        ({"uper": 2}, "did you mean 'upper'"),
        ({"lower": 0, "min": 0}, "Two columns"),
        ({"lower": 0, "bounds": "0 to 2"}, "keep one"),
        ({"bounds": "0,5"}, "not a pair"),
        ({"lower": 5}, "outside its range"),
        ({"fixed": "maybe"}, "yes or no"),
        ({"prior": "uniform"}, "both bounds"),
        ({"prior": "Normal(0, 1)"}, "'k' .* arguments by name"),
        ({"prior": "Gama(mean=1, sd=1)"}, "did you mean 'Gamma'"),
        ({"prior": "Normal(mean=print(1), sd=1)"}, "plain numbers"),
        ({"prior": "__import__('os').getcwd()"}, "plain numbers"),
        ({"prior": "Normal(mean=" + "-" * 5000 + "1, sd=1)"}, "plain numbers"),
    ],
)
def test_faults_are_named(columns, words):
    with pytest.raises(uq.UQLabError, match=words):
        uq.read_parameters(pd.DataFrame({"name": ["k", "m"], "value": [1, 2], **columns}))


def test_numbers_that_are_not_used_are_pointed_out():
    with pytest.warns(UserWarning, match="'sd'"):
        assert uq.read_parameters(pd.DataFrame({"name": ["k"], "value": [1], "sd": [2]}))["k"].fixed
