import math
import sys

import libsbml
import numpy as np
import pytest
from libsbml import parseL3Formula as math_of

import uqlab as uq
from uqlab.cli import main

T = np.linspace(0, 4, 9)


def set_law(model, text):
    model.getReaction(0).getKineticLaw().setMath(math_of(text))


def algebraic(model, text, *variables):
    model.createAlgebraicRule().setMath(math_of(text))
    for name in variables:
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setConstant(False)


def test_reactions_with_volumes_amounts_stoichiometry_functions_and_local_parameters(sbml):
    def edit(model):
        (function := model.createFunctionDefinition()).setId("law")
        function.setMath(math_of("lambda(A, k, A*k)"))  # its names are not the model's
        (local := model.getReaction(0).getKineticLaw().createLocalParameter()).setId("k")
        local.setValue(0.5), model.getReaction(0).getProduct(0).setStoichiometry(2)
        (
            model.getSpecies("A").setInitialAmount(6),
            model.getSpecies("B").setHasOnlySubstanceUnits(True),
        )
        (
            model.getSpecies("t").setBoundaryCondition(True),
            model.getSpecies("C").setConversionFactor("k"),
        )

    reactions = [("A", "B", "cell*law(k, A)"), ("t", "C", "t")]
    path = sbml({"A": 0, "B": 1, "t": 5, "C": 0}, {"cell": 3, "k": 9}, reactions, edit=edit)
    run, left = uq.load_sbml(path, times=T, outputs=["r0"]).simulate(), np.exp(-T / 2)
    assert run["A"].values == pytest.approx(2 * left) and run["r0"].values == pytest.approx(
        3 * left
    )
    assert run["B"].values == pytest.approx(3 + 12 * (1 - left))
    assert run["t_"].values.tolist() == [5] * 9 and run["C"].values == pytest.approx(15 * T)
    assert uq.load_sbml(path).model_description().flows == [["A", "B", "r0"], [None, "C", "r1"]]
    changed = uq.load_sbml(path, {"r0_k": uq.Parameter(1, (0, 2)), "A_initial": 3}, T)
    assert changed.simulate()["A"].values == pytest.approx(np.exp(-T))


@pytest.mark.parametrize("growth", [{"rates": {"cell": "1"}}, {"rules": {"cell": "2 + time"}}])
def test_a_growing_compartment_dilutes(sbml, growth):
    path = sbml({"A": 3}, {"cell": 2}, [(None, "A", "1")], **growth)
    assert uq.load_sbml(path, times=T).simulate()["A"].values == pytest.approx((6 + T) / (2 + T))


def test_initial_assignments_hold_only_at_the_start(sbml):
    starts = {"A": "2*double", "double": "2*k", "first": "A + time"}
    path = sbml(
        {"A": 0},
        {"k": 1, "double": 0, "first": 0, "gone": 0},
        [("A", None, "A")],
        {"gone": "first - A"},
        starts=starts,
    )
    assert uq.load_sbml(path, times=T).simulate({"k": 2})["gone"].values == pytest.approx(
        8 * -np.expm1(-T)
    )


def test_every_function_of_mathml(sbml):
    x = 0.4
    exact = {
        "-x^2 - (x - 1)^3 + 1/4*x": -(x**2) - (x - 1) ** 3 + x / 4,
        "(-2)^2 + 1e-3 + pi + exponentiale + avogadro/1e23": 4.001 + np.pi + np.e + 6.02214179,
        "ln(x) + log10(x) + log(2, x) + root(3, x) + sqrt(x)": np.log(x)
        + np.log10(x)
        + np.log2(x)
        + x ** (1 / 3)
        + x**0.5,
        "sec(x) + csch(x) + arccot(x) + arcsinh(-x) + arcsech(x) + arctanh(x)": 1 / np.cos(x)
        + 1 / np.sinh(x)
        + np.arctan(1 / x)
        + np.arcsinh(-x)
        + np.arccosh(1 / x)
        + np.arctanh(x),
        "quotient(-7, 2) + 10*rem(-7, 2) + ceil(x) + floor(-x) + abs(-x)": -13 + x,
        "piecewise(1, x > 1, 2, lt(0, x, 1) && !(x == 2), 3)": 2,
        "xor(x > 0, x < 1, true) + implies(x > 1, false) + max(1, 5, x) + min(x)": 7 + x,
        " + ".join(["x"] * 400): 400 * x,
    }
    rules = {f"y{n}": text for n, text in enumerate(exact)}
    run = uq.load_sbml(
        sbml(parameters=dict.fromkeys(["x", *rules], x), rules=rules), times=[1]
    ).simulate()
    assert [run[name].item() for name in rules] == pytest.approx([*exact.values()])


