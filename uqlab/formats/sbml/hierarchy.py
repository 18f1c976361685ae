"""Hierarchical models (the package comp), which libSBML flattens.

libSBML would open whatever an external model definition names. So each such file is read here,
under the rules for model files, and libSBML gets a folder of copies that refer only to each other.
"""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, NoReturn
from urllib.parse import unquote

from uqlab.core.errors import ModelError
from uqlab.formats.sbml.reading import errors_of, read_sbml, words_of
from uqlab.formats.text import file_beside

if TYPE_CHECKING:
    import libsbml

MOST_FILES = 200
MOST_LEVELS = 30  # of submodels within each other
MOST_ELEMENTS = 500_000  # of the flat model


def flattened(document: libsbml.SBMLDocument, path: Path) -> libsbml.SBMLDocument:
    """With each submodel written out, so that `k` of `sub` is `sub__k`."""
    import libsbml

    if not _submodels(document.getModel()):
        return document
    files = _Files(path, document)
    files.size_of(files.main, document.getModel(), 0)
    with TemporaryDirectory(prefix="uqlab-") as folder:
        flat = libsbml.readSBMLFromFile(str(files.copy_to(Path(folder))))
        flat.getErrorLog().clearLog()
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        options.addOption("abortIfUnflattenable", "none")
        has_succeeded = flat.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS
    errors = errors_of(flat)
    if errors or not has_succeeded:
        reason = words_of(errors[-1]) if errors else "libSBML gives no reason."
        raise ModelError(f"The submodels of {path} cannot be put together: {reason}")
    return flat


class _Files:
    """The file of the main model, and those that it needs."""

    def __init__(self, path: Path, document: libsbml.SBMLDocument) -> None:
        self.main = path.absolute().parent.resolve() / path.name
        self._documents = {self.main: document}
        self._sources: dict[tuple[Path, str], Path] = {}  # by file and external definition
        self._sizes: dict[tuple[Path, str], int] = {}  # by file and model
        self._with_rates: set[tuple[Path, str]] = set()  # the models that call rateOf

    def size_of(self, file: Path, model: libsbml.Model, level: int) -> int:
        """The number of its elements once it is flat. Refuses what libSBML would get wrong."""
        key = file, model.getId()
        if key in self._sizes:
            return self._sizes[key]
        if level and model.isSetConversionFactor():
            self._refuse(
                f"has a submodel, {model.getId() or file.name}, with a conversionFactor for all "
                "its species; set that on each species"
            )
        for reaction in model.getListOfReactions():
            if reaction.isSetKineticLaw() and not reaction.getKineticLaw().isSetMath():
                reaction.unsetKineticLaw()  # which means the same, and is safe to convert
        if "symbols/rateOf" in model.toSBML():
            self._with_rates.add(key)
        size = 1 + model.getListOfAllElements().getSize()
        for submodel in _submodels(model):
            other, inner, depth = self._model(file, submodel.getModelRef(), level + 1)
            size += self.size_of(other, inner, depth)
            if (other, inner.getId()) in self._with_rates:
                self._with_rates.add(key)
                if submodel.isSetTimeConversionFactor():
                    self._refuse(
                        f"uses rateOf in the submodel {submodel.getId()}, whose time is converted; "
                        "write that rate out"
                    )
        if size > MOST_ELEMENTS:
            self._refuse(f"has over {MOST_ELEMENTS:,} elements with its submodels; use fewer")
        self._sizes[key] = size
        return size

    def copy_to(self, folder: Path) -> Path:
        """Returns the copy of the main file. External definitions that are not used are dropped."""
        import libsbml

        names = {file: f"{number}.xml" for number, file in enumerate(self._documents)}
        for file, document in self._documents.items():
            plugin = document.getPlugin("comp")
            for n in reversed(range(plugin.getNumExternalModelDefinitions() if plugin else 0)):
                definition = plugin.getExternalModelDefinition(n)
                source = self._sources.get((file, definition.getId()))
                if source is None:
                    plugin.removeExternalModelDefinition(n)
                else:
                    definition.setSource(names[source])
                    definition.unsetMd5()
            (folder / names[file]).write_text(libsbml.writeSBMLToString(document), "utf-8")
        return folder / names[self.main]

    def _model(self, file: Path, name: str, level: int) -> tuple[Path, libsbml.Model, int]:
        """The model that this name stands for in a file, with its own file and its level."""
        if level > MOST_LEVELS:
            self._refuse(
                f"has a submodel that contains itself, or over {MOST_LEVELS} levels of them; "
                f"check {name!r}"
            )
        document = self._documents[file]
        main = document.getModel()
        if main is not None and name in ("", main.getId()):
            return file, main, level
        plugin = document.getPlugin("comp")
        if plugin and (model := plugin.getModelDefinition(name)) is not None:
            return file, model, level
        definition = plugin.getExternalModelDefinition(name) if plugin else None
        if definition is None:
            self._refuse(f"needs the model {name!r}, which {file.name} lacks; check its id")
        source = self._read(file, definition.getSource())
        self._sources[file, name] = source
        return self._model(source, definition.getModelRef(), level + 1)

    def _read(self, referrer: Path, source: str) -> Path:
        file = file_beside(referrer.parent, unquote(source.removeprefix("file:")), self.main.parent)
        if file is None:
            self._refuse(
                f"takes a model from {source!r:.200}, which is not a file in its folder; put a "
                "copy there, and give its name as the source"
            )
        if file not in self._documents:
            if len(self._documents) >= MOST_FILES:
                self._refuse(f"takes models from over {MOST_FILES} files; merge some")
            self._documents[file] = read_sbml(file)
        return file

    def _refuse(self, fault: str) -> NoReturn:
        raise ModelError(f"{self.main} {fault}.")


def _submodels(model: libsbml.Model) -> list[libsbml.Submodel]:
    plugin = model.getPlugin("comp")
    return list(plugin.getListOfSubmodels()) if plugin else []
