"""An .npz archive of arrays with one entry of JSON, which is read without trusting any of it.

``numpy.load`` does not serve for reading. It allocates whatever size an entry's header declares,
and unpacks an entry of any size.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from rieaa._files.atomic import replacing

Arrays = dict[str, np.ndarray]

# An archive may unpack to this many times its size, plus this many bytes. Archives are written
# uncompressed, so that only limits one that was compressed afterwards.
_MAX_INFLATION = 4
_EXTRA_BYTES = 2**24


def write(path: Path, metadata: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write the metadata and the arrays atomically, with their checksum."""
    text = json.dumps({**metadata, "checksum": _checksum(metadata, arrays)})
    with replacing(path) as file:
        np.savez(file, metadata=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """Return the metadata and the arrays. Any fault in the file's bytes raises a ValueError."""
    with path.open("rb") as file:
        try:
            arrays = _read_entries(file)
            metadata = dict(json.loads(arrays.pop("metadata").tobytes()))
        except MemoryError:
            raise
        except Exception as error:  # zipfile and json have no closed list of errors.
            raise ValueError(str(error) or repr(error)) from error
    return metadata, arrays


def verify(metadata: Mapping[str, Any], arrays: Arrays) -> None:
    """Raise a ValueError unless an archive is exactly what ``write`` was given."""
    if metadata.get("checksum") != _checksum(metadata, arrays):
        raise ValueError("its checksum does not match its contents")


def _checksum(metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    """Hash the rest of the metadata, and each array's name, dtype, shape and values."""
    rest = {key: value for key, value in metadata.items() if key != "checksum"}
    headers = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    digest = hashlib.sha256(json.dumps([rest, headers], sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def _read_entries(file: BinaryIO) -> Arrays:
    file_size = file.seek(0, io.SEEK_END)
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        _check_unpacked_size(entries, file_size)
        for entry in entries:
            name = entry.filename.removesuffix(".npy")
            # zipfile unpacks the other kinds of compression without any bound.
            if name in arrays or entry.compress_type > zipfile.ZIP_DEFLATED:
                raise ValueError(f"its entry {name} is repeated, or packed in an unknown way")
            with archive.open(entry) as member:
                # Reading to the end is what makes zipfile check the entry's CRC.
                arrays[name] = _parse_array(member.read(entry.file_size + 1))
    return arrays


def _check_unpacked_size(entries: list[zipfile.ZipInfo], file_size: int) -> None:
    limit = _MAX_INFLATION * file_size + _EXTRA_BYTES
    if sum(max(entry.file_size, entry.compress_size) for entry in entries) > limit:
        raise ValueError(f"it would unpack to more than the limit of {limit:,} bytes")


def _parse_array(raw: bytes) -> np.ndarray:
    """Read one .npy entry, if its header agrees with its size."""
    entry = io.BytesIO(raw)
    if npy.read_magic(entry) != (1, 0):
        raise ValueError("an array's header is broken")
    shape, _, dtype = npy.read_array_header_1_0(entry)
    if dtype.itemsize == 0 or math.prod(shape) * dtype.itemsize != len(raw) - entry.tell():
        raise ValueError("an array's header does not match its size")
    return npy.read_array(io.BytesIO(raw), allow_pickle=False)
