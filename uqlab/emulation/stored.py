"""An emulator on disk: the file of its validation, with what it takes to predict added to it."""

import hashlib
import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from uqlab.core.aliases import FilePath, Json
from uqlab.core.caveats import restored_caveats, stored_codes
from uqlab.core.errors import DataError
from uqlab.emulation.domain import Domain
from uqlab.emulation.regression.surrogate import Surrogate
from uqlab.emulation.validation import EmulatorValidation
from uqlab.results import storage
from uqlab.results.description import ModelDescription

EMULATOR_FORMAT = 1


class Fitted(NamedTuple):
    """All that follows from an emulator's runs, which its copies share."""

    surrogate: Surrogate
    domain: Domain
    validation: EmulatorValidation
    held: dict[str, float]  # the parameters that the runs did not vary
    digest: str


def digest_of(surrogate: Surrogate) -> str:
    sha256 = hashlib.sha256()
    for name, array in sorted(surrogate.to_arrays().items()):
        sha256.update(name.encode() + np.asarray(array).tobytes())
    return sha256.hexdigest()


def write(path: FilePath, fitted: Fitted, state: Mapping[str, Json]) -> None:
    """`state` is what the user may have changed since it was fitted."""
    validation = fitted.validation
    parts = {"surrogate": fitted.surrogate.to_arrays(), "domain": fitted.domain.to_arrays()}
    data = validation.dataset.assign(
        {name: (f"{name}_byte", _packed(arrays)) for name, arrays in parts.items()}
    )
    record: dict[str, Json] = {
        "emulator_format": EMULATOR_FORMAT,
        "model": validation.description.record(),
        "settings": validation.settings,
        "warnings": validation.warnings,
        "warning_codes": stored_codes(validation.warnings),
        "held": fitted.held,
        "digest": fitted.digest,
        "state": state,
    }
    storage.write(path, "Emulator", data, record)


def read(stored: storage.Stored, path: FilePath) -> tuple[Fitted, dict[str, Any]]:
    _, _, data, record = stored
    if record["emulator_format"] > EMULATOR_FORMAT:
        raise DataError(
            f"{path} holds an emulator of format {record['emulator_format']}, and this uqlab reads "
            f"up to {EMULATOR_FORMAT}; upgrade uqlab."
        )
    validation = EmulatorValidation(
        data.drop_vars(["surrogate", "domain"]),
        ModelDescription.from_record(record["model"]),
        record["settings"],
        restored_caveats(record["warnings"], record["warning_codes"]),
    )
    surrogate = Surrogate.from_arrays(_unpacked(data["surrogate"].values))
    domain = Domain.from_arrays(_unpacked(data["domain"].values))
    return Fitted(surrogate, domain, validation, record["held"], record["digest"]), record["state"]


def _packed(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """The bytes of NumPy's own archive, which keeps any shapes and types exactly."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
    return np.frombuffer(buffer.getvalue(), np.uint8)


def _unpacked(content: np.ndarray) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(content.tobytes()), allow_pickle=False) as archive:
        return dict(archive)
