"""Write a file so that a failure leaves the earlier one whole."""

from __future__ import annotations

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a draft beside ``path``, and move it into place once it is complete.

    A symbolic link is followed, and an earlier file passes on its permissions and owner.
    """
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    earlier = path.stat() if path.exists() else None
    if earlier is not None and not stat.S_ISREG(earlier.st_mode):
        kind = IsADirectoryError if path.is_dir() else OSError
        raise kind(f"Cannot write {path}: it exists, and is not an ordinary file.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.touch(0o666 if earlier is None else 0o600, exist_ok=False)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if earlier is not None:
            with suppress(AttributeError, OSError):  # Not everyone may give a file away.
                os.chown(draft, earlier.st_uid, earlier.st_gid)
            draft.chmod(stat.S_IMODE(earlier.st_mode))
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
