"""The package's one routine for principal components."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, matmul

# Subspace iteration only saves time if there are this many features for each component.
_FEATURES_PER_COMPONENT = 4
# Spare directions that subspace iteration carries along. More converge faster, and cost more.
_N_OVERSAMPLES = 8


class PrincipalComponents(NamedTuple):
    """Orthonormal ``components`` as rows, and the variance along each, the largest first."""

    components: Array
    variances: Array


def principal_components(
    X: np.ndarray, n_components: int, *, n_iter: int | None = None
) -> PrincipalComponents:
    """Return up to ``n_components`` principal components of X, taken about the origin.

    With ``n_iter=None`` they are exact, in float64. Otherwise the products with X are in
    float32, and wide data get ``n_iter`` rounds of subspace iteration, which costs time linear in
    the size of X. One round is enough to find a good subspace to work in.

    scikit-learn's ``PCA`` does not serve here. It always centres X, whereas the star needs
    directions about the origin. It also signs each component by its largest entry, which rounding
    decides when two features are mirror images, as the two columns of a one-hot pair are.
    """
    n_samples, n_features = X.shape
    if n_iter is None:
        samples = torch.from_numpy(X).double()
        if n_features <= max(n_samples, n_components):
            variances, vectors = _leading_eigenpairs(samples.T @ samples / n_samples, n_components)
        else:
            # The Gram matrix of the samples is the smaller one, and has the same eigenvalues.
            variances, mixing = _leading_eigenpairs(samples @ samples.T / n_samples, n_components)
            vectors = torch.linalg.qr(samples.T @ mixing).Q
        return PrincipalComponents(_as_signed_rows(vectors.numpy()), variances.numpy())

    reduced = X.astype(np.float32, copy=False)
    basis = None
    if n_features > _FEATURES_PER_COMPONENT * n_components:
        basis = _leading_subspace(reduced, n_components + _N_OVERSAMPLES, n_iter)
        reduced = matmul(reduced, basis.astype(np.float32))
    scatter = torch.from_numpy(matmul(reduced.T, reduced)).double()
    sums_of_squares, vectors = _leading_eigenpairs(scatter, n_components)
    in_features = vectors.numpy() if basis is None else basis @ vectors.numpy()
    return PrincipalComponents(_as_signed_rows(in_features), sums_of_squares.numpy() / n_samples)


def _leading_eigenpairs(matrix: Tensor, n_pairs: int) -> tuple[Tensor, Tensor]:
    """Return the largest eigenvalues of a covariance matrix, and their eigenvectors as columns."""
    eigenvalues, eigenvectors = torch.linalg.eigh(matrix)
    return eigenvalues.flip(0)[:n_pairs].clamp_min(0), eigenvectors.flip(1)[:, :n_pairs]


def _leading_subspace(X: np.ndarray, n_dimensions: int, n_iter: int) -> Array:
    """Return an orthonormal basis, as columns, that nearly spans the leading components."""
    shape = (X.shape[1], n_dimensions)
    basis: np.ndarray = np.random.default_rng(0).standard_normal(shape, np.float32)
    for _ in range(n_iter):
        # A round multiplies by the covariance twice. The division keeps float32 from overflowing.
        once = matmul(X.T, matmul(X, basis.astype(np.float32)))
        twice = matmul(X.T, matmul(X, once) / len(X))
        basis = np.linalg.qr(twice.astype(np.float64)).Q
    return basis


def _as_signed_rows(vectors: Array) -> Array:
    """Turn columns into rows, each signed to agree with a fixed vector whose entries all differ."""
    reference = np.linspace(1, 2, len(vectors)) ** 0.5
    signs = np.where(reference @ vectors >= 0, 1, -1)
    return (vectors * signs).T.copy()
