"""Write a file in such a way that a failure leaves the earlier one whole."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a draft beside ``path`` for writing, and move it into place once it is complete.

    A symbolic link is followed, and an earlier file passes on its permissions.
    """
    path = path.resolve()
    _check_destination(path)
    # The folder keeps the draft private, while the draft gets the usual permissions of a new file.
    with TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        draft = Path(folder, "draft")
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)


def _check_destination(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        error_type = IsADirectoryError if path.is_dir() else OSError
        raise error_type(f"Cannot write {path}: it exists, and is not an ordinary file.")
