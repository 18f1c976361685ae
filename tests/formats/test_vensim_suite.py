"""The test models of SDXorg: each is right, or is refused by name."""

import csv
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import uqlab as uq
from uqlab.formats.vensim.source import key

REFUSED = {  # by the words that name the cause. All but the first are broken files.
    "RANDOM UNIFORM": ["Query_file.mdl"],
    "cannot be read at 'MACRO'": ["test_macro_multi_expression.xmile", "test_macro_stock.xmile"],
    "is damaged": ["test_non_negative_flows.xmile", "test_non_negative_flows_behavior.xmile"],
    "equation of .* is missing": [
        "test_subscript_mixed_assembly.xmile",
        *("test_subscript_1d_arrays.xmile", "test_subscript_constant_call.xmile"),
        "test_subscript_subrange.xmile",
        *("test_subscript_updimensioning.xmile", "test_subscripted_flows.xmile"),
    ],
}
OTHER_METHOD = "test_zeroled_decimals.xmile"  # which asks for RK4, and has Euler's results
CLOCK = {"time", "initial time", "final time", "time step", "saveper", "max time"}

pytestmark = [pytest.mark.conformance, pytest.mark.slow]


@pytest.fixture(scope="module")
def files(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("system-dynamics")
    with zipfile.ZipFile(shared / "conformance" / "system-dynamics.zip") as archive:
        archive.extractall(folder)
    return {path.name: path for path in folder.rglob("*") if path.suffix in (".mdl", ".xmile")}


def test_92_files_are_right_and_11_are_refused_by_name(files):
    causes = {name: words for words, names in REFUSED.items() for name in names}
    others = sorted(files.keys() - causes.keys() - {OTHER_METHOD})
    assert (len(files), len(causes), len(others)) == (104, 11, 92)
    for name, words in causes.items():
        with pytest.raises(uq.ModelError, match=words):
            uq.load_vensim(files[name])
    assert {name: wrong for name in others if (wrong := wrong_columns(files[name]))} == {}


def test_the_last_has_a_warning_and_is_right_by_the_method_that_made_its_results(files):
    path = files[OTHER_METHOD]
    with pytest.warns(UserWarning, match="asks for the method RK4"):
        assert wrong_columns(path) == ["stockmixed"]
    euler = path.with_stem("euler")
    euler.write_bytes(path.read_bytes().replace(b'"RK4"', b'"Euler"'))
    assert wrong_columns(euler) == []


def wrong_columns(path):
    """Or missing ones. The results have six digits, and were made in single precision."""
    model = uq.load_vensim(path)
    expected = reference(path.parent)
    np.testing.assert_allclose(model.times, expected.index, rtol=1e-5)
    values = {name: parameter.value for name, parameter in model.parameters.items()}
    values = {plain(name): value for name, value in {**values, **model.simulate()}.items()}
    return [
        name
        for name, column in expected.items()
        if key(name) not in CLOCK
        and not (
            np.isclose(values.get(plain(name), np.nan), column, rtol=1e-4, atol=1e-5)
            | column.isna()
        ).all()
    ]


def reference(folder):
    raw = next(folder.glob("output.*")).read_bytes()
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252")
    text = re.sub(r"\r\n?", "\n", text)
    form = {"sep": "\t", "quoting": csv.QUOTE_NONE} if "\t" in text else {}
    return pd.read_csv(io.StringIO(text), index_col=0, **form)


def plain(name):
    return tuple(map(key, re.split(r"[\[\],]", re.sub(r'\\?"', "", name))))
