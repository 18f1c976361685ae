"""Open an SBML file, and refuse what cannot be translated faithfully."""

import codecs
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from uqlab.core.errors import ModelError
from uqlab.core.extras import import_extra

MOST_BYTES = 50_000_000
MOST_DEPTH = 300  # of elements within each other
HARMLESS = ("layout", "render", "groups", "l3v2extendedmath")  # packages that change no result


def read_document(path: Path) -> Any:
    libsbml = import_extra("libsbml", "sbml", "Reading SBML")
    document = libsbml.readSBMLFromString(_checked_text(path))
    errors = [document.getError(n) for n in range(document.getNumErrors())]
    for error in errors:
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            detail = " ".join(error.getMessage().split())
            raise ModelError(f"{path} is not valid SBML, at line {error.getLine()}: {detail:.400}")
    if document.getModel() is None:
        raise ModelError(f"{path} holds no SBML model; give a file that does.")
    for feature in _unsupported(document):
        raise ModelError(f"{path} uses {feature}, which uqlab does not support; rewrite that part.")
    return document


def _unsupported(document: Any) -> list[str]:
    model, spaces = document.getModel(), document.getNamespaces()
    uris = [spaces.getURI(n) for n in range(spaces.getLength())]
    packages = re.findall(r"sbml/level3/version\d/(\w+)/version", " ".join(uris))
    events = list(model.getListOfEvents())
    return [
        *(f"the package {name!r}" for name in packages if name not in HARMLESS),
        *("an algebraic rule" for each in model.getListOfRules() if each.isAlgebraic()),
        *(f"a fast reaction, {r.getId()}" for r in model.getListOfReactions() if r.getFast()),
        *("a constraint" for _ in model.getListOfConstraints()),
        *("an event with a delay" for each in events if not _is_immediate(each)),
        *("priorities of events" for each in events if each.isSetPriority() and len(events) > 1),
    ]


def _is_immediate(event: Any) -> bool:
    delay = event.getDelay().getMath() if event.isSetDelay() else None
    return delay is None or (delay.isNumber() and delay.getValue() == 0)


def _checked_text(path: Path) -> str:
    """As UTF-8, and with no document type, which is where entities would be declared."""
    if not path.is_file():
        raise ModelError(f"There is no file {path}; check the path.")
    if path.stat().st_size > MOST_BYTES:
        raise ModelError(f"{path} has over {MOST_BYTES // 10**6} MB, the limit for a model file.")
    raw = path.read_bytes()
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", raw)
    encoding = declared[1].decode() if declared else "utf-8-sig"
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else encoding
    try:
        text = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", raw.decode(encoding))
    except (UnicodeError, LookupError) as error:
        raise ModelError(f"{path} is not text in {encoding}; save it as UTF-8.") from error
    parser, depth = expat.ParserCreate(), 0

    def enter(*_: Any) -> None:
        nonlocal depth
        if (depth := depth + 1) > MOST_DEPTH:
            raise ModelError(f"{path} nests over {MOST_DEPTH} elements; flatten its formulas.")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_: Any) -> None:
        raise ModelError(f"{path} has a DOCTYPE, which could pull in other files; remove it.")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"{path} is not XML ({error}); give an SBML file.") from error
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'
