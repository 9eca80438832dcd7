"""The training loop: early stopping, recovery from divergence, checkpoints and progress."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from tqdm import tqdm

from rieaa._learning.adam import Adam
from rieaa._storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class Stage:
    """One run of training. Without ``patience`` it runs to the end and keeps the last state."""

    name: str
    n_epochs: int
    patience: int | None
    checkpoint: Checkpoint | None
    verbose: bool


@dataclass
class History:
    """How a run went. The monitored losses begin with that of the untrained state."""

    monitored: list[float]
    losses: list[float] = field(default_factory=list)
    failure: str | None = None

    def report(self) -> list[float]:
        """Return the training losses, and warn if the run diverged."""
        if self.failure is not None:
            warnings.warn(self.failure, ConvergenceWarning, stacklevel=2)
        return self.losses or self.monitored[:1]


def run_epochs(
    stage: Stage, optimiser: Adam, train: Callable[[int], float], monitor: Callable[[], float]
) -> History:
    """Call ``train(epoch)`` until ``monitor()`` stops falling.

    ``train`` must draw its randomness from the epoch number alone, so that a resumed run
    equals an unbroken one.
    """
    history, best = _resume(stage, optimiser) or (History([monitor()]), optimiser.snapshot())
    monitored, first = history.monitored, len(history.losses)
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
            history.failure = (
                f"{stage.name} diverged in epoch {epoch + 1}, and went back to its best state. "
                "Lower learning_rate."
            )
            break
        if loss < min(monitored):
            best = optimiser.snapshot()
        history.losses.append(training_loss)
        monitored.append(loss)
        if bar is not None:
            bar.set_postfix(loss=f"{loss:.4f}")
        if stage.checkpoint is not None:
            vectors = torch.stack([optimiser.snapshot(), optimiser.mean, optimiser.square, best])
            progress = {"history": asdict(history), "n_steps": optimiser.n_steps}
            stage.checkpoint.store(progress, {"vectors": vectors.cpu().numpy()})
    if stage.patience is not None or history.failure:
        optimiser.restore(best)
    return history


def _resume(stage: Stage, optimiser: Adam) -> tuple[History, Tensor] | None:
    if stage.checkpoint is None or (stored := stage.checkpoint.resume()) is None:
        return None
    progress, vectors = stored[0], torch.from_numpy(stored[1]["vectors"]).to(optimiser.mean)
    current, optimiser.mean, optimiser.square, best = (vectors[i] for i in range(4))
    optimiser.n_steps = progress["n_steps"]
    optimiser.restore(current)
    return History(**progress["history"]), best
