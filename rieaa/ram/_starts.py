"""Starting weights for the projection, none of which depends on the batch."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.lazy import lazy
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa.ram._hull import Hull
from rieaa.ram._newton import SecondStarts, quasi_newton, share_basin

_MAX_LANDMARKS = 2048
_LANDMARK_VALUES = 2**16


def linear_weights(points: Tensor, vertices: Tensor) -> Array:
    """Solve the classical problem, after reducing it to the vertices' affine span."""
    centre = vertices.mean(dim=0)
    basis = torch.linalg.qr((vertices - centre).T).Q
    return convex_weights(
        as_array((points - centre) @ basis), as_array((vertices - centre) @ basis)
    )


class Starts:
    """Choose two starts for each row, from cheap guesses."""

    def __init__(self, hull: Hull) -> None:
        self.hull = hull
        self.centre = hull.archetypes.mean(dim=0)
        self.landmark_weights = _landmark_weights(*hull.archetypes.shape)
        # The radial maps lengthen each archetype by its own factor, which weights must undo.
        lengths = as_array(hull.latent.norm(dim=1)), as_array(hull.corners.norm(dim=1))
        self.shrinkage = np.divide(*lengths, out=np.ones(len(lengths[0])), where=lengths[1] > 0)

    def __call__(self, X: Tensor, observed: Tensor) -> tuple[Array, SecondStarts]:
        """Return each row's start, and a function that gives second starts for some rows.

        Guesses are made from X, and judged by ``observed``, which has NaN in the missing values.
        """
        hull = self.hull
        if not (hull.coarse and hull.large):
            return self._best_guesses(X, observed)

        def second_starts(rows: np.ndarray, first_errors: Array) -> Array:
            chosen = as_tensor(rows, X)
            return self._best_guesses(X[chosen], observed[chosen])[0]

        # In a large hull all guesses are poor, and a float32 flow makes them dear to judge.
        tangent, view = self._linearised
        first = quasi_newton(tangent, view(X), self._in_data_space(X), None, 3, 1e-3).weights
        return first, second_starts

    @lazy
    def landmarks(self) -> Tensor:
        """The fixed points of the hull, about its archetypes' mean."""
        return self.hull.decode(self.landmark_weights) - self.centre

    @lazy
    def _linearised(self) -> tuple[Hull, Callable[[Tensor], Tensor]]:
        return self.hull.linearised()

    def _in_data_space(self, X: Tensor) -> Array:
        return normalise(linear_weights(X, self.hull.archetypes) * self.shrinkage)

    def _best_guesses(self, X: Tensor, observed: Tensor) -> tuple[Array, SecondStarts]:
        hull = self.hull.quick()
        encode = hull.flow if hull.decoder is None else hull.decoder.encode
        latent = in_batches(encode, X, hull.batch_size)
        # A row far outside the data can overflow the flow; its other guesses still stand.
        latent = latent.nan_to_num(0.0).clamp(-1e30, 1e30)
        guesses = [linear_weights(hull.radial(latent), hull.corners), self._in_data_space(X)]
        if not hull.radial.is_identity:
            guesses.append(normalise(linear_weights(latent, hull.latent) * self.shrinkage))
        # Guesses that agree need not be judged: the descent will tell the first one's error.
        agree = share_basin(*guesses[:2]) & hull.radial.is_identity
        errors = np.full((len(guesses) + 1, len(X)), np.inf)
        errors[0] = -np.inf
        if len(rest := np.flatnonzero(~agree)):
            errors[:-1, rest] = [
                hull.errors(observed[as_tensor(rest, X)], g[rest]) for g in guesses
            ]
        nearest = in_batches(self._nearest_landmark, X)
        guesses.append(self.landmark_weights[nearest.cpu().numpy()])
        landmarks = self.centre + self.landmarks.index_select(0, nearest)
        errors[-1] = as_array(hull.half_squared_misses(observed, landmarks))
        first, second = np.stack(guesses)[errors.argsort(0, kind="stable")[:2], np.arange(len(X))]

        def second_starts(rows: np.ndarray, first_errors: Array) -> Array:
            needless = agree[rows] & (first_errors < errors[-1, rows])
            return np.where(needless[:, None], first[rows], second[rows])

        return first, second_starts

    def _nearest_landmark(self, X: Tensor) -> Tensor:
        sizes = self.landmarks.square().sum(dim=1)
        distances = torch.addmm(sizes, X - self.centre, self.landmarks.T, alpha=-2)
        # NumPy's is five times as fast.
        return (
            as_tensor(distances.numpy().argmin(axis=1), X) if X.is_cpu else distances.argmin(dim=1)
        )


def _landmark_weights(n_archetypes: int, n_features: int) -> Array:
    """Fix points of the hull: its centre, corners, and a scatter over edges and faces.

    The nearest one finds the right basin where the hull folds, as it does in few dimensions.
    """
    count = min(_MAX_LANDMARKS, _LANDMARK_VALUES // n_features, 8**n_archetypes)
    random = np.random.RandomState(0)
    # Weights spread over orders of magnitude, as they are along the arms of a thin star.
    sharpness = random.choice([1.0, 2.0, 4.0, 8.0], size=(count, 1))
    scatter = random.exponential(size=(count, n_archetypes)) ** sharpness
    n_kept = random.choice([2, 2, 3, n_archetypes], size=(count, 1))
    scatter *= random.random_sample(scatter.shape).argsort(axis=1) < n_kept
    return normalise(np.vstack([np.ones(n_archetypes), np.eye(n_archetypes), scatter]))
