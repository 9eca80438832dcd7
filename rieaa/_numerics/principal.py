"""Principal directions."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array


def principal_directions(X: Tensor, max_rank: int) -> tuple[Tensor, Tensor]:
    """Return the leading directions of the rows about the origin, and their variances."""
    X = X.double()
    n_rows, size = X.shape
    if size <= max(n_rows, max_rank):
        variances, vectors = torch.linalg.eigh(X.T @ X / n_rows)
        vectors = vectors.flip(1)[:, :max_rank]
    else:
        variances, mixtures = torch.linalg.eigh(X @ X.T / n_rows)
        vectors = torch.linalg.qr(X.T @ mixtures.flip(1)[:, :max_rank]).Q
    directions = torch.from_numpy(_signed(vectors.numpy()).T.copy())
    return directions, variances.flip(0)[:max_rank].clamp_min(0)


def leading_subspace(X: np.ndarray, max_rank: int) -> Array:
    """Return orthonormal rows near the leading directions, at a cost linear in X's size."""
    X = X.astype(np.float32, copy=False)
    if X.shape[1] <= 4 * max_rank:
        frame, covariance = np.eye(X.shape[1]), X.T @ X
    else:
        probes = np.random.default_rng(0).standard_normal((X.shape[1], max_rank + 8), np.float32)
        frame = np.linalg.qr((X.T @ (X @ (X.T @ (X @ probes)) / len(X))).astype(np.float64)).Q
        reduced = X @ frame.astype(np.float32)
        covariance = reduced.T @ reduced
    vectors = frame @ np.linalg.eigh(covariance.astype(np.float64))[1][:, ::-1][:, :max_rank]
    return _signed(vectors).T.copy()


def _signed(vectors: Array) -> Array:
    """Fix the columns' signs, which are arbitrary and must not hang on rounding."""
    return vectors * np.where(np.linspace(1, 2, len(vectors)) ** 0.5 @ vectors >= 0, 1, -1)
