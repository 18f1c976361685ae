"""Read Vensim's text format. PySD makes out what each entry defines."""

import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from uqlab.core.errors import ModelError, require_known
from uqlab.core.extras import import_extra
from uqlab.formats.vensim.external import External
from uqlab.formats.vensim.source import (
    Definition,
    Macro,
    Source,
    key,
    require_few,
    spelling,
    unsupported,
)
from uqlab.formats.vensim.spreadsheets import Spreadsheets
from uqlab.formats.vensim.subscripts import Dimensions
from uqlab.formats.vensim.syntax import QUOTED
from uqlab.formats.vensim.variables import naming

if TYPE_CHECKING:
    from pysd.translators.vensim.vensim_element import Component, SubscriptRange

_CLOCK = {"start": "INITIAL TIME", "stop": "FINAL TIME", "dt": "TIME STEP", "save": "SAVEPER"}
_METHODS = {"0": "euler", "5": "rk4"}
_OTHER_METHODS = {"1": "RK4 Auto", "2": "Difference", "3": "RK2", "4": "RK2"}
_COMMENT = r"\{[^{}]*+\}"
_ENTRY = re.compile(rf'((?:{QUOTED}|{_COMMENT}|[^~|"])*+)~([^~|]*+)~?+([^~|]*+)[^|]*+\|')
_MACRO = re.compile(r":MACRO:([^(]*)\(([^)]*)\)|:END OF MACRO:", re.IGNORECASE)
_STRING = re.compile(r"([^:=]+):IS: ?'([^']*)'", re.IGNORECASE)
_IMPORTED_RANGE = re.compile(
    r"([^:=]+): ?(GET[ _][\w ]+\((?:'[^']*+'|[^')])*+\))(.*)", re.IGNORECASE
)
_MAPPED_ELEMENTS = re.compile(r"\(([^():]+):([^()]*)\)")
_INTERPOLATION = {  # the kinds of `Table`, by keyword
    "interpolate": "continuous",
    "hold_backward": "discrete",
    "look_forward": "forward",
    "raw": "raw",
}
_LONGEST_LEFT = 20_000  # characters, since PySD takes them one by one


def read_mdl(text: str, folder: Path) -> Source:
    """With the values that it takes from files in its `folder`."""
    pysd = import_extra("pysd.translators.vensim.vensim_element", "vensim", "Reading Vensim")
    equations, _, sketch = re.sub(r"\r\n?", "\n", text).partition("\\\\\\---///")
    source = Source("vensim", _method(sketch), clock=dict(_CLOCK))
    definitions = source.definitions
    entries = list(_entries(equations))
    strings = filter(None, (_STRING.fullmatch(equation) for equation, _, _ in entries))
    aliases = re.findall(r"^30:(\?[^=\n]*)=(.+)", sketch, re.MULTILINE)
    files = Spreadsheets(folder, {alias.casefold(): file.strip() for alias, file in aliases})
    external = External(files, {key(string[1]): string[2] for string in strings})
    for equation, unit, description in entries:
        while macro := _MACRO.match(equation):
            definitions = source.definitions if macro[1] is None else _macro(source, macro)
            equation = equation[macro.end() :].strip()
        is_heading = equation.startswith("*")
        if not equation or is_heading or _STRING.fullmatch(equation):
            continue
        if _is_range(equation):
            _add_range(source, pysd, equation, external)
            continue
        entry, right = _entry(pysd, equation)
        if isinstance(entry, pysd.Component):  # not a Reality Check, which no run depends on
            is_data = isinstance(entry, pysd.Data)
            definitions.append(
                Definition(
                    spelling(entry.name),
                    right,
                    subscripts=entry.subscripts[0],
                    excepted=entry.subscripts[1],
                    unit=unit,
                    description=description,
                    obstacle=_obstacle(right, is_data),
                    data=_interpolation(entry.name, entry.keyword) if is_data and right else "",
                )
            )
    if definitions is not source.definitions:
        raise ModelError("A macro never ends; close it with :END OF MACRO:.")
    dimensions = Dimensions(source)
    for listed in (definitions, *(macro.definitions for macro in source.macros.values())):
        listed[:] = [external.filled(definition, dimensions) for definition in listed]
    units = {key(definition.name): definition.unit for definition in definitions}
    if "saveper" not in units:
        source.clock = _CLOCK | {"save": _CLOCK["dt"]}
    source.time_unit = units.get("time step") or units.get("final time", "")
    return source


def _obstacle(right: str, is_data: bool) -> str:
    if is_data and not right:
        return "A data variable"  # whose values would come from one of Vensim's own datasets
    other = re.match(r"\(? ?(GET[ _](?!XLS|DIRECT)[\w ]+?) ?\(", right, re.IGNORECASE)
    return other[1] if other else ""


