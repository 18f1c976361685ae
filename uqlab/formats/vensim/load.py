"""`load_vensim`: a model from a Vensim or XMILE file."""

import codecs
import re
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from uqlab.core.errors import ModelError, UsageError
from uqlab.core.parameters import Parameter
from uqlab.execution.running import as_outputs
from uqlab.formats.vensim.mdl import read_mdl
from uqlab.formats.vensim.model import StockFlowModel
from uqlab.formats.vensim.xmile import read_xmile
from uqlab.models.model import Model

LARGEST_FILE = 20_000_000  # bytes
_MARKS = {  # UTF-32 first, as its mark begins like that of UTF-16
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_DECLARED = re.compile(rb"\s*(?:\{|<\?xml[^>]*encoding\s*=\s*[\"'])([\w-]{3,20})[}\"']")


def load_vensim(
    path: str | PathLike[str],
    parameters: Mapping[str, float | Parameter] | None = None,
    times: Any = None,
    *,
    outputs: str | Sequence[str] | None = None,
) -> Model:
    """The model in a Vensim (.mdl) or XMILE file, under its own names.

    Every constant is a fixed parameter, unless `parameters` replaces it. `times` default to those
    that the file saves, and `outputs` to all variables but the constants. An element of an array
    is named as in "Population[north]". The model is stepped by the file's method and time step.
    """
    if not isinstance(path, str | PathLike):
        raise UsageError(f"load_vensim needs the path of a file, but got {path!r:.60}.")
    if not isinstance(parameters, Mapping | None):
        raise UsageError("parameters must map names to numbers or Parameters, as in {'k': 0.5}.")
    path = Path(path)
    try:
        text = _decode(_read(path), path)
        source = read_xmile(text) if text.lstrip().startswith("<") else read_mdl(text)
        model = StockFlowModel(source, path.stem, times, as_outputs(outputs))
    except ModelError as error:
        raise ModelError(f"{path.name}: {error}", error.subject) from None
    except RecursionError:
        raise ModelError(
            f"{path.name}: Its ranges, times or orders of delays are defined in a loop or too "
            "long a chain; give them directly."
        ) from None
    return model.with_parameters(parameters or {})


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise ModelError(f"Cannot read {path} ({error.strerror}); check the path.") from None
    if len(raw) > LARGEST_FILE:
        raise ModelError(f"It is larger than {LARGEST_FILE / 1e6:g} MB; save it without pictures.")
    if not raw.strip():
        raise ModelError("It is empty; save the model again.")
    return raw


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for marks, name in _MARKS.items() if raw.startswith(marks)), None)
    if encoding is None and b"\0" in raw:
        raise ModelError("It is not UTF-8 text; save the model as .mdl or XMILE, in UTF-8.")
    if encoding is None and (declared := _DECLARED.match(raw)):
        encoding = declared[1].decode()
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff")
    except (LookupError, UnicodeError):
        if encoding:
            raise ModelError(f"It is not in {encoding} as it says; save it as UTF-8.") from None
    warnings.warn(
        f"{path.name} does not name its encoding and is read as Western European (cp1252); "
        "if its names look wrong, save it as UTF-8.",
        stacklevel=3,
    )
    return raw.decode("cp1252", errors="replace")
