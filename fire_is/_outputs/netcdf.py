"""Named arrays and JSON fields in a classic netCDF file.

SciPy reads and writes this format without any optional package.
"""

import json
import math
import os
import shutil
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from scipy.io import netcdf_file

from fire_is._numerics.arrays import Array, read_only

LARGEST_VARIABLE = 2**30  # bytes; the format allows under twice this
NATIVE_TYPES = ("float64", "float32", "int32", "int16", "int8")
# SciPy's reader trusts the header, so a damaged file can raise any of these.
SIGNS_OF_DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    OverflowError,
    MemoryError,
    OSError,
)


def write_arrays(
    path: str | os.PathLike[str],
    version: int,
    arrays: dict[str, Array],
    fields: dict[str, Any],
) -> None:
    """Write atomically: the file at `path` is either as it was, or complete."""
    path = Path(path).expanduser().resolve()
    if path.is_dir() or not path.parent.is_dir():
        problem = "it is a folder" if path.is_dir() else "its folder does not exist"
        error = IsADirectoryError if path.is_dir() else FileNotFoundError
        raise error(
            f"Cannot save to {path}: {problem}. Name a file in an existing folder."
        )
    partial = path.with_name(f".{uuid4().hex}.partial")
    is_replacement = path.exists()
    try:
        if is_replacement:
            partial.touch(mode=0o600)  # The old file may be private.
        with netcdf_file(partial, "w", version=2) as file:
            layout = {
                name: _write_array(file, name, array) for name, array in arrays.items()
            }
            text = as_json({"arrays": layout, "fields": fields})
            file.fire_is_format = np.int32(version)
            file.contents = text
            file.checksum = f"{zlib.crc32(text.encode()):08x}"
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if is_replacement:
            _copy_permissions(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the group and the mode of `old`, as far as the system allows."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)


def read_arrays(
    path: str | os.PathLike[str], newest_version: int
) -> tuple[int, dict[str, Array], dict[str, Any]]:
    """The version, arrays and fields that `write_arrays` was given."""
    path = Path(path).expanduser()
    foreign = (
        f"{path} was not written by WeightedSample.save. To read a sampler's output, "
        "use fire_is.read_draws."
    )
    with path.open("rb") as stream:
        if stream.read(3) != b"CDF":
            raise ValueError(foreign)
        stream.seek(0)
        try:
            with netcdf_file(stream, mmap=False) as file:
                version = getattr(file, "fire_is_format", None)
                if version is not None and version <= newest_version:
                    return int(version), *_read_contents(file)
        except SIGNS_OF_DAMAGE as error:
            raise ValueError(
                f"{path} is damaged or cut short ({error}). Copy it or save it again."
            ) from error
    if version is None:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to "
        f"{newest_version}. Upgrade it."
    )


def _write_array(file: netcdf_file, name: str, array: Array) -> dict[str, Any]:
    """Write the array in pieces that the format can hold, and return its layout."""
    stored = _storable(array)
    count = math.ceil(stored.nbytes / LARGEST_VARIABLE)
    pieces = np.array_split(stored, count) if count else []
    for index, piece in enumerate(pieces):
        piece_name = _piece_name(name, index)
        dimensions = [f"axis{axis}_{size}" for axis, size in enumerate(piece.shape)]
        for dimension, size in zip(dimensions, piece.shape, strict=True):
            if dimension not in file.dimensions:
                file.createDimension(dimension, size)
        file.createVariable(piece_name, piece.dtype, dimensions)[:] = piece
    return {
        "dtype": array.dtype.str,
        "shape": array.shape,
        "pieces": len(pieces),
        "checksum": zlib.crc32(stored.data),
    }


def _storable(array: Array) -> Array:
    """In a type that netCDF has: as numbers if that loses nothing, else as bytes."""
    if array.dtype.hasobject:
        raise TypeError(
            "A derived column holds Python objects, which cannot be saved. Convert it "
            "to numbers or text."
        )
    if array.dtype.name in NATIVE_TYPES:
        return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    if array.dtype.kind in "biu" and np.array_equal(array, array.astype("<i4")):
        return np.ascontiguousarray(array, "<i4")
    return np.ascontiguousarray(array).view(np.int8)


def _read_contents(file: netcdf_file) -> tuple[dict[str, Array], dict[str, Any]]:
    if f"{zlib.crc32(file.contents):08x}" != file.checksum.decode():
        raise ValueError("its description fails its checksum")
    contents = json.loads(file.contents)
    arrays = {}
    for name, layout in contents["arrays"].items():
        dtype = np.dtype(layout["dtype"])
        pieces = [
            file.variables[_piece_name(name, index)].data
            for index in range(layout["pieces"])
        ]
        if pieces:
            stored = np.concatenate(pieces, dtype=pieces[0].dtype.newbyteorder("<"))
        else:
            stored = np.zeros(0, dtype)
        if zlib.crc32(stored.data) != layout["checksum"]:
            raise ValueError(f"{name} fails its checksum")
        is_bytes = stored.dtype == np.int8
        array = stored.view(dtype) if is_bytes else stored.astype(dtype, copy=False)
        arrays[name] = read_only(array.reshape(layout["shape"]))
    return arrays, contents["fields"]


def _piece_name(name: str, index: int) -> str:
    return f"{name}_part_{index}" if index else name


def as_json(fields: dict[str, Any]) -> str:
    """Return fields as JSON text, with NumPy's numbers and arrays as plain ones."""
    return json.dumps(fields, default=_jsonable)


def _jsonable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    plain = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    return str(value) if plain is value else plain
