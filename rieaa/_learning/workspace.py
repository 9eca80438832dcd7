"""How a fit runs, as opposed to what it learns: the cache, checkpoints, workers, progress."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import joblib
from torch import Tensor, nn

from rieaa._learning.epochs import Stage

Result = TypeVar("Result")

# Raise this when training changes, so that old caches and checkpoints are not reused.
_TRAINING_VERSION = 2


@dataclass
class Workspace:
    """The surroundings of one fit."""

    memory: Any
    checkpoint_folder: Path | None
    n_jobs: int | None
    verbose: bool
    _checkpoints: list[Path] = field(default_factory=list)

    def stage(self, name: str, n_epochs: int, patience: int | None, inputs: tuple) -> Stage:
        """Describe a run of training, with a checkpoint that only the same inputs will find."""
        path = None
        if self.checkpoint_folder is not None:
            self.checkpoint_folder.mkdir(parents=True, exist_ok=True)
            path = self.checkpoint_folder / f"{_fingerprint((name, *inputs))}.npz"
            self._checkpoints.append(path)
        return Stage(name, n_epochs, patience, path, self.verbose)

    def cached(self, compute: Callable[[], Result], inputs: tuple) -> Result:
        """Return ``compute()``, from the cache if the same inputs were seen before."""
        if getattr(self.memory, "location", True) is None:
            return compute()
        return self.memory.cache(_call, ignore=["compute"])(_fingerprint(inputs), compute)

    def finish(self) -> None:
        """Remove this fit's checkpoints."""
        for path in self._checkpoints:
            path.unlink(missing_ok=True)


def _call(fingerprint: str, compute: Callable[[], Result]) -> Result:
    return compute()


def _fingerprint(inputs: tuple) -> str:
    return joblib.hash((_TRAINING_VERSION, _plain(inputs)), coerce_mmap=True)


def _plain(value: Any) -> Any:
    """Replace tensors, whose pickles hold addresses, by their values."""
    if isinstance(value, Tensor):
        return value.detach().cpu().numpy(), value.requires_grad
    if isinstance(value, nn.Module):
        public = {key: item for key, item in vars(value).items() if not key.startswith("_")}
        contents = public, dict(value.named_children()), value.state_dict(keep_vars=True)
        return type(value).__module__, type(value).__qualname__, _plain(contents)
    if is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, dict):
        return [(key, _plain(item)) for key, item in value.items()]
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value
