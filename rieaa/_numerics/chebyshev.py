"""Lengths of smooth curves, from polynomials through a few of their points."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor

from rieaa._numerics.arcs import Curves
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array, as_tensor

# Each degree's points include those of the one before.
_DEGREES = 6, 12, 24
_DECAY = 4


def smooth_lengths(curves: Curves, starts: Tensor, ends: Tensor, allowed: Array) -> Array:
    """Return each curve's length to about the ``allowed`` error, or NaN if it is too rough."""
    lengths, ids = np.full(len(starts), np.nan), np.arange(len(starts))
    points = torch.stack([starts, ends], dim=1)
    for degree in _DEGREES:
        times, slopes, weights = _rule(degree)
        fresh = times[points.shape[1] :]
        found = curves(ids.repeat(len(fresh)), np.tile(fresh, len(ids)))
        points = torch.cat([points, found.view(len(ids), len(fresh), -1)], dim=1)
        offsets = points - points[:, :1]
        grams = (offsets @ offsets.transpose(1, 2)).flatten(1)
        speeds = np.sqrt(as_array(grams @ as_tensor(slopes, grams)).clip(min=0))
        full, *cut = speeds.reshape(len(ids), 3, -1).transpose(1, 0, 2) @ weights
        # The terms that are left out count for less than the last two, which fall off fast.
        doubt = np.maximum(np.abs(full - cut[0]) / _DECAY, np.abs(cut[0] - cut[1]) / _DECAY**2)
        done = doubt <= allowed[ids]
        lengths[ids[done]] = full[done]
        if done.all():
            break
        ids, points = ids[~done], points[as_tensor(np.flatnonzero(~done), points)]
    return lengths


@cache
def _rule(degree: int) -> tuple[Array, Array, Array]:
    """Return Chebyshev's times, coarse ones first, and Gauss's rule for the speeds.

    The matrix turns the points' inner products into squared speeds: of the whole polynomial, and
    of that without its last term, and without its last two.
    """
    grids = [np.arange(n + 1) * (degree // n) for n in (1, *_DEGREES) if n <= degree]
    nodes = -np.cos(np.pi * np.array(list(dict.fromkeys(np.concatenate(grids)))) / degree)
    places, weights = legendre.leggauss(degree + 2)
    terms = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    slopes = np.vstack(
        [chebyshev.chebval(places, chebyshev.chebder(terms[: degree + 1 - n])).T for n in range(3)]
    )
    return (
        (nodes + 1) / 2,
        np.einsum("qi,qj->ijq", slopes, slopes).reshape(-1, len(slopes)),
        weights,
    )
