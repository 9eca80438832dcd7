"""The state of one run of training, on disk."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from rieaa._files import archive
from rieaa._runtime.warning import warn


class Checkpoint:
    """A file in a folder, named after ``key``, the fingerprint of what is being trained.

    A checkpoint only saves time, so no error on its file ends a fit. Such errors can pass: the
    candidates of a search share files, and Windows refuses to replace one that is open.
    """

    def __init__(self, folder: Path, key: str) -> None:
        if os.path.isfile(folder):
            raise FileExistsError(f"checkpoint must be a folder, but {folder} is a file.")
        self.path = folder / f"{key}.npz"
        self.key = key
        self._has_warned = False

    def store(self, progress: dict[str, Any], arrays: archive.Arrays) -> None:
        """Replace the stored state, or warn once. ``progress`` must be plain JSON."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            archive.write(self.path, {"key": self.key, "progress": progress}, arrays)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"The checkpoint {self.path} could not be written ({error}). Training goes "
                    "on, and tries again after each epoch."
                )

    def resume(self) -> tuple[dict[str, Any], archive.Arrays] | None:
        """Return the progress and the arrays, or None if there are none that can be read."""
        try:
            metadata, arrays = archive.read(self.path)
            archive.verify(metadata, arrays)
            if metadata.get("key") != self.key:
                raise ValueError("it belongs to another fit")
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError) as error:
            fault = "could not be read" if isinstance(error, OSError) else "is damaged"
            message = f"The checkpoint {self.path} {fault} ({error}). Training starts over."
            warn(message)
            return None
        return metadata["progress"], arrays

    def remove(self) -> None:
        """Delete the file if possible. One that stays behind can only resume the same run."""
        with suppress(OSError):
            self.path.unlink()
