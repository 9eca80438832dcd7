"""Normalising flows: invertible networks whose Jacobian determinant is the same at every point.

The estimator's ``flow`` may be any :class:`torch.nn.Module` of that kind. It needs ``forward`` and
``inverse`` methods on tensors of shape (n_samples, n_features). It may also have a method
``log_abs_det()`` that returns the log-determinant, which autograd computes otherwise.
"""

from rieaa.flows._base import Flow
from rieaa.flows._image import multiscale_flow
from rieaa.flows._table import mlp_flow

__all__ = ["Flow", "mlp_flow", "multiscale_flow"]
