"""Starting weights for the projection, none of which depends on the batch."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, in_batches
from rieaa.ram._hull import Hull
from rieaa.ram._newton import share_basin

_MAX_LANDMARKS = 2048
_LANDMARK_VALUES = 2**16


class Starts:
    """Choose two starts for each row, from cheap guesses."""

    def __init__(self, hull: Hull) -> None:
        self.hull = hull
        self.centre = hull.archetypes.mean(dim=0)
        self.landmark_weights = _landmark_weights(*hull.archetypes.shape)
        self.landmarks = hull.decode(self.landmark_weights) - self.centre
        # The radial maps lengthen each archetype by its own factor, which weights must undo.
        lengths = as_array(hull.latent.norm(dim=1)), as_array(hull.corners.norm(dim=1))
        self.shrinkage = np.divide(*lengths, out=np.ones(len(lengths[0])), where=lengths[1] > 0)

    def __call__(self, X: Tensor, observed: Tensor) -> tuple[Array, Array]:
        """Return each row's best and second-best guess.

        Guesses are made from X, and judged by ``observed``, which has NaN in the missing values.
        """
        hull = self.hull.quick()
        # A row far outside the data can overflow the flow; its other guesses still stand.
        latent = in_batches(hull.flow, X).nan_to_num(0.0).clamp(-1e30, 1e30)
        guesses = [convex_weights(as_array(hull.radial(latent)), as_array(hull.corners))]
        guesses.append(self._linear_guess(X, hull.archetypes))
        if hull.radial.is_identity:
            # Guesses that agree count as one.
            guesses[1] = np.where(share_basin(*guesses)[:, None], *guesses)
        else:
            guesses.append(self._linear_guess(latent, hull.latent))
        errors = [hull.errors(observed, guess) for guess in guesses]
        nearest = in_batches(self._nearest_landmark, X)
        guesses.append(self.landmark_weights[nearest.cpu().numpy()])
        landmarks = self.centre + self.landmarks.index_select(0, nearest)
        errors.append(as_array(hull.column_errors(observed, landmarks)))
        ranking = np.argsort(errors, axis=0, kind="stable")
        first, second = np.stack(guesses)[ranking[:2], np.arange(len(X))]
        return first, second

    def _linear_guess(self, points: Tensor, vertices: Tensor) -> Array:
        return normalise(convex_weights(as_array(points), as_array(vertices)) * self.shrinkage)

    def _nearest_landmark(self, X: Tensor) -> Tensor:
        sizes = self.landmarks.square().sum(dim=1)
        distances = torch.addmm(sizes, X - self.centre, self.landmarks.T, alpha=-2)
        return distances.min(dim=1).indices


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