def test_factorials_are_exact_and_only_of_whole_numbers(sbml):
    rules = {"y": "factorial(n)", "z": "factorial(20)"}
    model = uq.load_sbml(sbml(parameters={"n": 1, "y": 0, "z": 0}, rules=rules), times=[1])
    assert model.simulate()["z"].item() == math.factorial(20)
    for n in range(171):
        exact = pytest.approx(float(math.factorial(n)), rel=1e-12 if n > 15 else 0, abs=0)
        assert model.simulate({"n": n})["y"].item() == exact
    for n in (-1, 2.5):
        with pytest.raises(uq.SimulationError):
            model.simulate({"n": n})


def test_numbers_count_as_conditions(sbml):
    path = sbml(parameters={"x": 3, "y": 0}, rules={"y": "(x && 5) + (0 || x) + implies(x, 7)"})
    assert uq.load_sbml(path, times=[1]).simulate()["y"].item() == 3


def test_the_rate_of_a_concentration_allows_for_dilution(sbml):
    path = sbml(
        {"A": 3},
        {"cell": 2, "k": 1, "pace": 0, "first": 0},
        [(None, "A", "k")],
        rules={"pace": "rateOf(A) + rateOf(k)"},
        rates={"cell": "1"},
        starts={"first": "rateOf(A)"},
    )
    run = uq.load_sbml(path, times=T).simulate()
    assert run["pace"].values == pytest.approx(-4 / (2 + T) ** 2)
    assert run["first"].values == pytest.approx([-1] * len(T))


def test_before_the_start_a_delay_sees_the_rules_and_the_initial_assignments(sbml):
    rules = {
        "wave": "sin(time) + steady",
        "a": "delay(wave, lag)",
        "b": "delay(x, lag)",
        "c": "delay(rateOf(steady), lag)",
        "d": "delay(a, 1)",
    }
    path = sbml(
        parameters={"lag": 1.2, "x": 0, "steady": 5} | dict.fromkeys(rules, 0),
        rules=rules,
        rates={"x": "1", "steady": "2"},
        starts={"x": "time^2"},
    )
    run = uq.load_sbml(path, times=T).simulate()
    then = T - 1.2
    assert run["a"].values == pytest.approx(np.sin(then) + 5 + 2 * np.maximum(then, 0))
    assert run["b"].values == pytest.approx(np.where(then < 0, then**2, then))
    assert run["c"].values == pytest.approx(np.where(then < 0, 0, 2))
    assert run["d"].values == pytest.approx(np.sin(then - 1) + 5 + 2 * np.maximum(then - 1, 0))


def test_a_delay_equation_follows_the_method_of_steps(sbml):
    path = sbml(parameters={"y": 1}, rates={"y": "-delay(y, 1)"})
    run = uq.load_sbml(path, times=[1, 2, 3]).simulate()
    assert run["y"].values == pytest.approx([0, -1 / 2, -1 / 6], abs=1e-7)


def test_linear_algebraic_rules_are_solved_together_and_through_other_rules(sbml):
    def edit(model):
        algebraic(model, "x + y - A", "x", "y")
        algebraic(model, "(triple - 1)/k - y")

    path = sbml({"A": 1}, {"k": 2, "triple": 0}, [("A", None, "A")], {"triple": "3*x"}, edit=edit)
    run = uq.load_sbml(path, times=T).simulate()
    assert run["x"].values == pytest.approx((2 * np.exp(-T) + 1) / 5)
    assert run["y"].values == pytest.approx((3 * np.exp(-T) - 1) / 5)


@pytest.mark.parametrize(
    ("package", "required", "content", "is_read"),
    [
        ("comp", "true", "", True),
        ("spatial", "true", "", True),
        ("novel", "true", "<annotation><p:note/></annotation>", True),
        ("novel", "false", "<p:colour/>", True),
        ("novel", "true", "<p:force/>", False),
        ("qual", "true", "<p:listOfTransitions/>", False),
    ],
)
def test_a_package_is_refused_only_if_it_is_required_and_used(
    sbml, package, required, content, is_read
):
    path = sbml({"A": 1}, {}, [("A", None, "A")])
    uri = f"http://www.sbml.org/sbml/level3/version1/{package}/version1"
    text = path.read_text("utf-8").replace("<model>", f"<model>{content}")
    path.write_text(
        text.replace("<sbml ", f'<sbml xmlns:p="{uri}" p:required="{required}" '), "utf-8"
    )
    if is_read:
        assert uq.load_sbml(path).model_description().states == ["A"]
    else:
        with pytest.raises(uq.ModelError, match=f"the package '{package}'"):
            uq.load_sbml(path)


