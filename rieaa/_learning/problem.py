"""What every step of a fit is given: the samples, which of them are held out, and the settings."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import torch

from rieaa._inputs.samples import Samples
from rieaa._learning.flow import train_flow
from rieaa._learning.scoring import HullScorer
from rieaa._learning.settings import Settings
from rieaa._learning.split import Split, stratified_split
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.tensors import as_array
from rieaa._runtime.lazy import lazy
from rieaa.flows import Flow

Value = TypeVar("Value")

# More validation samples than this add little to a mean, and are better used for training.
_MAX_VALIDATION_SAMPLES = 2000
# Fewer than this would leave any choice to chance.
_MIN_VALIDATION_SAMPLES = 10
# A candidate fit sees at most this many samples. That bounds the cost of choosing the hull.
_MAX_CANDIDATE_SAMPLES = 2000
# The seed of the folds that choose the hull and the number of archetypes.
_SELECTION_SEED = 0


class Fold:
    """One split of the samples, with the work that every number of archetypes can share.

    ``order`` is a random permutation of all samples, which is the same in every fold of a fit.
    """

    def __init__(
        self, samples: Samples, settings: Settings, workspace: Workspace, index: int = 0
    ) -> None:
        self.samples = samples
        self.settings = settings
        self.workspace = workspace
        self.order = np.random.default_rng(settings.seed).permutation(len(samples))
        fraction = min(settings.validation_fraction, _MAX_VALIDATION_SAMPLES / len(samples))
        self.split = stratified_split(samples, self.order, fraction, index)
        self.can_validate = len(self.split.validation) >= _MIN_VALIDATION_SAMPLES
        self._cache: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute something once, and keep it for the rest of the fit."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def other(self, index: int) -> Fold:
        """Return the fold that holds out another part of the same samples. This one is number 0."""
        if index == 0:
            return self
        return self.cached(index, lambda: Fold(self.samples, self.settings, self.workspace, index))

    def for_selection(self) -> Fold:
        """Return the first of the folds that choose the hull and the number of archetypes.

        They have a fixed seed, so that neither choice depends on ``random_state``. But if the hull
        is given and its flow has a training of its own, that is too slow to do twice.
        """
        settings = self.settings
        trains_given_hull = len(settings.hulls) == 1 and settings.flow.n_epochs > 0
        if trains_given_hull or settings.seed == _SELECTION_SEED:
            return self
        reseeded = settings.with_seed(_SELECTION_SEED)
        return self.cached("selection", lambda: Fold(self.samples, reseeded, self.workspace))

    def trained_flow(self) -> tuple[Flow, list[float]]:
        """Return a copy of the flow as its own training leaves it, and the loss in each epoch."""
        return copy.deepcopy(self._trained_flow)

    @lazy
    def scorer(self) -> HullScorer:
        """What tests hulls on the validation samples, or on all if too few are held out."""
        split = self.split if self.can_validate else Split(self.order, self.order)
        return HullScorer.of_split(self.samples, split)

    @lazy
    def _trained_flow(self) -> tuple[Flow, list[float]]:
        settings = self.settings
        return train_flow(self.samples, self.split, settings.flow, settings.seed, self.workspace)


class Problem:
    """A fold, with the number of archetypes to find in each class.

    Samples without labels form one class. A *subsample* holds the indices of some samples, as one
    array for each class.
    """

    def __init__(self, fold: Fold, n_archetypes_per_class: tuple[int, ...]) -> None:
        self.fold = fold
        self.samples = fold.samples
        self.settings = fold.settings
        self.workspace = fold.workspace
        self.n_archetypes_per_class = n_archetypes_per_class
        # With labels, this is the largest number in any class.
        self.n_archetypes = max(n_archetypes_per_class)

    def on_fold(self, index: int) -> Problem:
        """Return the same problem with another part of the samples held out."""
        return Problem(self.fold.other(index), self.n_archetypes_per_class)

    def for_selection(self) -> Problem:
        """Return the same problem on the first of the folds that choose the hull."""
        return Problem(self.fold.for_selection(), self.n_archetypes_per_class)

    @lazy
    def subsample(self) -> list[Indices]:
        """What the final fit learns from: up to ``max_samples``, validation samples included."""
        size = self.settings.max_samples
        return self.samples.stratified_subsample(self.fold.order, size, self.n_archetypes)

    @lazy
    def candidate_subsample(self) -> list[Indices]:
        """What a candidate fit learns from: fewer samples, and none of the validation samples."""
        size = min(_MAX_CANDIDATE_SAMPLES, self.settings.max_samples)
        return self.samples.stratified_subsample(self.fold.split.train, size, self.n_archetypes)

    @lazy
    def limits(self) -> Array:
        """What decoded points are clipped to during the fit, in the flow's units."""
        settings = self.settings
        limits = settings.ranges if settings.limits is None else settings.limits
        return as_array(self.samples.units(torch.from_numpy(limits)))

    def cached(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute something once for this fold and this number of archetypes."""
        return self.fold.cached((self.n_archetypes_per_class, key), compute)
