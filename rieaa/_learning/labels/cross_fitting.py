"""Out-of-fold class scores for the training samples, which ``fit_transform`` gives its weights.

The class head classifies its own training samples far better than new ones. A later step of a
Pipeline would learn to trust it that much. So, as in scikit-learn's ``TargetEncoder``, each
training sample is scored by the parts of the head that never saw its label.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from rieaa._fitted.class_head import ClassHead
from rieaa._inputs.samples import Samples
from rieaa._learning.labels.observations import Observations
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array

# If no probability changes by more than this, the head has memorised nothing, and ``fit_transform``
# equals ``transform``. scikit-learn's checks ask for that, on classes that lie far apart.
_HARMLESS_CHANGE = 0.05


def score_shifts(
    head: ClassHead, samples: Samples, observations: Observations, out_of_fold: Array
) -> Array | None:
    """Return what leads from each sample's class scores to its out-of-fold ones, if that matters.

    The shift is 0 for a sample that the head was not trained on, and for the only one of a class.
    """
    indices = observations.indices[observations.has_fold]
    out_of_fold = out_of_fold[observations.has_fold]
    batches = samples.batches(indices)
    in_sample = np.vstack([as_array(head.class_scores(samples.take(batch))) for batch in batches])
    changes = softmax(out_of_fold, axis=1) - softmax(in_sample, axis=1)
    if np.abs(changes).max() <= _HARMLESS_CHANGE:
        return None
    shifts = np.zeros((len(samples), samples.n_classes))
    shifts[indices] = out_of_fold - in_sample
    return shifts
