import libsbml
import pytest


def math_of(text):
    return libsbml.parseL3Formula(text)


@pytest.fixture
def sbml(tmp_path):
    """Writes a model of one compartment `cell`. `edit` gets libSBML's model for anything more."""

    def write(species=(), parameters=(), reactions=(), rules=(), rates=(), starts=(), edit=None):
        document = libsbml.SBMLDocument(3, 2)
        model, parameters = document.createModel(), {"cell": 1} | dict(parameters)
        for name, value in parameters.items():
            each = model.createCompartment() if name == "cell" else model.createParameter()
            each.setId(name), each.setConstant(name not in {*dict(rules), *dict(rates)})
            (each.setSize if name == "cell" else each.setValue)(value)
        for name, value in dict(species).items():
            each = model.createSpecies()
            each.setId(name), each.setCompartment("cell"), each.setInitialConcentration(value)
            (
                each.setConstant(False),
                each.setBoundaryCondition(False),
                each.setHasOnlySubstanceUnits(False),
            )
        for position, (source, target, law) in enumerate(reactions):
            reaction = model.createReaction()
            reaction.setId(f"r{position}"), reaction.setReversible(False)
            for name, create in (
                (source, reaction.createReactant),
                (target, reaction.createProduct),
            ):
                if name:
                    (
                        (each := create()).setSpecies(name),
                        each.setStoichiometry(1),
                        each.setConstant(True),
                    )
            reaction.createKineticLaw().setMath(math_of(law))
        for given, create in ((rules, model.createAssignmentRule), (rates, model.createRateRule)):
            for name, text in dict(given).items():
                (each := create()).setVariable(name), each.setMath(math_of(text))
        for name, text in dict(starts).items():
            (each := model.createInitialAssignment()).setSymbol(name), each.setMath(math_of(text))
        if edit:
            edit(model)
        (path := tmp_path / "model.xml").write_text(libsbml.writeSBMLToString(document), "utf-8")
        return path

    return write
