"""`load_vensim`: a model from a Vensim or XMILE file."""

from collections.abc import Mapping, Sequence

from uqlab.core.aliases import Date, FilePath, Moments
from uqlab.core.errors import ModelError, UsageError
from uqlab.core.paths import as_path
from uqlab.execution.running import as_outputs
from uqlab.formats.text import parse_xml, read_file
from uqlab.formats.vensim.mdl import read_mdl
from uqlab.formats.vensim.model import StockFlowModel
from uqlab.formats.vensim.xmile import read_xmile
from uqlab.models.model import Model
from uqlab.parameters.parameter import Parameter

MEGABYTES = 20


def load_vensim(
    path: FilePath,
    parameters: Mapping[str, float | Parameter] | None = None,
    times: Moments | None = None,
    *,
    outputs: str | Sequence[str] | None = None,
    origin: Date | None = None,
) -> Model:
    """The model in a Vensim (.mdl) or XMILE file, under its own names.

    Every constant is a fixed parameter, unless `parameters` replaces it. `times` default to those
    that the file saves, and `outputs` to all variables but the constants. An element of an array
    is named as in "Population[north]". The model is stepped by the file's method and time step.
    `origin` is the date at time 0. Spreadsheets that the model names are read once, here, from its
    folder.
    """
    if not isinstance(parameters, Mapping | None):
        raise UsageError("parameters must map names to numbers or Parameters, as in {'k': 0.5}.")
    path = as_path(path)
    text = read_file(path, MEGABYTES)
    root = parse_xml(text, path) if text.lstrip().startswith("<") else None
    try:
        source = read_mdl(text, path.resolve().parent) if root is None else read_xmile(root)
        model = StockFlowModel(source, path.stem, times, as_outputs(outputs), origin)
    except ModelError as error:
        raise ModelError(f"{path.name}: {error}", error.subject) from None
    except RecursionError:
        raise ModelError(
            f"{path.name}: Its ranges, data, modules or orders of delays are defined in a loop "
            "or too long a chain; give them directly."
        ) from None
    return model.with_parameters(parameters or {})