def _interpolation(name: str, keyword: str | None) -> str:
    with naming(spelling(name)):
        require_known([keyword or "interpolate"], _INTERPOLATION, "keyword", "the data", ModelError)
    return _INTERPOLATION[keyword or "interpolate"]


def _method(sketch: str) -> str:
    setting = re.search(r"^15:\d+,\d+,\d+,(\d+)", sketch.partition("///---")[2], re.MULTILINE)
    code = setting[1] if setting else "0"
    if code not in _METHODS:
        raise unsupported(
            f"The integration method {_OTHER_METHODS.get(code, code)}",
            "choose Euler or RK4 Fixed in the model's settings",
        )
    return _METHODS[code]


def _entries(text: str) -> Iterator[tuple[str, str, str]]:
    """The equation, unit and comment of each entry."""
    text = " ".join(re.sub(r"\\[ \t]*\n[ \t]*", "", text).split())
    position = 0
    while entry := _ENTRY.match(text, position):
        equation = re.sub(rf"({QUOTED})|{_COMMENT}", r"\1", entry[1]).strip()
        yield equation, entry[2].partition("[")[0].strip(), entry[3].strip()
        position = entry.end()
    rest = text[position:].strip(" \x1a")
    if rest:
        if not _MACRO.fullmatch(rest):
            raise ModelError(
                f"The text from {rest[:60]!r} is no Vensim equation; "
                "write each as: name = formula ~ unit ~ comment |"
            )
        yield rest, "", ""


def _macro(source: Source, heading: re.Match[str]) -> list[Definition]:
    if ":" in heading[2]:
        raise unsupported(
            f"The macro {spelling(heading[1])!r}, which has several outputs,", "split it up"
        )
    macro = Macro([key(argument) for argument in heading[2].split(",")], [])
    source.macros[key(heading[1])] = macro
    return macro.definitions


def _sides(equation: str) -> tuple[str, str]:
    """Before and from the first = or ( that is not in quotes."""
    left = re.match(rf'(?:{QUOTED}|[^"=(])*+', equation)
    end = left.end() if left else 0
    return equation[:end], equation[end:]


def _is_range(equation: str) -> bool:
    left, right = _sides(equation)
    is_listed = re.fullmatch(rf'(?:{QUOTED}|[^":\[])*+:[^:]*+', left)
    return bool(is_listed or "<->" in left) and not right.startswith("=")


def _entry(pysd: ModuleType, equation: str) -> tuple["Component", str]:
    """What PySD makes of the left side, and the right side, which it is not shown."""
    left, right = _sides(equation)
    if right:
        left += right[0]
    elif not left.endswith(":"):
        left += ":="  # a bare name is data
    return _parsed(pysd, left, equation), right.lstrip("= ")


def _parsed(pysd: ModuleType, left: str, equation: str) -> "Component | SubscriptRange":
    try:
        if len(left) <= _LONGEST_LEFT:
            return pysd.Element(left, "", "").parse()
    except Exception:  # its parser raises all kinds
        pass
    raise ModelError(f"The definition {equation!r:.200} cannot be read; correct its left side.")


def _add_range(source: Source, pysd: ModuleType, equation: str, external: External) -> None:
    """PySD is shown neither the names of files nor mappings by element."""
    imported = _IMPORTED_RANGE.fullmatch(equation)
    shown = f"{imported[1]}: imported {imported[3]}" if imported else equation
    by_element = _MAPPED_ELEMENTS.findall(shown)
    shown = _MAPPED_ELEMENTS.sub(r"\1", shown).strip()
    # A range such as (a1-a900) is counted before PySD writes it out.
    firsts = re.findall(r"(?<!\d)(\d++) ?-", shown)
    lasts = re.findall(r"(?<!\d)(\d++) ?\)", shown)
    ranges = zip(firsts, lasts, strict=False)
    require_few(sum(abs(float(last) - float(first)) for first, last in ranges))

    entry = _parsed(pysd, shown, equation)
    name = key(entry.name)
    is_copy = isinstance(entry.definition, str)
    members = [entry.definition] if is_copy else entry.definition
    if imported:
        with naming(spelling(entry.name)):
            members = external.subscripts(imported[2])
    source.dimensions[name] = [spelling(member) for member in members]
    for other, listed in by_element:
        source.mapped_elements[name, key(other)] = [*map(key, listed.split(","))]
    mappings = {(name, key(other)) for other in (members if is_copy else entry.mapping)}
    source.mappings |= mappings.difference(source.mapped_elements)
    require_few(sum(map(len, source.dimensions.values())))
