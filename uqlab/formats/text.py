"""What every reader asks of a file: that it is there, bounded, text, and safe as XML."""

import re
from pathlib import Path
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from uqlab.core.caveats import Caveat
from uqlab.core.errors import ModelError, UQLabError, warn
from uqlab.core.paths import read_bytes
from uqlab.tables.text import marked_encoding

MOST_DEPTH = 300  # of elements within each other
_DECLARED = re.compile(rb"\s*(?:\{|<\?xml[^>]*encoding\s*=\s*[\"'])([\w.-]{3,20})[}\"']")


def read_file(path: Path, megabytes: int, error: type[UQLabError] = ModelError) -> str:
    """Decoded as its byte-order mark or first line says, else as UTF-8, and failing that cp1252."""
    raw = read_bytes(path, megabytes * 10**6 + 1, error)
    if len(raw) > megabytes * 10**6:
        raise error(f"{path} is larger than {megabytes} MB; leave out pictures and unused parts.")
    declared = _DECLARED.match(raw)
    encoding = marked_encoding(raw) or (declared[1].decode() if declared else None)
    if encoding is None and b"\0" in raw:
        raise error(f"{path} is not text; save it in a text format, as UTF-8.")
    try:
        text = raw.decode(encoding or "utf-8").lstrip("\ufeff")
    except (LookupError, UnicodeError):
        if encoding:
            raise error(f"{path} is not in {encoding} as it says; save it as UTF-8.") from None
        warn(
            Caveat(
                "encoding-guessed",
                f"{path} does not name its encoding and is read as Western European (cp1252); "
                "if its names look wrong, save it as UTF-8.",
            )
        )
        text = raw.decode("cp1252", errors="replace")
    if not text.strip():
        raise error(f"{path} is empty; save it again.")
    return text


def file_beside(folder: Path, relative: str, top: Path) -> Path | None:
    """The file that a model in `folder` names, unless that leads out of the folder `top`."""
    if re.search(r"^[/\\]|[:\0]", relative):
        return None
    file = (folder / relative).resolve()
    return file if file.is_relative_to(top) else None


def without_declaration(text: str) -> str:
    """XML without the declaration of the encoding that it was decoded from."""
    return re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)


def parse_xml(text: str, source: object) -> Element:
    """A DOCTYPE is refused, as that is where entities are declared.

    Prefixes stay part of the tags, as many XMILE files use `isee:` and do not declare it.
    """
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    depth = 0

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MOST_DEPTH:
            raise ModelError(f"{source} nests over {MOST_DEPTH} elements; flatten its formulas.")
        builder.start(tag, attributes)

    def leave(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def refuse(*_: object) -> NoReturn:
        raise ModelError(f"{source} has a DOCTYPE, which could pull in other files; remove it.")

    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(without_declaration(text), True)
    except expat.ExpatError as error:
        raise ModelError(
            f"{source} is not XML, or is damaged ({error}); correct it, or save it again."
        ) from None
    return builder.close()
