"""The state of one run of training, on disk."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from rieaa._files import archive


class Checkpoint:
    """A file in a folder, named after ``key``, the fingerprint of what is being trained."""

    def __init__(self, folder: Path, key: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{key}.npz"
        self.key = key

    def store(self, progress: dict[str, Any], arrays: archive.Arrays) -> None:
        """Replace the stored state. ``progress`` must be plain JSON."""
        archive.write(self.path, {"key": self.key, "progress": progress}, arrays)

    def resume(self) -> tuple[dict[str, Any], archive.Arrays] | None:
        """Return the progress and the arrays, or None if the file is missing or damaged."""
        if not self.path.exists():
            return None
        try:
            metadata, arrays = archive.read(self.path)
            archive.verify(metadata, arrays)
            if metadata.get("key") != self.key:
                raise ValueError("it belongs to another fit")
        except ValueError as error:
            message = f"The checkpoint {self.path} is damaged ({error}). Training starts over."
            warnings.warn(message, stacklevel=2)
            return None
        return metadata["progress"], arrays
