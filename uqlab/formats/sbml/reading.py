"""Read one SBML file under the rules for model files, and refuse the packages that matter."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

from uqlab.core.errors import ModelError
from uqlab.core.extras import import_extra
from uqlab.formats.text import parse_xml, read_file, without_declaration

if TYPE_CHECKING:
    import libsbml

MEGABYTES = 50
UNDERSTOOD = ("core", "comp")
_PACKAGE = re.compile(r"https?://www\.sbml\.org/sbml/level3/version\d+/(\w+)(?:/version\d+)?")
_COMMENTS = ("annotation", "notes", "listOfUncertainties")  # which change no result


def read_sbml(path: Path) -> libsbml.SBMLDocument:
    """As it is written, so with any submodels."""
    library = import_extra("libsbml", "sbml", "Reading SBML")
    text = without_declaration(read_file(path, MEGABYTES))
    root = parse_xml(text, path)  # which refuses what is unsafe to hand to libSBML
    for package in _packages_that_matter(root):
        raise ModelError(
            f"{path} uses the package {package!r}, which uqlab does not support; rewrite that part."
        )
    document = library.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in errors_of(document):
        if error.getErrorId() != library.RequiredPackagePresent:
            raise ModelError(
                f"{path} is not valid SBML, at line {error.getLine()}: {words_of(error)}"
            )
    return document


def errors_of(document: libsbml.SBMLDocument) -> list[libsbml.SBMLError]:
    """Of the core and of hierarchical models, as no other package is used."""
    entries = [document.getError(n) for n in range(document.getNumErrors())]
    errors = [entry for entry in entries if entry.isError() or entry.isFatal()]
    return [error for error in errors if error.getPackage() in ("", *UNDERSTOOD)]


def words_of(error: libsbml.SBMLError) -> str:
    """libSBML cites the rule first, and then says what is wrong in this file."""
    rule, _, particulars = error.getMessage().partition("\nReference:")
    return " ".join((particulars.partition("\n")[2].strip() or rule).split())[:400]


def _packages_that_matter(root: Element) -> Iterator[str]:
    """Those that the file uses, and does not declare to leave its mathematics alone."""
    required = {
        root.get(f"xmlns:{key.removesuffix(':required')}", "")
        for key, value in root.items()
        if key.endswith(":required") and value.strip() not in ("false", "0")
    }
    names = {uri: match[1] if (match := _PACKAGE.fullmatch(uri)) else uri for uri in required}
    doubtful = {uri: name for uri, name in names.items() if name not in UNDERSTOOD}
    if doubtful:
        yield from (doubtful[uri] for uri in _namespaces_used(root, {}) if uri in doubtful)


def _namespaces_used(element: Element, outer: Mapping[str, str]) -> Iterator[str]:
    prefix, _, tag = element.tag.rpartition(":")
    if tag in _COMMENTS:
        return
    declared = {key[6:]: uri for key, uri in element.items() if key.split(":")[0] == "xmlns"}
    uris = {**outer, **declared}
    yield uris.get(prefix, "")
    for key in element.attrib:
        if ":" in key and tag != "sbml":
            yield uris.get(key.partition(":")[0], "")
    for child in element:
        yield from _namespaces_used(child, uris)
