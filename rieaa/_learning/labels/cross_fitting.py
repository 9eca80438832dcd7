"""What ``fit_transform`` needs to treat the training samples as new ones.

A sample's label reaches its weights in two ways. The class head has learned it, and the archetypes
of its class may be mixed from it. A later step of a Pipeline would learn to trust both. So, as in
scikit-learn's ``TargetEncoder``, each training sample is scored by the parts of the head that never
saw its label. It is then projected on archetypes that are mixed without it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from rieaa._fitted.class_head import ClassHead
from rieaa._fitted.model import Model
from rieaa._inputs.samples import Samples
from rieaa._learning.archetypes import Archetypes
from rieaa._numerics.arrays import Array, Indices, normalise
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa.flows._base import Chain

# If every sample's own class has this out-of-fold probability, the features already tell all the
# labels, and ``fit_transform`` equals ``transform``. scikit-learn's checks ask for that.
_PLAIN_PROBABILITY = 0.8
# The archetypes' sources are left out in this many folds. Fewer would move the archetypes further.
_N_FOLDS = 10
# An archetype may have no source left. So each takes this much of every source of its class.
_SPARE_COEFFICIENT = 1e-9


class CrossFit(NamedTuple):
    """How the model differs for each training sample.

    Attributes
    ----------
    score_shifts : ndarray of shape (n_samples, n_classes)
        What makes each sample's class scores out of fold.
    folds : ndarray of shape (n_samples,)
        Each sample's index into ``archetypes``. It is 0 if no archetype is mixed from the sample.
    archetypes : list of tensors of shape (n_archetypes, n_features)
        The model's own archetypes, and then those that are mixed without each fold's samples.
    """

    score_shifts: Array
    folds: Indices
    archetypes: list[Tensor]


class OutOfFoldScores(NamedTuple):
    """Some samples' class scores, from the parts of the class head that never saw their labels."""

    indices: Indices
    scores: Array

    def separate_the_classes(self, samples: Samples) -> bool:
        """Tell whether the classes lie so far apart that no label is left to leak."""
        own_classes = np.arange(len(self.indices)), samples.classes[self.indices]
        return bool((softmax(self.scores, axis=1)[own_classes] >= _PLAIN_PROBABILITY).all())


@torch.no_grad()
def cross_fit(
    model: Model, archetypes: Archetypes, samples: Samples, out_of_fold: OutOfFoldScores
) -> CrossFit:
    """Return each training sample's score shifts, and the archetypes that are mixed without it."""
    samples = replace(samples, dtype=torch.float64)
    shifts = _score_shifts(model.head_on(samples.device), samples, out_of_fold)
    return CrossFit(shifts, *_folds_of_sources(model, archetypes, samples))


def _score_shifts(head: ClassHead, samples: Samples, out_of_fold: OutOfFoldScores) -> Array:
    """Return what leads from each sample's class scores to its out-of-fold ones.

    The shift is 0 for a sample that the head was not trained on, and for the only one of a class.
    """
    batches = samples.batches(out_of_fold.indices)
    in_sample = np.vstack([as_array(head.class_scores(samples.take(batch))) for batch in batches])
    shifts = np.zeros((len(samples), samples.n_classes))
    shifts[out_of_fold.indices] = out_of_fold.scores - in_sample
    return shifts


def _folds_of_sources(
    model: Model, archetypes: Archetypes, samples: Samples
) -> tuple[Indices, list[Tensor]]:
    """Deal the sources of the model's archetypes into folds, and mix those again without each."""
    sources = archetypes.source_indices
    folds = np.zeros(len(samples), dtype=np.intp)
    distinct, positions = np.unique(sources, return_index=True)
    folds[distinct] = 1 + positions % _N_FOLDS

    flow = model.chart_on(samples.device).flow if archetypes.in_latent_space else Chain([])
    encoded = in_batches(flow, archetypes.sources(samples))
    is_of_class = archetypes.classes[:, None] == samples.classes[sources]
    coefficients = archetypes.mixing_matrix + _SPARE_COEFFICIENT * is_of_class

    by_fold = [model.archetypes]
    for fold in range(1, 1 + _N_FOLDS):
        kept = coefficients * (folds[sources] != fold)
        # A class whose sources are all in this fold must keep them.
        kept = np.where(kept.any(axis=1, keepdims=True), kept, coefficients)
        mixed = as_tensor(normalise(kept), encoded) @ encoded
        by_fold.append(in_batches(flow.inverse, mixed).to(model.archetypes))
    return folds, by_fold