def test_a_fast_reaction_is_refused(sbml):
    path = sbml({"A": 1}, {}, [("A", None, "A")])
    text = path.read_text("utf-8").replace("version2", "version1").replace('ion="2"', 'ion="1"')
    path.write_text(text.replace("<reaction ", '<reaction fast="true" '), "utf-8")
    with pytest.raises(uq.ModelError, match="a fast reaction, r0"):
        uq.load_sbml(path)


def test_level_2_files_in_any_encoding_give_the_same(sbml):
    path = sbml({"A": 1}, {"k": 2}, [("A", None, "k*A")], edit=lambda model: model.setName("é"))
    document = libsbml.readSBMLFromString(path.read_text("utf-8"))
    assert document.setLevelAndVersion(2, 4, False)
    text = libsbml.writeSBMLToString(document)
    for encoding in ("utf-8-sig", "utf-16", "ISO-8859-1"):
        path.write_bytes(text.replace("UTF-8", encoding.removesuffix("-sig")).encode(encoding))
        model = uq.load_sbml(path, times=[1])
        assert model.simulate()["A"].item() == pytest.approx(np.exp(-2)) and "é" in repr(model)


def doubling_functions(model):
    for n in range(60):
        (function := model.createFunctionDefinition()).setId(f"f{n}")
        function.setMath(math_of(f"lambda(x, f{n - 1}(x) + f{n - 1}(x))" if n else "lambda(x, x)"))
    model.getReaction(0).getKineticLaw().setMath(math_of("f59(A)"))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda m: algebraic(m, "A - 1"), "no variable left"),
        (lambda m: algebraic(m, "x^2 - A", "x"), "not linear in x"),
        (lambda m: algebraic(m, "x + y - A", "x", "y"), "any of x and y"),
        (lambda m: set_law(m, "delay(A, A)"), "delay whose lag depends"),
        (lambda m: set_law(m, "rateOf(r0)"), "the rate of r0"),
        (lambda m: set_law(m, "rateOf(A)"), "depends on itself"),
        (lambda m: set_law(m, "rateOf(B)"), "'B'"),
        (lambda m: m.getReaction(0).getReactant(0).setSpecies("a"), "unknown species 'a'"),
        (lambda m: m.getReaction(0).getKineticLaw().getMath().setName("A - 1"), "name 'A - 1'"),
        (lambda m: m.getReaction(0).unsetKineticLaw(), "no kinetic law"),
        (lambda m: m.getSpecies(0).unsetInitialConcentration(), "gives A no value"),
        (doubling_functions, "too long"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(sbml, edit, words):
    with pytest.raises(uq.ModelError, match=words):
        uq.load_sbml(sbml({"A": 1}, {}, [("A", None, "A")], edit=edit))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]><sbml>&x;</sbml>', "DOCTYPE"),
        ("<a>" * 1000 + "</a>" * 1000, "nests over"),
        ("time,A", "not XML"),
        ("<html/>", "not valid SBML"),
    ],
)
def test_other_files_are_refused(tmp_path, text, words):
    (tmp_path / "model.xml").write_text(text, "utf-8")
    with pytest.raises(uq.ModelError, match=words):
        uq.load_sbml(tmp_path / "model.xml")


def test_a_missing_extra_says_what_to_install(sbml, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(uq.UsageError, match=r'pip install "path/to/the/clone\[sbml\]"'):
        uq.load_sbml(sbml({"A": 1}))


def test_the_command_reports_on_a_models_constants(sbml, tmp_path, capsys):
    path = sbml(
        {"A": 1}, {"k": 2, "off": 0, "pace": 0}, [("A", None, "cell*k*A + off")], {"pace": "A/time"}
    )
    command = ["sensitivity", str(path), "--until", "3", "--output", str(tmp_path / "report")]
    assert main([*command, "--vary", "10%"]) == 0
    text = (tmp_path / "report" / "report.md").read_text("utf-8")
    assert "A at time 3 is most sensitive to k," in text and "stay so: off" in text
    assert "not finite at some time: pace" in text
    assert main([*command, "--until", "inf"]) == 1 and "finite time" in capsys.readouterr().err
    assert main([*command, "--vary", "20"]) == 1 and "such as 20%" in capsys.readouterr().err


@pytest.mark.parametrize(("size", "rate"), [(5, 0.6), (None, 3)])
def test_in_level_3_a_compartment_without_dimensions_keeps_any_size(sbml, size, rate):
    def flatten(model):
        cell = model.getCompartment("cell")
        cell.setSpatialDimensions(0)
        cell.unsetSize() if size is None else cell.setSize(size)

    path = sbml({"A": 2}, reactions=[(None, "A", "3")], edit=flatten)
    assert uq.load_sbml(path, times=[4]).simulate()["A"].item() == pytest.approx(2 + 4 * rate)
