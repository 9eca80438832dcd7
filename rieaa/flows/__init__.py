"""Normalising flows whose Jacobian determinant is the same at every point.

A flow is any :class:`torch.nn.Module` with ``forward`` and ``inverse`` methods on
tensors of shape (n_samples, n_features). It may offer ``log_abs_det()``, the constant
log-determinant. Without that method, autograd supplies it.
"""

from rieaa.flows._base import Flow
from rieaa.flows._image import multiscale_flow
from rieaa.flows._table import mlp_flow

__all__ = ["Flow", "mlp_flow", "multiscale_flow"]
