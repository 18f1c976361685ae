"""Read XMILE 1.0, the OASIS standard that Stella and others write."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from uqlab.core.caveats import Caveat
from uqlab.core.errors import ModelError, warn
from uqlab.formats.vensim.source import (
    Definition,
    Macro,
    Source,
    Table,
    key,
    require_few,
    spelling,
    unsupported,
)

_OBSTACLES = {
    "conveyor": "A conveyor",
    "queue": "A queue",
    "oven": "An oven",
    "leak": "A conveyor's leak",
    "overflow": "A queue's overflow",
    "multiplier": "A flow's unit conversion",
}
_ELSEWHERE = {  # these can change any variable
    ".//data/import": ("Imported data", "put the values in the model, and remove the link"),
    "header/includes/include": ("An included file", "put what it holds in the model"),
    "model/variables//event_poster": ("An event poster", "remove it"),
}


def read_xmile(root: Element) -> Source:
    models = root.findall("model")
    if root.tag != "xmile" or not models:
        raise ModelError(f"This XML holds <{root.tag}> and no XMILE model; save it as XMILE 1.0.")
    for path, refusal in _ELSEWHERE.items():
        if any(node.get("enabled") != "false" for node in root.iterfind(path)):
            raise unsupported(*refusal)
    modules = {key(_module_of(node)) for node in root.iterfind("model/variables/module")}
    named = {key(model.get("name", "")): model for model in models}
    mains = [model for model in models if key(model.get("name", "")) not in modules]
    if len(mains) > 1:  # the others are not used
        mains = [model for model in mains if not model.get("name")]
    if len(mains) != 1:
        raise unsupported("A file with several models and no main one", "keep one")
    (main,) = mains
    specs = next(iter(main.findall("sim_specs") + root.findall("sim_specs")), None)
    if specs is None:
        raise ModelError("There is no <sim_specs>; add one with <start>, <stop> and <dt>.")

    source = Source("xmile", _method(specs), clock=_clock(specs))
    source.time_unit = specs.get("time_units", "")
    for dimension in root.iterfind("dimensions/dim"):
        names = [spelling(_name(member)) for member in dimension.iterfind("elem")]
        if not names:
            size = _number(dimension.get("size"))
            require_few(size)
            names = [str(index + 1) for index in range(int(size))]
        source.dimensions[key(_name(dimension))] = names
        require_few(sum(map(len, source.dimensions.values())))
    behaviors = root.findall("behavior")
    for macro in root.iterfind("macro"):
        source.macros[key(_name(macro))] = _macro(macro, behaviors)
    source.definitions += _model(main, behaviors, named, "")
    _doubt_the_method(root, source)
    return source


def _model(
    model: Element, behaviors: list[Element], models: Mapping[str, Element], prefix: str
) -> list[Definition]:
    """Its variables and those of its modules, which are named as in "hares.births"."""
    definitions: list[Definition] = []
    links = []
    for variable in model.iterfind("variables/*"):
        if variable.tag in ("stock", "flow", "aux", "gf"):
            definitions += [
                replace(definition, name=prefix + definition.name, module=prefix)
                for definition in _definitions(variable, behaviors + model.findall("behavior"))
            ]
        elif variable.tag == "module":
            name = spelling(_name(variable))
            inner = models.get(key(_module_of(variable)))
            if inner is None or inner.find("sim_specs") is not None:
                raise unsupported(
                    f"The module {name!r}, which is in another file or has its own clock,",
                    "move its variables into the main model",
                )
            definitions += _model(inner, behaviors, models, f"{prefix}{name}.")
            links += [(name, link) for link in variable.iterfind("connect")]
        elif variable.tag != "group" and ":" not in variable.tag:
            raise unsupported(f"A variable of the kind <{variable.tag}>", "remove it")
        require_few(len(definitions))
    for name, link in links:
        definitions = _connected(definitions, link, prefix, name)
    return definitions


def _module_of(module: Element) -> str:
    """The name of its model."""
    return module.get("model_name") or _name(module)


def _connected(
    definitions: list[Definition], link: Element, prefix: str, module: str
) -> list[Definition]:
    """With an input of a module as a copy of the variable that it is connected from."""
    target, origin = (link.get(end, "").replace('"', "") for end in ("to", "from"))
    for name in (f"{prefix}{module}.{target}", prefix + target, target.removeprefix(".")):
        inputs = [definition for definition in definitions if key(definition.name) == key(name)]
        if inputs:
            given = inputs[0]
            copy = Definition(given.name, f'"{origin}"', given.dimensions, (), given.dimensions)
            others = [definition for definition in definitions if definition.name != given.name]
            return [*others, replace(copy, unit=given.unit, module=prefix)]
    raise ModelError(f"The module {module!r} has no input {target!r}; correct its <connect>.")


def _macro(macro: Element, behaviors: list[Element]) -> Macro:
    name = spelling(_name(macro))
    if macro.find("sim_specs") is not None or not _text(macro, "eqn"):
        raise unsupported(
            f"The XMILE macro {name!r}, which has its own clock or no equation,",
            "write it out in the equations",
        )
    definitions = _model(macro, behaviors, {}, "")
    result = _text(macro, "eqn")
    if key(result) != key(name):
        definitions.append(Definition(name, result))
    return Macro([key(_text(argument)) for argument in macro.iterfind("parm")], definitions)


def _doubt_the_method(root: Element, source: Source) -> None:
    is_exported = key(_text(root, "header/product")) == "vensim"
    has_flows = any(any(definition.flows or ()) for definition in source.definitions)
    if is_exported and has_flows and source.method == "rk4":
        text = (
            "This file from Vensim asks for the method RK4, which is used, but Vensim has been "
            "seen to write that for models that it runs by Euler's method; load the .mdl file, or "
            'set method="Euler" in <sim_specs> if the model uses that.'
        )
        warn(Caveat("method-in-doubt", text))


def _method(specs: Element) -> str:
    """The first that is supported, as a file may list fallbacks."""
    named = specs.get("method", "Euler")
    for method in map(key, named.split(",")):
        if method in ("euler", "rk4"):
            return method
    raise unsupported(f"The integration method {named}", "choose Euler or RK4")


def _clock(specs: Element) -> dict[str, str]:
    start = _text(specs, "start")
    stop = _text(specs, "stop")
    dt = _text(specs, "dt") or "1"
    if not (start and stop):
        raise ModelError("<sim_specs> does not say when to run; give it <start> and <stop>.")
    if any(key(node.get("reciprocal", "")) == "true" for node in specs.iterfind("dt")):
        dt = f"1/({dt})"
    return {"start": start, "stop": stop, "dt": dt, "save": specs.get("isee:save_interval", dt)}


def _definitions(variable: Element, behaviors: list[Element]) -> Iterator[Definition]:
    dimensions = [_name(node) for node in variable.iterfind("dimensions/dim")]
    whole = Definition(
        spelling(_name(variable)),
        "",
        dimensions,
        dimensions=dimensions,
        unit=_text(variable, "units"),
        description=_text(variable, "doc"),
        table=_table(variable) if variable.tag == "gf" else None,
        flows=((), ()) if variable.tag == "stock" else None,
    )
    for behavior in behaviors:
        for setting in [behavior, *behavior.iterfind(variable.tag)]:
            whole = _refined(whole, setting)
    whole = _refined(whole, variable)
    if variable.tag in ("aux", "gf"):
        whole = replace(whole, non_negative=False)
    elements = variable.findall("element")
    listed = [element.get("subscript", "").split(",") for element in elements]
    if whole.equation or not elements:
        yield replace(whole, excepted=listed)
    for element, subscripts in zip(elements, listed, strict=True):
        yield replace(_refined(whole, element), subscripts=[name.strip() for name in subscripts])


def _refined(definition: Definition, node: Element) -> Definition:
    """The definition with what this node adds to it."""
    equations = list(map(_text, node.iterfind("eqn")))
    if equations:
        definition = replace(definition, equation=", ".join(equations))
    if "???" in equations:  # which converters write for what they cannot translate
        raise ModelError(f"The equation of {definition.name!r} is missing, as ???; write it in.")
    if initial := _text(node, "init_eqn"):
        definition = replace(definition, obstacle=f"The separate initial equation {initial!r:.60}")
    inflows, outflows = ([*map(_text, node.iterfind(tag))] for tag in ("inflow", "outflow"))
    if inflows or outflows:
        definition = replace(definition, flows=(inflows, outflows))
    for child in node:
        if child.tag == "gf":
            definition = replace(definition, table=_table(child))
        elif child.tag == "non_negative":
            definition = replace(definition, non_negative=key(_text(child)) != "false")
        elif child.tag in _OBSTACLES:
            definition = replace(definition, obstacle=_OBSTACLES[child.tag])
    return definition


def _table(node: Element) -> Table:
    y = _points(node, "ypts")
    scale = node.find("xscale")
    x = _points(node, "xpts")
    if not x and scale is not None:
        x = tuple(
            np.linspace(_number(scale.get("min")), _number(scale.get("max")), len(y)).tolist()
        )
    kind = node.get("type", "discrete" if node.get("discrete") == "true" else "continuous")
    if kind not in ("continuous", "extrapolate", "discrete"):
        raise unsupported(f"A graphical function of the type {kind!r}", "make it continuous")
    return Table(x, y, kind)


def _points(node: Element, tag: str) -> tuple[float, ...]:
    points = node.find(tag)
    if points is None:
        return ()
    return tuple(map(_number, _text(points).split(points.get("sep") or ",")))


def _text(node: Element, path: str = ".") -> str:
    return " ".join(node.findtext(path, "").split())


def _name(node: Element) -> str:
    name = node.get("name", "").strip()
    if not name:
        raise ModelError(f"A <{node.tag}> has no name; give it one.")
    return name


def _number(text: str | None) -> float:
    try:
        number = float(text or "")
        if np.isfinite(number):
            return number
    except ValueError:
        pass
    raise ModelError(f"A size, scale or point is {text!r:.60}; write a number there.")
