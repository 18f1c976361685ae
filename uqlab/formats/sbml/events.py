"""The events and the constraints of an SBML model, as the engine's jumps."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from uqlab.formats.sbml.formulas import Formulas
from uqlab.symbolic.expressions import Expression, parse
from uqlab.symbolic.system import Jump, Timing

if TYPE_CHECKING:
    import libsbml

MOST_PENDING = 8  # firings of one event, unless the user asks for more


def jumps_of(
    formula: Formulas, amounts: Mapping[str, tuple[str, str]], most_pending: int
) -> Iterator[Jump]:
    """`amounts` has the state and the volume of each species that is kept as an amount."""
    for number, event in enumerate(formula.model.getListOfEvents(), 1):
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            continue
        location = f"the event {event.getId() or number}"
        values = {}
        volumes = {}
        texts = formula.by_name(event.getListOfEventAssignments(), f"{location}'s assignment")
        for name, text in texts.items():
            if name in amounts:
                name, volume = amounts[name]
                volumes[name] = volume
                text = f"({text})*{volume}"
            values[name] = parse(text, location)
        delay = _formula_of(event.getDelay(), formula, f"the delay of {location}")
        if delay and delay.text == "0":
            delay = None
        priority = None
        if formula.model.getNumEvents() > 1:
            priority = _formula_of(event.getPriority(), formula, f"the priority of {location}")
        condition = formula.condition(trigger.getMath(), location)
        if trigger.getPersistent() or not delay:
            condition = _as_threshold(condition, formula)
        yield Jump(
            parse(condition, location),
            values,
            armed=not trigger.getInitialValue(),
            in_turn=not event.getUseValuesFromTriggerTime(),
            persistent=trigger.getPersistent(),
            timing=Timing(location, delay, priority, volumes, most_pending),
        )


def constraints_of(formula: Formulas) -> Iterator[Jump]:
    """SBML holds a run to be invalid once a constraint is false, so the run fails there."""
    for number, constraint in enumerate(formula.model.getListOfConstraints(), 1):
        if not constraint.isSetMath():
            continue
        location = f"the constraint {constraint.getId() or number}"
        written = formula.condition(constraint.getMath(), location)
        watched = formula.condition(constraint.getMath(), location, slack=True)
        violation = replace(parse(f"not ({watched})", location), text=f"not ({written})")
        message = " ".join(_words_of(constraint.getMessage()).split())
        reason = f'{location}, "{written:.200}", is violated'
        yield Jump(violation, {}, armed=True, alarm=f"{reason}: {message:.300}".removesuffix(": "))


def _formula_of(
    part: libsbml.Delay | libsbml.Priority | None, formula: Formulas, location: str
) -> Expression | None:
    """A part without mathematics is as none."""
    if part is None or not part.isSetMath():
        return None
    return parse(formula(part.getMath(), location), location)


def _as_threshold(condition: str, formula: Formulas) -> str:
    """`t == c` rises when `t >= c` does, if c is a constant and not before the start at 0."""
    time = formula.time
    match = re.fullmatch(rf"{time} == ([\w.]+)|([\w.]+) == {time}", condition)
    if not match:
        return condition
    moment = match[1] or match[2]
    if not moment.isidentifier():
        return f"{time} >= {moment}"
    parameter = formula.model.getParameter(moment)
    is_constant = parameter is not None and parameter.getConstant()
    return f"{time} >= {moment} >= 0" if is_constant else condition


def _words_of(node: libsbml.XMLNode | None) -> str:
    """Of some XHTML."""
    if node is None:
        return ""
    children = [node.getChild(n) for n in range(node.getNumChildren())]
    return " ".join([node.getCharacters(), *map(_words_of, children)])
