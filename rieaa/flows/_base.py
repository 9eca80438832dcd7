"""The interface of a normalising flow, composition, the affine layers, and helpers for layers.

Pickles name these classes by module, and hold their attributes by name.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rieaa._private_apis import entries_of

# Beyond this many channels, ``LearnedAffine`` damps the entries off its diagonal.
_MAX_UNDAMPED_CHANNELS = 16


class Flow(nn.Module):
    """Base class of normalising flows: invertible maps with a constant Jacobian determinant.

    A subclass defines ``forward``, which maps samples to latent space, and ``inverse``. If it
    changes volumes, it must also define ``log_abs_det``.

    See Also
    --------
    mlp_flow : The built-in flow for tables.
    multiscale_flow : The paper's flow for images.
    """

    def inverse(self, z: Tensor) -> Tensor:
        """Undo ``forward``.

        Parameters
        ----------
        z : Tensor of shape (n_samples, n_features)
            Samples in latent space.

        Returns
        -------
        Tensor of shape (n_samples, n_features)
            Samples in the space of the data.
        """
        raise NotImplementedError

    def log_abs_det(self) -> Tensor | float:
        """Return log|det| of the Jacobian. The default, 0, suits maps that preserve volume.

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
            A flow that computes the same map.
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
    """Run a flow in float32, and return its results in the dtype of the input."""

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
    """Subtract a centre and divide all features by one scale, which preserves angles."""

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
    """The fixed map ``x @ matrix + shift`` of the last axis.

    ``n_sites`` is the number of pixels at which it is applied, or 1 for a table.
    """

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
        return self.n_sites * torch.linalg.slogdet(self.matrix.double()).logabsdet


class LearnedAffine(Flow):
    """ActNorm and an invertible 1×1 convolution (Kingma and Dhariwal 2018), as one matrix.

    The matrix is D L U with permuted columns, so it cannot become singular. D is the diagonal
    matrix of ``exp(log_scale)``. L and U are the lower and the upper triangle of ``triangles``,
    with ones on the diagonal.

    Parameters
    ----------
    order : Tensor of shape (n_channels,)
        The permutation of the columns.
    n_sites : int, default=1
        The number of pixels at which the map is applied.
    start : tuple of three Tensors, default=None
        The initial ``log_scale``, ``shift`` and ``triangles``. By default they are zero, so that
        the layer starts as the permutation.
    """

    order: Tensor

    def __init__(
        self, order: Tensor, n_sites: int = 1, start: Sequence[Tensor] | None = None
    ) -> None:
        super().__init__()
        n_channels = len(order)
        self.register_buffer("order", order)
        if start is None:
            start = (zeros(n_channels), zeros(n_channels), zeros(n_channels, n_channels))
        log_scale, shift, triangles = start
        self.log_scale = nn.Parameter(log_scale)
        self.shift = nn.Parameter(shift)
        self.triangles = nn.Parameter(triangles)
        self.n_sites = n_sites

    @property
    def start(self) -> tuple[Tensor, ...]:
        """The current parameters, in the form that the constructor takes and a file stores."""
        return self.log_scale, self.shift, self.triangles

    def matrix(self) -> Tensor:
        """Return the matrix by which ``forward`` multiplies."""
        identity = torch.diag(torch.ones_like(self.shift))
        triangles = self._damped_triangles()
        lower = identity + triangles.tril(-1)
        upper = identity + triangles.triu(1)
        mixing = lower @ upper
        return (self.log_scale.exp()[:, None] * mixing).index_select(1, self.order)

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrix() + self.shift

    def inverse(self, z: Tensor) -> Tensor:
        # The inverse of D L U is U⁻¹ L⁻¹ D⁻¹.
        inverse = torch.diag(self.log_scale.neg().exp())
        triangles = self._damped_triangles()
        inverse = torch.linalg.solve_triangular(triangles, inverse, upper=False, unitriangular=True)
        inverse = torch.linalg.solve_triangular(triangles, inverse, upper=True, unitriangular=True)
        return (z - self.shift) @ inverse.index_select(0, self.order)

    def log_abs_det(self) -> Tensor:
        return self.n_sites * self.log_scale.double().sum()

    def settled(self) -> Flow:
        return Affine(self.matrix(), self.shift.data, self.n_sites)

    def _damped_triangles(self) -> Tensor:
        """Scale down large triangles, whose many entries would learn faster than the scales do."""
        n_channels = len(self.order)
        if n_channels <= _MAX_UNDAMPED_CHANNELS:
            return self.triangles
        return self.triangles * (math.sqrt(_MAX_UNDAMPED_CHANNELS) / math.sqrt(n_channels))


class Foreign(Flow):
    """A user's module, as a ``Flow``.

    If the module declares no log-determinant, autograd computes it at the point ``probe``.
    """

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
        # A subclass of Flow that only inherits the default has declared nothing.
        declared = getattr(type(self.module), "log_abs_det", Flow.log_abs_det)
        if declared is not Flow.log_abs_det:
            return self.module.log_abs_det()
        return autograd_log_abs_det(self.module, self.probe)


def autograd_log_abs_det(module: nn.Module, point: Tensor) -> Tensor:
    """Return log|det| of the Jacobian at one point, differentiably in the parameters."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Output i is taken from copy i of the point, so one backward pass gives the Jacobian.
        copies = point.detach().repeat(len(point), 1).requires_grad_()
        diagonal = module(copies).diagonal().sum()
        (jacobian,) = torch.autograd.grad(diagonal, copies, create_graph=keep_graph)
    return torch.linalg.slogdet(jacobian).logabsdet


def precision(module: nn.Module) -> torch.dtype:
    """Return float32 if any tensor of a module has that dtype, and float64 otherwise."""
    tensors = [*module.parameters(), *module.buffers()]
    if any(tensor.dtype == torch.float32 for tensor in tensors):
        return torch.float32
    return torch.float64


@torch.no_grad()
def frozen(flow: Flow, dtype: torch.dtype) -> Flow:
    """Return a copy of a flow for inference, which takes float64 and computes in ``dtype``."""
    settled = copy.deepcopy(flow).to(dtype).settled().requires_grad_(False)
    return InFloat32(settled) if dtype == torch.float32 else settled


def parameters(tensors: Sequence[Tensor]) -> nn.ParameterList:
    """Wrap tensors as a list of trainable parameters."""
    return nn.ParameterList([nn.Parameter(tensor) for tensor in tensors])


def layers_of(network: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """Pair the entries of a network's two parameter lists, ``weights`` and ``biases``."""
    weights = entries_of(network.weights)
    biases = entries_of(network.biases)
    return zip(weights, biases, strict=True)


def random_weights(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Draw a weight of shape (n_outputs, n_inputs, ...) that roughly preserves variance."""
    fan_in = math.prod(shape[1:])
    return torch.randn(shape, generator=generator, dtype=torch.float32) / math.sqrt(fan_in)


def zeros(*shape: int) -> Tensor:
    """Return float32 zeros, whatever the default dtype is."""
    return torch.zeros(shape, dtype=torch.float32)


def is_trainable(module: nn.Module) -> bool:
    """Tell whether a module has any parameter to learn."""
    return any(parameter.requires_grad for parameter in module.parameters())
