"""The package's one routine for principal components, and how many of them to trust."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, Mask

# Subspace iteration only saves time if there are this many features for each component.
_FEATURES_PER_COMPONENT = 4
# Spare directions that subspace iteration carries along. More converge faster, and cost more.
_N_OVERSAMPLES = 8
# One sample in this many is held out, to count the reliable components.
_N_FOLDS = 5
# Further folds are taken until this many samples have been held out.
_MIN_HELD_OUT = 100
# This share of the mean variance is added to every variance there, so that none is zero.
_VARIANCE_FLOOR = 1e-4
# Log-likelihoods this close are a tie. The last component never changes the likelihood, so without
# this, rounding would decide whether it is kept.
_TIE = 1e-3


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
        reduced = reduced @ basis.astype(np.float32)
    scatter = torch.from_numpy(reduced.T @ reduced).double()
    sums_of_squares, vectors = _leading_eigenpairs(scatter, n_components)
    in_features = vectors.numpy() if basis is None else basis @ vectors.numpy()
    return PrincipalComponents(_as_signed_rows(in_features), sums_of_squares.numpy() / n_samples)


def n_reliable_components(X: np.ndarray, max_components: int, tolerance: float = _TIE) -> int:
    """Return how many principal components of distinct samples describe other samples too.

    With few samples, the later components only memorise them. So a Gaussian with that many free
    directions and one variance for the rest is tested on held-out samples. The result is the
    largest number whose mean log-likelihood is within ``tolerance`` of the best.
    """
    if len(X) < _N_FOLDS:
        return max_components
    folds = np.arange(len(X)) % _N_FOLDS
    n_folds = min(math.ceil(_N_FOLDS * _MIN_HELD_OUT / len(X)), _N_FOLDS)
    by_fold = [_held_out_losses(X, folds == fold, max_components) for fold in range(n_folds)]
    # A fold of few samples may have one component fewer than the others.
    losses = np.array([np.mean(of_number) for of_number in zip(*by_fold, strict=False)])
    return int(np.flatnonzero(losses <= losses.min() + tolerance)[-1])


def _held_out_losses(X: np.ndarray, is_held_out: Mask, max_components: int) -> Array:
    """Return the mean negative log-likelihood for each number of components, from 0."""
    train = X[~is_held_out]
    mean = train.mean(axis=0)
    train -= mean
    held_out = X[is_held_out] - mean
    components, _ = principal_components(train, max_components, n_iter=1)
    along, across = _variances(train, components)
    floor = _VARIANCE_FLOOR * (across[0] or 1.0)
    held_out_along, held_out_across = _variances(held_out, components)

    def losses(variances: Array, held_out_variances: Array) -> Array:
        return (np.log(variances + floor) + held_out_variances / (variances + floor)) / 2

    n_across = X.shape[1] - np.arange(len(across))
    totals = np.r_[0, losses(along, held_out_along).cumsum()]
    return totals + n_across * losses(across, held_out_across)


def _variances(X: np.ndarray, components: Array) -> tuple[Array, Array]:
    """Return the mean square along each component, and per direction beyond the first few."""
    along = np.square(X @ components.T.astype(X.dtype)).mean(axis=0, dtype=np.float64)
    total = np.einsum("nd,nd->", X, X, dtype=np.float64) / len(X)
    n_across = X.shape[1] - np.arange(len(components) + 1)
    across = (total - np.r_[0, along.cumsum()]).clip(min=0) / np.maximum(n_across, 1)
    return along, across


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
        once = X.T @ (X @ basis.astype(np.float32))
        twice = X.T @ ((X @ once) / len(X))
        basis = np.linalg.qr(twice.astype(np.float64)).Q
    return basis


def _as_signed_rows(vectors: Array) -> Array:
    """Turn columns into rows, each signed to agree with a fixed vector whose entries all differ."""
    reference = np.linspace(1, 2, len(vectors)) ** 0.5
    signs = np.where(reference @ vectors >= 0, 1, -1)
    return (vectors * signs).T.copy()
