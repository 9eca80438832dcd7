"""Adam on one flat vector.

With networks this small the optimiser's overhead is felt, and ``torch.optim`` takes longer
to import than a small fit takes to run. One vector also makes snapshots trivial.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate

import torch
from torch import Tensor


class Adam:
    """Minimise losses over the trainable ones among some parameters."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = [parameter for parameter in parameters if parameter.requires_grad]
        self.cuts = list(accumulate(parameter.numel() for parameter in self.parameters))[:-1]
        self.mean = torch.zeros_like(self.snapshot())
        self.square = torch.zeros_like(self.mean)
        self.n_steps = 0

    def step(self, loss: Tensor, rate: float) -> None:
        """Take one step down the gradient of a loss."""
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        gradient = torch.cat([part.reshape(-1) for part in parts])
        self.n_steps += 1
        self.mean += 0.1 * (gradient - self.mean)
        self.square.mul_(0.999).addcmul_(gradient, gradient, value=0.001)
        spread = (self.square / (1 - 0.999**self.n_steps)).sqrt_().add_(1e-8)
        change = self.mean / spread * (rate / (1 - 0.9**self.n_steps))
        with torch.no_grad():
            for parameter, part in self._paired(change):
                parameter.sub_(part.view_as(parameter))

    def snapshot(self) -> Tensor:
        """Copy the parameters into one vector."""
        return torch.cat([parameter.detach().reshape(-1) for parameter in self.parameters])

    @torch.no_grad()
    def restore(self, snapshot: Tensor) -> None:
        """Set the parameters from a snapshot."""
        for parameter, part in self._paired(snapshot):
            parameter.copy_(part.view_as(parameter))

    def _paired(self, vector: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        return zip(self.parameters, vector.tensor_split(self.cuts), strict=True)
