"""The YAML file of a PEtab problem, which lists its other files."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from uqlab.core.errors import DataError
from uqlab.core.extras import import_extra
from uqlab.core.wording import listing
from uqlab.formats.text import read_file

MEGABYTES = 100
KINDS = ("parameter", "condition", "observable", "measurement", "experiment", "mapping")
_OTHER_KEYS = ("format_version", "id", "model_files", "extensions", "visualization_files")


class Index(NamedTuple):
    version: int
    models: Mapping[str, Path]  # by id
    tables: Mapping[str, list[Path]]  # of each kind


def read_index(path: Path) -> Index:
    yaml = import_extra("yaml", "petab", "Reading PEtab")
    try:
        entries = yaml.safe_load(read_file(path, MEGABYTES, DataError))
    except (yaml.YAMLError, RecursionError) as error:
        raise DataError(f"{path} is not YAML; give the problem's .yaml file. {error}") from error
    entries = entries if isinstance(entries, dict) else {}
    version = entries.get("format_version", 2 if "model_files" in entries else 1)
    major = str(version).split(".")[0] if isinstance(version, str | int | float) else ""
    if major not in ("1", "2"):
        raise DataError(f"{path} is not of PEtab's format 1 or 2, which uqlab supports.")
    return (_of_format_1 if major == "1" else _of_format_2)(path, entries)


def _of_format_1(path: Path, entries: Mapping[str, object]) -> Index:
    problems = entries.get("problems")
    if not (
        isinstance(entries.get("parameter_file"), str | list)
        and isinstance(problems, list)
        and all(isinstance(problem, dict) for problem in problems)
    ):
        raise DataError(f"{path} lacks parameter_file or problems; give the problem's .yaml file.")
    if entries.get("extensions") or any(problem.get("mapping_files") for problem in problems):
        raise DataError(f"{path} uses extensions or mapping files, which format 1 does not have.")
    models = _paths(path, problems[0].get("sbml_files")) if len(problems) == 1 else []
    if len(models) != 1:
        raise DataError(f"{path} has several problems or models, or none; uqlab supports one.")
    tables = {kind: _paths(path, problems[0].get(f"{kind}_files")) for kind in KINDS[:4]}
    tables["parameter"] = _paths(path, entries["parameter_file"])
    return Index(1, {"": models[0]}, tables)


def _of_format_2(path: Path, entries: Mapping[str, object]) -> Index:
    models = entries.get("model_files")
    if not (models and isinstance(models, dict)):
        raise DataError(
            f"{path} lacks model_files, which format 2 needs; list the model there, or write "
            "format_version: 1 for a problem of format 1."
        )
    _refuse_extensions(path, entries.get("extensions") or {})
    keys = [*_OTHER_KEYS, *(f"{kind}_files" for kind in KINDS)]
    for key in entries.keys() - keys:  # its tables would go unread
        raise DataError(f"{path} has the unknown entry {key!r}; format 2 has {listing(keys)}.")
    locations = {}
    for name, model in models.items():
        if not (isinstance(model, dict) and isinstance(model.get("location"), str)):
            raise DataError(f"The model {name} in {path} has no location; give its file as that.")
        language = str(model.get("language") or "sbml")
        if language.lower() != "sbml":
            raise DataError(
                f"The model {name} in {path} is in the language {language}, which uqlab does not "
                "read; export it to SBML."
            )
        (locations[str(name)],) = _paths(path, [model["location"]])
    tables = {kind: _paths(path, entries.get(f"{kind}_files")) for kind in KINDS}
    return Index(2, locations, tables)


def _refuse_extensions(path: Path, extensions: object) -> None:
    """One that is marked as not required leaves the problem as it is."""
    if not isinstance(extensions, dict):
        raise DataError(f"{path} uses extensions, which uqlab does not support.")
    for name, entry in extensions.items():
        if not (isinstance(entry, dict) and entry.get("required") is False):
            raise DataError(f"{path} requires the extension {name}, which uqlab does not support.")


def _paths(index: Path, entry: object) -> list[Path]:
    names = [*map(str, entry)] if isinstance(entry, list) else [str(entry)] if entry else []
    for name in names:
        if "://" in name:
            raise DataError(f"{index} lists {name}; download that, and list the local file.")
    return [index.parent / name for name in names]
