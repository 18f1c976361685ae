"""An SBML file as one flat model."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from uqlab.core.errors import ModelError
from uqlab.formats.sbml.hierarchy import flattened
from uqlab.formats.sbml.reading import read_sbml

if TYPE_CHECKING:
    import libsbml


def read_document(path: Path) -> libsbml.SBMLDocument:
    document = read_sbml(path)
    if document.getModel() is None:
        raise ModelError(f"{path} holds no SBML model; give a file that does.")
    document = flattened(document, path)
    for reaction in document.getModel().getListOfReactions():
        if reaction.getFast():
            raise ModelError(
                f"{path} uses a fast reaction, {reaction.getId()}, which uqlab does not support; "
                "give it a high rate constant, or write its equilibrium as a rule."
            )
    return document
