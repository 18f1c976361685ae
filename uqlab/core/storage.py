"""Results on disk: NetCDF with a format version, replaced in one step, and with no pickle."""

import json
import secrets
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from uqlab.core.errors import DataError

FORMAT_VERSION = 2


def write(path: str | PathLike[str], kind: str, data: xr.Dataset, record: dict[str, Any]) -> None:
    """Store a dataset, with `record` as JSON in an attribute."""
    target = Path(path)
    partial = target.parent / f".{target.name}.{secrets.token_hex(4)}.partial"
    marked = data.assign_attrs(
        uqlab_format=FORMAT_VERSION, uqlab_kind=kind, uqlab_record=json.dumps(record)
    )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            marked.to_netcdf(partial, engine="h5netcdf")
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write {target} ({error.strerror or error}); choose another path."
        ) from error


def read(path: str | PathLike[str]) -> tuple[int, str, xr.Dataset, dict[str, Any]]:
    """The format version, the kind, the dataset and the record that `write` stored."""
    if not Path(path).is_file():
        raise DataError(f"There is no file {path}; check the path.")
    try:
        data = xr.load_dataset(path, engine="h5netcdf")
        version = int(data.attrs.pop("uqlab_format"))
        if version <= FORMAT_VERSION:
            kind, record = data.attrs.pop("uqlab_kind"), data.attrs.pop("uqlab_record")
            return version, kind, data, json.loads(record)
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise DataError(
            f"{path} is damaged or is not a uqlab result; give a file written by a result's save()."
        ) from error
    raise DataError(
        f"{path} has format {version} and this uqlab reads up to {FORMAT_VERSION}; upgrade uqlab."
    )
