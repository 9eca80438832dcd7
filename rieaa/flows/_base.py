"""The flow interface, composition, and the affine layers."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn


class Flow(nn.Module):
    """Base class of invertible maps with a constant Jacobian determinant."""

    def inverse(self, z: Tensor) -> Tensor:
        """Undo ``forward``.

        Parameters
        ----------
        z : Tensor of shape (n, d)
            Latent rows.

        Returns
        -------
        Tensor of shape (n, d)
            Rows of data.
        """
        raise NotImplementedError

    def log_abs_det(self) -> Tensor | float:
        """Return log|det| of the Jacobian; the default suits maps that keep volume.

        Returns
        -------
        Tensor or float
            The same number at every point.
        """
        return 0.0

    def settled(self) -> Flow:
        """Return the same map in its fastest form, for use once training is over.

        Returns
        -------
        Flow
            A flow that computes the same.
        """
        return self


class Chain(Flow):
    """Flows applied one after another. An empty chain is the identity."""

    def __init__(self, layers: Sequence[Flow] = ()) -> None:
        super().__init__()
        self.layers: Any = nn.ModuleList(layers)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = layer(x)
        return x

    def inverse(self, z: Tensor) -> Tensor:
        for layer in reversed(self.layers):
            z = layer.inverse(z)
        return z

    def log_abs_det(self) -> Tensor | float:
        return sum((layer.log_abs_det() for layer in self.layers), 0.0)

    def settled(self) -> Flow:
        return Chain([layer.settled() for layer in self.layers])


class InFloat32(Flow):
    """Run a flow in float32, whatever precision surrounds it."""

    def __init__(self, inner: Flow) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x.float()).to(x.dtype)

    def inverse(self, z: Tensor) -> Tensor:
        return self.inner.inverse(z.float()).to(z.dtype)

    def log_abs_det(self) -> Tensor | float:
        return self.inner.log_abs_det()


class Standardise(Flow):
    """Subtract a centre and divide by one number, which keeps angles."""

    centre: Tensor

    def __init__(self, centre: Tensor, scale: float) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.scale = scale

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.scale

    def inverse(self, z: Tensor) -> Tensor:
        return z * self.scale + self.centre

    def log_abs_det(self) -> float:
        return -len(self.centre) * math.log(self.scale)


class Affine(Flow):
    """A fixed affine map of the last axis, repeated at ``n_sites`` pixels."""

    matrix: Tensor
    shift: Tensor
    inverse_matrix: Tensor

    def __init__(self, matrix: Tensor, shift: Tensor, n_sites: int) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)
        self.register_buffer("shift", shift)
        self.register_buffer("inverse_matrix", torch.linalg.inv(matrix.double()).to(matrix))
        self.n_sites = n_sites

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrix + self.shift

    def inverse(self, z: Tensor) -> Tensor:
        return (z - self.shift) @ self.inverse_matrix

    def log_abs_det(self) -> Tensor:
        return self.n_sites * torch.linalg.slogdet(self.matrix.double())[1]


class LearnedAffine(Flow):
    """ActNorm and an invertible 1×1 convolution, applied as one matrix.

    The matrix is a positive diagonal times two unit triangles, with permuted columns, so
    it cannot become singular.
    """

    order: Tensor

    def __init__(self, order: Tensor, n_sites: int = 1, start: Any = None) -> None:
        super().__init__()
        size = len(order)
        self.register_buffer("order", order)
        if start is None:
            start = zeros(size), zeros(size), zeros(size, size)
        self.log_scale, self.shift, self.triangles = map(nn.Parameter, start)
        self.n_sites = n_sites

    @property
    def start(self) -> tuple[Tensor, ...]:
        """The values from which a copy of this layer would start."""
        return self.log_scale, self.shift, self.triangles

    def matrix(self) -> Tensor:
        identity, triangles = torch.diag(torch.ones_like(self.shift)), self._damped()
        mixing = (identity + triangles.tril(-1)) @ (identity + triangles.triu(1))
        return (self.log_scale.exp()[:, None] * mixing).index_select(1, self.order)

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrix() + self.shift

    def inverse(self, z: Tensor) -> Tensor:
        matrix, triangles = torch.diag(self.log_scale.neg().exp()), self._damped()
        for upper in (False, True):
            matrix = torch.linalg.solve_triangular(
                triangles, matrix, upper=upper, unitriangular=True
            )
        return (z - self.shift) @ matrix.index_select(0, self.order)

    def log_abs_det(self) -> Tensor:
        return self.n_sites * self.log_scale.double().sum()

    def settled(self) -> Flow:
        return Affine(self.matrix(), self.shift.data, self.n_sites)

    def _damped(self) -> Tensor:
        """Slow down rows of many entries, which would learn faster than the scales do."""
        size = len(self.order)
        return self.triangles if size <= 16 else self.triangles * (4 / math.sqrt(size))


class Foreign(Flow):
    """A user's module, with a log-determinant by autograd if it declares none."""

    probe: Tensor

    def __init__(self, module: nn.Module, probe: Tensor) -> None:
        super().__init__()
        self.module: Any = module
        self.register_buffer("probe", probe)

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x)

    def inverse(self, z: Tensor) -> Tensor:
        return self.module.inverse(z)

    def log_abs_det(self) -> Tensor | float:
        declared = getattr(type(self.module), "log_abs_det", Flow.log_abs_det)
        if declared is not Flow.log_abs_det:
            return self.module.log_abs_det()
        return autograd_log_abs_det(self.module, self.probe)


def autograd_log_abs_det(module: nn.Module, point: Tensor) -> Tensor:
    """Return log|det| of the Jacobian at one point, differentiably in the parameters."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        copies = point.detach().repeat(len(point), 1).requires_grad_()
        diagonal = module(copies).diagonal().sum()
        (jacobian,) = torch.autograd.grad(diagonal, copies, create_graph=keep_graph)
    return torch.linalg.slogdet(jacobian)[1]


def precision(module: nn.Module) -> torch.dtype:
    """Return the coarsest floating-point type that a module holds."""
    tensors = [*module.parameters(), *module.buffers()]
    coarse = any(tensor.dtype == torch.float32 for tensor in tensors)
    return torch.float32 if coarse else torch.float64


@torch.no_grad()
def frozen(flow: Flow, dtype: torch.dtype) -> Flow:
    """Copy a flow for inference on float64 rows, computing in ``dtype``."""
    settled = copy.deepcopy(flow).to(dtype).settled().requires_grad_(False)
    return InFloat32(settled) if dtype == torch.float32 else settled


def parameters(tensors: Sequence[Tensor]) -> Any:
    """Register tensors as a list of parameters."""
    return nn.ParameterList([nn.Parameter(tensor) for tensor in tensors])


def layers_of(network: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """Pair a network's weights and biases. The public ways cost more than a small layer does."""
    weights, biases = network.weights._parameters, network.biases._parameters
    return zip(weights.values(), biases.values(), strict=True)


def random_weights(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Draw a weight of shape (outputs, inputs, ...) that roughly keeps variance."""
    draws = torch.randn(shape, generator=generator, dtype=torch.float32)
    return draws / math.sqrt(math.prod(shape[1:]))


def zeros(*shape: int) -> Tensor:
    """Return float32 zeros, whatever the default dtype is."""
    return torch.zeros(shape, dtype=torch.float32)


def is_trainable(module: nn.Module) -> bool:
    """Tell whether a module has any parameter to learn."""
    return any(parameter.requires_grad for parameter in module.parameters())
