"""Archetypes while they are being learned."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._inputs.rows import Rows
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.tensors import as_array, in_batches


@dataclass(frozen=True)
class Vertices:
    """Mixtures of training rows, with their classes. Or else of ``known`` points, one each."""

    mixtures: Mixtures
    classes: Indices
    known: Array | None = None

    @classmethod
    def at(cls, known: Array) -> Vertices:
        """Take the user's archetypes, in the flow's units."""
        return cls(Mixtures.of_single(np.arange(len(known))), np.zeros(len(known), np.intp), known)

    def sources(self, rows: Rows) -> Tensor:
        """Return what is mixed, in the order of the positive shares."""
        if self.known is not None:
            return torch.from_numpy(self.known).to(rows.dtype).to(rows.device)
        return rows.take(self.mixtures.rows[self.mixtures.shares > 0])

    @torch.no_grad()
    def encode(self, flow: nn.Module, rows: Rows) -> Array:
        """Return the archetypes in latent space, where they are mixed (Section 5.1, Eq. 40)."""
        used = self.mixtures.shares > 0
        slots = Mixtures(used.cumsum().reshape(used.shape) - 1, self.mixtures.shares)
        return slots.of(as_array(in_batches(flow, self.sources(rows))))
