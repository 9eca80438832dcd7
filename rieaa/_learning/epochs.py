"""The training loop: early stopping, recovery from divergence, checkpoints and progress."""

from __future__ import annotations

import math
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from tqdm import tqdm

from rieaa._files import write_arrays
from rieaa._learning.adam import Adam


@dataclass(frozen=True)
class Stage:
    """One run of training. Without ``patience`` it runs to the end and keeps the last state."""

    name: str
    n_epochs: int
    patience: int | None
    checkpoint: Path | None
    verbose: bool


@dataclass
class _Progress:
    """All that a run needs to go on, beside its optimiser."""

    training_losses: list[float]
    monitored_losses: list[float]
    best: Tensor


def run_epochs(
    stage: Stage,
    optimiser: Adam,
    train: Callable[[int], float],
    monitor: Callable[[], float],
) -> list[float]:
    """Call ``train(epoch)`` until ``monitor()`` stops falling; return the training losses.

    ``train`` must draw its randomness from the epoch number alone, so that a resumed run
    equals an unbroken one.
    """
    progress = _Progress([], [monitor()], optimiser.snapshot())
    if stage.checkpoint is not None and stage.checkpoint.exists():
        progress = _resume(stage.checkpoint, optimiser)
    monitored = progress.monitored_losses
    first = len(progress.training_losses)
    epochs = range(first, stage.n_epochs)
    bar = tqdm(epochs, stage.name, stage.n_epochs, initial=first) if stage.verbose else None
    for epoch in epochs if bar is None else bar:
        if stage.patience is not None and epoch - np.argmin(monitored) >= stage.patience:
            break
        try:
            training_loss, loss = train(epoch), monitor()
        except FloatingPointError:
            training_loss = loss = math.nan
        if not math.isfinite(training_loss) or not loss < monitored[0] + 10 + abs(monitored[0]):
            warnings.warn(
                f"{stage.name} diverged in epoch {epoch + 1}, and went back to its best state. "
                "Lower learning_rate.",
                ConvergenceWarning,
                stacklevel=2,
            )
            optimiser.restore(progress.best)
            return progress.training_losses or monitored[:1]
        if loss < min(monitored):
            progress.best = optimiser.snapshot()
        progress.training_losses.append(training_loss)
        monitored.append(loss)
        if bar is not None:
            bar.set_postfix(loss=f"{loss:.4f}")
        if stage.checkpoint is not None:
            _store(stage.checkpoint, optimiser, progress)
    if stage.patience is not None:
        optimiser.restore(progress.best)
    return progress.training_losses


def _store(path: Path, optimiser: Adam, progress: _Progress) -> None:
    vectors = torch.stack([optimiser.snapshot(), optimiser.mean, optimiser.square, progress.best])
    arrays = {
        "vectors": vectors.cpu().numpy(),
        "n_steps": optimiser.n_steps,
        "training_losses": progress.training_losses,
        "monitored_losses": progress.monitored_losses,
    }
    write_arrays(path, arrays)


def _resume(path: Path, optimiser: Adam) -> _Progress:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            vectors = torch.from_numpy(stored["vectors"]).to(optimiser.mean)
            optimiser.n_steps = int(stored["n_steps"])
            losses = stored["training_losses"].tolist(), stored["monitored_losses"].tolist()
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError) as error:
        raise ValueError(f"The checkpoint {path} is damaged. Delete it to start over.") from error
    current, optimiser.mean, optimiser.square, best = (vectors[i] for i in range(4))
    optimiser.restore(current)
    return _Progress(*losses, best)
