"""Principal directions."""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse.linalg import svds
from torch import Tensor


def principal_directions(X: Tensor, max_rank: int) -> tuple[Tensor, Tensor]:
    """Return the leading directions of the rows about the origin, and their variances."""
    X = X.double()
    n_rows, size = X.shape
    if max_rank == 1 and min(n_rows, size) > 256 and X.any():
        # One direction of a large matrix is far cheaper by iteration.
        _, singular, found = svds(X.numpy(), 1, v0=np.linspace(1, 2, min(n_rows, size)))
        variances, vectors = torch.tensor(singular**2 / n_rows), torch.tensor(found.T.copy())
    elif size <= max(n_rows, max_rank):
        variances, vectors = torch.linalg.eigh(X.T @ X / n_rows)
        vectors = vectors.flip(1)[:, :max_rank]
    else:
        variances, mixtures = torch.linalg.eigh(X @ X.T / n_rows)
        vectors = torch.linalg.qr(X.T @ mixtures.flip(1)[:, :max_rank]).Q
    # Signs are arbitrary, and must not hang on rounding.
    signs = (torch.linspace(1, 2, size, dtype=X.dtype).sqrt() @ vectors >= 0) * 2 - 1
    return (vectors * signs).T.contiguous(), variances.flip(0)[:max_rank].clamp_min(0)
