import numpy as np
import pytest

import uqlab as uq

DOCUMENT = """<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"
xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">
<model id="{name}">
  <listOfParameters><parameter id="rate" value="3" constant="true">{replaced}</parameter>
  </listOfParameters>
  <comp:listOfSubmodels>{submodels}</comp:listOfSubmodels>
</model>
<comp:listOfExternalModelDefinitions>
  <comp:externalModelDefinition comp:id="part" comp:source="{source}"/>
</comp:listOfExternalModelDefinitions></sbml>"""


def write(path, source, submodels=("a",), extra="", replaces=None):
    """A model of some copies of that in `source`. Its `rate` may replace a parameter of `a`."""
    replaced = (
        f'<comp:listOfReplacedElements><comp:replacedElement comp:idRef="{replaces}" '
        'comp:submodelRef="a"/></comp:listOfReplacedElements>'
    )
    path.parent.mkdir(exist_ok=True)
    text = DOCUMENT.format(
        name=path.stem,
        source=source,
        replaced=replaced if replaces else "",
        submodels="".join(
            f'<comp:submodel comp:id="{name}" comp:modelRef="part" {extra}/>' for name in submodels
        ),
    )
    path.write_text(text, "utf-8")
    return path


@pytest.fixture
def decay(sbml):
    return sbml({"A": 1}, {"k": 1}, [("A", None, "k*A")])


def test_submodels_come_from_files_within_the_folder(decay, tmp_path):
    write(tmp_path / "my parts" / "pair.xml", "../model.xml", ("a", "b"), replaces="k")
    path = write(tmp_path / "whole.xml", "my%20parts/pair.xml", ("cell",))
    end = uq.load_sbml(path, {"cell__b__k": 2}, times=[1]).simulate()
    assert [end[f"cell__{name}__A"].item() for name in "ab"] == pytest.approx(np.exp([-3, -2]))


def test_a_submodels_time_is_converted(decay, tmp_path):
    path = write(tmp_path / "whole.xml", "model.xml", extra='comp:timeConversionFactor="rate"')
    assert uq.load_sbml(path, times=[6]).simulate()["a__A"].item() == pytest.approx(np.exp(-2))


def test_rates_in_converted_time_are_refused(sbml, tmp_path):
    sbml(parameters={"x": 0, "y": 0}, rules={"y": "rateOf(x)"}, rates={"x": "1"})
    path = write(tmp_path / "whole.xml", "model.xml", extra='comp:timeConversionFactor="rate"')
    with pytest.raises(uq.ModelError, match="rateOf in the submodel a"):
        uq.load_sbml(path)


def test_a_conversion_factor_that_flattening_would_drop_is_refused(sbml, tmp_path):
    sbml({"A": 1}, {"k": 2}, [("A", None, "A")], edit=lambda model: model.setConversionFactor("k"))
    with pytest.raises(uq.ModelError, match="conversionFactor for all its species"):
        uq.load_sbml(write(tmp_path / "whole.xml", "model.xml"))


@pytest.mark.parametrize("source", ["../model.xml", "%2E%2E/model.xml", "urn:model", "{0}", "{1}"])
def test_a_source_outside_the_folder_is_refused(decay, tmp_path, source):
    path = write(tmp_path / "inner" / "whole.xml", source.format(decay.as_posix(), decay.as_uri()))
    with pytest.raises(uq.ModelError, match="not a file in its folder"):
        uq.load_sbml(path)


def test_external_files_follow_the_rules_for_model_files(tmp_path):
    path = write(tmp_path / "whole.xml", "part.xml")
    with pytest.raises(uq.ModelError, match=r"no file .*part\.xml"):
        uq.load_sbml(path)
    (tmp_path / "part.xml").write_text("<!DOCTYPE sbml []><sbml/>", "utf-8")
    with pytest.raises(uq.ModelError, match=r"part\.xml has a DOCTYPE"):
        uq.load_sbml(path)


def test_a_reference_to_nothing_is_refused(decay, tmp_path):
    with pytest.raises(uq.ModelError, match=r"cannot be put together.*kk"):
        uq.load_sbml(write(tmp_path / "whole.xml", "model.xml", replaces="kk"))


def test_endless_and_huge_hierarchies_are_refused(decay, tmp_path):
    with pytest.raises(uq.ModelError, match="contains itself"):
        uq.load_sbml(write(tmp_path / "loop.xml", "loop.xml"))
    path = decay
    for level in range(7):
        path = write(tmp_path / f"level{level}.xml", path.name, "abcdefghij")
    with pytest.raises(uq.ModelError, match="over 500,000 elements"):
        uq.load_sbml(path)
