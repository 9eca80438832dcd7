"""Which samples are held out for validation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._inputs.samples import Samples
from rieaa._numerics.arrays import Indices


@dataclass(frozen=True)
class Split:
    """The indices of the training samples and of the validation samples, in random order."""

    train: Indices
    validation: Indices


def stratified_split(samples: Samples, order: Indices, fraction: float, fold_index: int) -> Split:
    """Hold out a fraction of each class. Successive folds take successive runs of ``order``.

    Unlike scikit-learn's ``StratifiedKFold``, this takes any fraction, and classes of any size. A
    class that is too small for one validation sample stays whole.
    """
    is_held_out = np.zeros(len(samples), dtype=bool)
    for members in samples.by_class(order):
        n_held_out = int(fraction * len(members))
        is_held_out[np.roll(members, -fold_index * n_held_out)[:n_held_out]] = True
    return Split(train=order[~is_held_out[order]], validation=order[is_held_out[order]])
