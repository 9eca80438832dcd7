"""An .npz archive of arrays with one entry of JSON, read without trusting any of it."""

from __future__ import annotations

import hashlib
import io
import json
import math
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rieaa._storage.atomic import replacing

Arrays = dict[str, np.ndarray]

# Archives are written uncompressed, so this only limits one that was packed again.
_MOST_INFLATION, _FREE_BYTES = 4, 2**24
_HEADER = re.compile(
    rb"\{'descr': '([<>|][biufcUSMm][1-9]\d*(?:\[\w+\])?)', 'fortran_order': (True|False), "
    rb"'shape': \(([\d, ]*)\), \} *\n"
)


def write(path: Path, metadata: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write metadata and arrays atomically, with their checksum."""
    text = json.dumps({**metadata, "checksum": _checksum(metadata, arrays)})
    with replacing(path) as file:
        np.savez(file, metadata=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """Return the metadata and the arrays. Any fault in the file's bytes is a ValueError."""
    with path.open("rb") as file:
        try:
            arrays = _read_entries(file)
            return dict(json.loads(arrays.pop("metadata").tobytes())), arrays
        except MemoryError:
            raise
        except Exception as error:  # zipfile and json have no closed list of errors.
            raise ValueError(str(error) or repr(error)) from error


def verify(metadata: Mapping[str, Any], arrays: Arrays) -> None:
    """Refuse an archive that is not exactly what ``write`` was given."""
    if metadata.get("checksum") != _checksum(metadata, arrays):
        raise ValueError("its checksum does not match its contents")


def _checksum(metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    plain = {key: value for key, value in metadata.items() if key != "checksum"}
    layout = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    digest = hashlib.sha256(json.dumps([plain, layout], sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def _read_entries(file: BinaryIO) -> Arrays:
    limit = _MOST_INFLATION * file.seek(0, io.SEEK_END) + _FREE_BYTES
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        if sum(max(entry.file_size, entry.compress_size) for entry in entries) > limit:
            raise ValueError(f"it would unpack to more than the limit of {limit:,} bytes")
        for entry in entries:
            name = entry.filename.removesuffix(".npy")
            # zipfile inflates the other kinds of compression without any bound.
            if name in arrays or entry.compress_type > zipfile.ZIP_DEFLATED:
                raise ValueError(f"its entry {name} is repeated, or packed in an unknown way")
            with archive.open(entry) as member:
                # Reading to the end is what makes zipfile check the entry's CRC.
                arrays[name] = _parse_array(member.read(entry.file_size + 1))
    return arrays


def _parse_array(raw: bytes) -> np.ndarray:
    """Read one .npy entry. NumPy's reader allocates whatever size a header declares."""
    start = 10 + int.from_bytes(raw[8:10], "little")
    header = _HEADER.fullmatch(raw[10:start])
    if raw[:8] != b"\x93NUMPY\x01\x00" or header is None:
        raise ValueError("an array's header is broken")
    dtype, shape = np.dtype(header[1].decode()), tuple(map(int, re.findall(rb"\d+", header[3])))
    if math.prod(shape) * dtype.itemsize != len(raw) - start:
        raise ValueError("an array's header does not match its size")
    array = np.frombuffer(raw, dtype, offset=start)
    return array.reshape(shape, order="F" if header[2] == b"True" else "C").copy(order="K")
