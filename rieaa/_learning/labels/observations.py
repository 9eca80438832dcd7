"""The labelled rows as evidence: how much each counts, and which fold holds it out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from rieaa._inputs.samples import Samples
from rieaa._numerics.arrays import Array, Indices, evenly_spaced

# More copies than this make nothing surer, and would overflow a count.
_MOST_COPIES = 1e9


@dataclass(frozen=True)
class Observations:
    """Rows of the table, each standing for some independent ``copies`` that share a fold.

    ``mass`` weighs them, and sums to the number of copies. The fold −1 is never held out.
    """

    indices: Indices
    classes: Indices
    sample_weight: Array
    copies: Array
    folds: Indices

    @classmethod
    def dealt(
        cls, rows: Samples, sample: Indices, n_folds: int, random: np.random.Generator
    ) -> Observations:
        """Deal the rows at ``sample`` to folds, class by class."""
        sample_weight, classes = rows.table.sample_weight[sample], rows.classes[sample]
        if _repeats_by_chance(rows, sample):
            counts = sample_weight.round().clip(1, _MOST_COPIES).astype(np.int64)
            dealt = random.multinomial(counts, np.full(n_folds, 1 / n_folds))
            own, folds = np.nonzero(dealt)
            copies = dealt[own, folds].astype(np.float64)
            sample, classes, sample_weight = (
                sample[own],
                classes[own],
                (sample_weight / counts)[own] * copies,
            )
        else:
            folds = np.lexsort((random.random(len(sample)), classes)).argsort() % n_folds
            copies = np.ones(len(sample))
        # No network could learn a class whose only row it had left out.
        alone = np.bincount(classes)[classes] == 1
        folds[~alone] = np.unique(folds[~alone], return_inverse=True)[1]
        folds[alone] = -1
        return cls(
            sample, classes, sample_weight * copies.sum() / sample_weight.sum(), copies, folds
        )

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, chosen: Indices | slice) -> Observations:
        return Observations(*(values[chosen] for values in vars(self).values()))

    def log_loss(self, scores: Array) -> float:
        """Return the mean log loss of class scores, with a row for each observation."""
        logs = log_softmax(scores, axis=1)[np.arange(len(self)), self.classes]
        return -float(np.average(logs, weights=self.sample_weight))

    def held_out(self, n_folds: int, most: int) -> Indices:
        """Return the numbers of at most ``most`` observations from the first folds."""
        held = np.flatnonzero((self.folds >= 0) & (self.folds < n_folds))
        return held[evenly_spaced(len(held), most)]


def _repeats_by_chance(rows: Samples, sample: Indices) -> bool:
    """Tell whether there are more rows than the columns' values have likely combinations.

    Equal rows are then separate observations, as in a survey of a few yes-or-no questions.
    Otherwise they are one record, copied or weighted up, which must not be tested on itself.
    """
    table = rows.table[sample]
    if table.sample_weight.max() < 2:
        return False
    room = math.log(table.sample_weight.sum())
    for column in table.read(evenly_spaced(len(table), max(2**20 // rows.n_features, 64))).T:
        shares = np.unique(column, return_counts=True)[1] / len(column)
        if (room := room + float(shares @ np.log(shares))) < 0:
            return False
    return True
