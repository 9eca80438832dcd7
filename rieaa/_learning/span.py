"""Train the table flow of wide data in the few dimensions that matter.

That flow bends space along its principal directions, and only rescales the rest. So the hull stays
in the span of those directions and the archetypes, however the flow changes. The part of a sample
outside that span is equally far from every point of the hull, and only adds a constant to a loss.
Training can therefore work in an orthonormal basis of the span, where it has the same gradients
and the cost of a step does not depend on the number of features.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rieaa._learning.training.workspace import Stage
from rieaa._runtime.threads import is_large
from rieaa.flows import Flow
from rieaa.flows._table import InSubspace

# A span is only worth finding if the features are at least this many times its dimensions.
_MIN_REDUCTION = 2


@dataclass(frozen=True)
class Span:
    """The coordinates that a training run works in. Without a ``basis``, they are the features."""

    basis: Tensor | None = None

    @classmethod
    def of(cls, flow: Flow, points: Tensor) -> Span:
        """Return the span of the flow's directions and some points, if that saves work."""
        if not isinstance(flow, InSubspace):
            return cls()
        spanning = torch.cat([flow.directions, points])
        n_dimensions, n_features = spanning.shape
        if n_features < _MIN_REDUCTION * n_dimensions:
            return cls()
        return cls(torch.linalg.qr(spanning.cpu().T).Q.T.to(points.device))

    def reduce(self, points: Tensor) -> Tensor:
        """Return the coordinates of points, before the flow or after it."""
        return points if self.basis is None else points @ self.basis.T

    def expand(self, coordinates: Tensor) -> Tensor:
        """Return the points of the span that have these coordinates."""
        return coordinates if self.basis is None else coordinates @ self.basis

    def restrict(self, flow: Flow) -> Flow:
        """Return the flow as a map of the coordinates. It shares the flow's parameters."""
        if self.basis is None:
            return flow
        assert isinstance(flow, InSubspace)
        return InSubspace(self.reduce(flow.directions), flow.inner, flow.rest_scale)

    def with_threads_to_suit(self, stage: Stage, batch_size: int) -> Stage:
        """Return the stage, marked for one thread if its batches are small in these coordinates."""
        if self.basis is None:
            return stage
        return replace(stage, has_large_steps=is_large(batch_size, len(self.basis)))
