"""Write a file in such a way that a failure leaves the earlier one whole."""

from __future__ import annotations

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# A new file gets the usual permissions, less the umask. One that replaces another is private
# until it is complete, because the earlier one may have been.
_NEW_FILE_MODE = 0o666
_PRIVATE_MODE = 0o600


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a draft beside ``path`` for writing, and move it into place once it is complete.

    A symbolic link is followed, and an earlier file passes on its permissions and its owner.
    """
    path = Path(os.path.realpath(path))
    _check_destination(path)
    earlier = path.stat() if path.exists() else None
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.touch(_NEW_FILE_MODE if earlier is None else _PRIVATE_MODE, exist_ok=False)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if earlier is not None:
            _set_owner_and_mode(draft, earlier)
        os.replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _check_destination(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        error_type = IsADirectoryError if path.is_dir() else OSError
        raise error_type(f"Cannot write {path}: it exists, and is not an ordinary file.")


def _set_owner_and_mode(path: Path, like: os.stat_result) -> None:
    # Windows has no chown, and elsewhere not every user may give a file away.
    with suppress(AttributeError, OSError):
        os.chown(path, like.st_uid, like.st_gid)
    # Some mounts refuse chmod. The file then stays private.
    with suppress(OSError):
        path.chmod(stat.S_IMODE(like.st_mode))
