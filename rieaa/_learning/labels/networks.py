"""What the class head's networks have in common, whether they read tables or images."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from rieaa._fitted.class_head import Ensemble
from rieaa._learning.training.workspace import Stage
from rieaa._numerics.arrays import Array, Indices

# At most this many held-out observations are scored. More make stacking steadier, and slower.
MAX_HELD_OUT = 4000
# AdamW's weight decay. More gives smoother boundaries, and less fits finer ones.
WEIGHT_DECAY = 0.3
# Adam's usual memory of the squared gradients, 1,000 steps, would outlast most of these runs.
BETA2 = 0.95


class Networks(Protocol):
    """Networks that are trained on the labels, and then stacked with the linear part."""

    ensemble: Ensemble
    # The positions of the observations that stacking is fitted to.
    held_out: Indices

    def train(self, stage: Stage) -> None:
        """Train the networks in place."""

    def held_out_scores(self) -> Array:
        """Return out-of-fold class scores, of shape (n_models, n_held_out, n_classes)."""

    def out_of_fold_scores(self, stage_of: Callable[[int], Stage]) -> Array:
        """Return the same for all observations.

        That may take more runs of training. ``stage_of`` gives the stage of each, by its number.
        """

    def apply_gains(self, gains: Array) -> None:
        """Make ``ensemble`` ready for the head, given each model's gain from stacking."""

    def linear_gain(self, gains: Array) -> float:
        """Return how much of the linear part's scores the models include under those gains.

        The ensemble itself does not output that share.
        """
