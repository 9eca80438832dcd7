"""The batches of joint training, for a flow that is being trained and for one that is fixed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rieaa._fitted.class_head import ClassHead
from rieaa._learning.draft import Draft
from rieaa._learning.refinement import Batch, EncodedBatches
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_tensor, in_batches


class ArchetypesInHead(NamedTuple):
    """The archetypes before the flow, as the head's networks read them, and their class scores."""

    points: Tensor
    network_inputs: Tensor
    scores: Tensor


class NetworkInputs:
    """The inputs that the class head's networks get for the samples X.

    They are computed once if they take less memory than X, and otherwise for each batch.
    """

    @torch.no_grad()
    def __init__(self, head: ClassHead, X: Tensor) -> None:
        self._head = head
        self._is_precomputed = head.ensemble.layer_sizes[0] < X.shape[1]
        self._values = in_batches(head.network_inputs, X) if self._is_precomputed else X

    def at(self, positions: Tensor) -> Tensor:
        """Return the inputs of some samples."""
        values = self._values.index_select(0, positions)
        return values if self._is_precomputed else self._head.network_inputs(values)


class TrainedFlowBatches:
    """Encodes each batch afresh, because the flow changes from step to step."""

    def __init__(
        self, encoded: EncodedBatches, draft: Draft, head: ClassHead, limits: Array
    ) -> None:
        self._encoded = encoded
        self._head = head
        self._limits = as_tensor(limits, encoded.X)
        # Linear mixtures of samples do not move with the flow, so the head reads them only once.
        self._fixed_archetypes = None
        if not draft.archetypes.in_latent_space:
            self._fixed_archetypes = self._read(encoded.span.expand(encoded.linear_archetypes))

    def draw(self, rng: np.random.Generator) -> tuple[Batch, ArchetypesInHead]:
        """Return the next batch, and the archetypes as the class head sees them."""
        batch = self._encoded.draw(rng)
        if self._fixed_archetypes is not None:
            return batch, self._fixed_archetypes
        with torch.no_grad():
            points = self._encoded.span.expand(self._encoded.flow.inverse(batch.vertices))
        return batch, self._read(points.clamp(*self._limits))

    @torch.no_grad()
    def _read(self, points: Tensor) -> ArchetypesInHead:
        linear_inputs, network_inputs = self._head.read(points)
        return ArchetypesInHead(
            points, network_inputs, self._head.scores(linear_inputs, network_inputs)
        )


class FixedFlowBatches:
    """Looks each batch up among samples that were encoded once, which saves the flow's time."""

    @torch.no_grad()
    def __init__(
        self, encoded: EncodedBatches, vertices: Tensor, archetypes: ArchetypesInHead
    ) -> None:
        self._X = encoded.X
        self._positions = encoded.positions
        self._latent = in_batches(encoded.flow, encoded.X)
        self._vertices = vertices
        self._archetypes = archetypes

    def draw(self, rng: np.random.Generator) -> tuple[Batch, ArchetypesInHead]:
        """Return the next batch, and the archetypes as the class head sees them."""
        positions = self._positions.take(rng)
        X = self._X.index_select(0, positions)
        latent = self._latent.index_select(0, positions)
        return Batch(positions, X, latent, self._vertices), self._archetypes
