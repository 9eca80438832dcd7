"""Archetypes while they are being learned."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._inputs.samples import Samples
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.tensors import as_array, as_tensor, in_batches


@dataclass(frozen=True)
class Vertices:
    """Mixtures of training rows, with their classes. Or else of ``known`` points, one each.

    A plain mixture obeys every linear rule that all rows obey. Images stay sharper if they are
    mixed ``after_flow``, as in the paper.
    """

    mixtures: Mixtures
    classes: Indices
    after_flow: bool = False
    known: Array | None = None

    @classmethod
    def at(cls, known: Array) -> Vertices:
        """Take the user's archetypes, in the flow's units."""
        numbers = np.arange(len(known))
        return cls(Mixtures.of_single(numbers), 0 * numbers, known=known)

    def sources(self, rows: Samples) -> Tensor:
        """Return what is mixed, in the order of the positive shares."""
        if self.known is not None:
            return torch.from_numpy(self.known).to(rows.dtype).to(rows.device)
        return rows.take(self.mixtures.indices[self.mixtures.coefficients > 0])

    @property
    def mixing(self) -> Array:
        """Each archetype's share of each of the ``sources``."""
        used = self.mixtures.coefficients > 0
        return (np.arange(len(used))[:, None] == np.nonzero(used)[0]) * self.mixtures.coefficients[
            used
        ]

    def mixed(self, sources: Tensor) -> Tensor:
        """Mix the sources, or what a flow makes of them."""
        return as_tensor(self.mixing, sources) @ sources

    @torch.no_grad()
    def encode(self, flow: nn.Module, rows: Samples) -> Array:
        """Return the archetypes in latent space (Section 5.1, Eq. 40)."""
        if self.after_flow:
            return as_array(self.mixed(in_batches(flow, self.sources(rows))))
        return as_array(in_batches(flow, self.mixed(self.sources(rows))))
