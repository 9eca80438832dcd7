"""Starting weights for the projection, none of which depends on the batch."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, in_batches
from rieaa.ram._descent import in_same_basin

if TYPE_CHECKING:
    from rieaa.ram._objective import Objective

# More landmarks find more basins, but each is decoded once and compared with every sample. These
# bound their number, and the number of values that they hold.
_MAX_LANDMARKS = 2048
_MAX_LANDMARK_VALUES = 2**16
# Few archetypes need few landmarks: at most this to the power of their number.
_LANDMARKS_PER_AXIS = 8
# A landmark's random weights are raised to one of these powers. They then span orders of magnitude,
# as the weights along the arms of a thin star do.
_SHARPENING_POWERS = [1.0, 2.0, 4.0, 8.0]
# Latent coordinates are clipped to this, so that their squares stay finite.
_MAX_LATENT_VALUE = 1e30


class Starts:
    """Chooses two starts for each sample, from a few cheap guesses.

    Three guesses are the weights of the nearest linear mixture: among the samples as they are,
    after the flow A, and after the whole diffeomorphism φ, which adds the radial maps to A. The
    fourth is the weights of the nearest *landmark*. Landmarks are fixed points of the hull. They
    find the right basin where the hull folds, as it does in few dimensions.
    """

    def __init__(self, objective: Objective) -> None:
        hull = objective.hull
        self._hull = hull
        self._objective = objective.faster_objective or objective
        self._centre = hull.archetypes.mean(dim=0)
        self._landmark_weights = _landmark_weights(*hull.archetypes.shape)
        self._centred_landmarks = hull.decode(self._landmark_weights) - self._centre

        # The radial maps lengthen each archetype by a factor of its own, which weights must undo.
        length_before = as_array(hull.latent.norm(dim=1))
        length_after = as_array(hull.vertices.norm(dim=1))
        self._inverse_stretch = np.divide(
            length_before, length_after, out=np.ones(len(length_before)), where=length_after > 0
        )

    def best_two(self, X: Tensor, observed: Tensor) -> tuple[Array, Array]:
        """Return each sample's best guess and its second best.

        The guesses are made from X, which is complete. They are ranked by their error on
        ``observed``, which has NaN where a value is missing.
        """
        guesses = self._linear_guesses(X)
        errors = [self._objective.errors(observed, guess) for guess in guesses]

        nearest = in_batches(self._nearest_landmark, X)
        landmarks = self._centre + self._centred_landmarks.index_select(0, nearest)
        guesses.append(self._landmark_weights[nearest.cpu().numpy()])
        errors.append(as_array(self._objective.feature_errors(observed, landmarks)))

        ranking = np.argsort(errors, axis=0, kind="stable")
        best, second_best = np.stack(guesses)[ranking[:2], np.arange(len(X))]
        return best, second_best

    def _linear_guesses(self, X: Tensor) -> list[Array]:
        """Return the weights of the nearest linear mixture, measured in each of three spaces."""
        hull = self._hull
        # A sample far outside the data can overflow the flow. Its other guesses still stand.
        latent = in_batches(hull.flow, X).nan_to_num(0.0)
        latent = latent.clamp(-_MAX_LATENT_VALUE, _MAX_LATENT_VALUE)
        relaxed = convex_weights(as_array(hull.radial(latent)), as_array(hull.vertices))
        before_flow = self._unstretched_weights(X, hull.archetypes)
        if not hull.radial.is_identity:
            return [relaxed, before_flow, self._unstretched_weights(latent, hull.latent)]
        # Without radial maps φ is A, which leaves two guesses. Where they agree, both are made the
        # same. If they rank first, the solver then sees no reason for a second descent.
        agree = in_same_basin(relaxed, before_flow)
        return [relaxed, np.where(agree[:, None], relaxed, before_flow)]

    def _unstretched_weights(self, points: Tensor, archetypes: Tensor) -> Array:
        weights = convex_weights(as_array(points), as_array(archetypes))
        return normalise(weights * self._inverse_stretch)

    def _nearest_landmark(self, X: Tensor) -> Tensor:
        landmarks = self._centred_landmarks
        # This is the squared distance, less the sample's own squared norm.
        distances = torch.addmm(
            landmarks.square().sum(dim=1), X - self._centre, landmarks.T, alpha=-2
        )
        return distances.min(dim=1).indices


def _landmark_weights(n_archetypes: int, n_features: int) -> Array:
    """Return the weights of the hull's centre, its vertices, and a fixed scatter of points."""
    n_scattered = min(
        _MAX_LANDMARKS, _MAX_LANDMARK_VALUES // n_features, _LANDMARKS_PER_AXIS**n_archetypes
    )
    rng = np.random.RandomState(0)
    powers = rng.choice(_SHARPENING_POWERS, size=(n_scattered, 1))
    scattered = rng.exponential(size=(n_scattered, n_archetypes)) ** powers
    # Half of the points lie on edges, a quarter on triangles, and a quarter anywhere.
    n_nonzero = rng.choice([2, 2, 3, n_archetypes], size=(n_scattered, 1))
    random_ranks = rng.random_sample(scattered.shape).argsort(axis=1)
    scattered *= random_ranks < n_nonzero
    return normalise(np.vstack([np.ones(n_archetypes), np.eye(n_archetypes), scattered]))
