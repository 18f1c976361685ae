"""`load_sbml`: an SBML file as a compiled model."""

from collections.abc import Mapping, Sequence
from typing import Any

from uqlab.core.aliases import FilePath, Moments
from uqlab.core.errors import ModelError, require_known
from uqlab.core.numbers import as_count, is_number
from uqlab.core.paths import as_path
from uqlab.formats.sbml.document import read_document
from uqlab.formats.sbml.events import MOST_PENDING
from uqlab.formats.sbml.translation import Translation
from uqlab.models.equations import draw_flows
from uqlab.models.ode import ODEModel
from uqlab.parameters.parameter import Parameter


def load_sbml(
    path: FilePath,
    parameters: Mapping[str, float | Parameter] | None = None,
    times: Moments | None = None,
    *,
    outputs: Sequence[str] | None = None,
    most_pending: int = MOST_PENDING,
    **options: Any,
) -> ODEModel:
    """The model, with the file's own identifiers. It starts at 0, and by default runs to 100.

    Arguments:
        path: the SBML file. Any external models must be files in its folder, or below that.
        parameters: numbers or `Parameter`s in place of the file's constants, which are otherwise
            fixed. A reaction's own `k` is named `reaction_k`, the initial value of `S` is
            `S_initial`, and `k` of the submodel `sub` is `sub__k`.
        times: those to report.
        outputs: reactions whose rates are to be reported, besides the states and the variables of
            assignment rules and algebraic rules.
        most_pending: how many firings of one event can wait for their delays at once. A run that
            has more fails, and says so.

    Other keywords are as for `ODEModel`.
    """
    path = as_path(path)
    document = read_document(path)
    start = options.get("start")
    parts = Translation(
        document.getModel(),
        start=start if is_number(start) else 0,
        most_pending=as_count(most_pending, "most_pending", 1),
    )
    names = [outputs] if isinstance(outputs, str) else list(outputs or ())
    known = [*parts.equations, *parts.outputs, *parts.definitions]
    require_known(names, known, "variable", "outputs", ModelError)
    parts.outputs |= {
        name: parts.definitions.pop(name) for name in names if name in parts.definitions
    }
    options = {"start": 0, "name": parts.model.getName() or path.stem} | options
    model = ODEModel(
        parts.equations,
        parts.initial,
        parts.parameters,
        range(101) if times is None else times,
        definitions=parts.definitions,
        outputs=parts.outputs,
        events=[*parts.events, *options.pop("events", ())],
        **options,
    )
    draw_flows(model, parts.flows)
    return model.with_parameters(parameters or {})
