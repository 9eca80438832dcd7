"""The labelled rows as evidence: how much each counts, and which fold holds it out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from rieaa._inputs.rows import Rows
from rieaa._numerics.arrays import Array, Indices, spaced

# More copies than this make nothing surer, and would overflow a count.
_MOST_COPIES = 1e9


@dataclass(frozen=True)
class Observations:
    """Rows of the table, each standing for some independent ``copies`` that share a fold.

    ``mass`` weighs them, and sums to the number of copies. The fold −1 is never held out.
    """

    rows: Indices
    classes: Indices
    mass: Array
    copies: Array
    folds: Indices

    @classmethod
    def dealt(
        cls, rows: Rows, sample: Indices, n_folds: int, random: np.random.Generator
    ) -> Observations:
        """Deal the rows at ``sample`` to folds, class by class."""
        mass, classes = rows.table.mass[sample], rows.classes[sample]
        if _repeats_by_chance(rows, sample):
            counts = mass.round().clip(1, _MOST_COPIES).astype(np.int64)
            dealt = random.multinomial(counts, np.full(n_folds, 1 / n_folds))
            own, folds = np.nonzero(dealt)
            copies = dealt[own, folds].astype(np.float64)
            sample, classes, mass = sample[own], classes[own], (mass / counts)[own] * copies
        else:
            folds = np.lexsort((random.random(len(sample)), classes)).argsort() % n_folds
            copies = np.ones(len(sample))
        # No network could learn a class whose only row it had left out.
        alone = np.bincount(classes)[classes] == 1
        folds[~alone] = np.unique(folds[~alone], return_inverse=True)[1]
        folds[alone] = -1
        return cls(sample, classes, mass * copies.sum() / mass.sum(), copies, folds)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Indices | slice) -> Observations:
        return Observations(*(values[chosen] for values in vars(self).values()))

    def log_loss(self, scores: Array) -> float:
        """Return the mean log loss of class scores, with a row for each observation."""
        logs = log_softmax(scores, axis=1)[np.arange(len(self)), self.classes]
        return -float(np.average(logs, weights=self.mass))

    def held_out(self, n_folds: int, most: int) -> Indices:
        """Return the numbers of at most ``most`` observations from the first folds."""
        held = np.flatnonzero((self.folds >= 0) & (self.folds < n_folds))
        return held[spaced(len(held), most)]


def _repeats_by_chance(rows: Rows, sample: Indices) -> bool:
    """Tell whether there are more rows than the columns' values have likely combinations.

    Equal rows are then separate observations, as in a survey of a few yes-or-no questions.
    Otherwise they are one record, copied or weighted up, which must not be tested on itself.
    """
    table = rows.table[sample]
    if table.mass.max() < 2:
        return False
    room = math.log(table.mass.sum())
    for column in table.read(spaced(len(table), max(2**20 // rows.width, 64))).T:
        shares = np.unique(column, return_counts=True)[1] / len(column)
        if (room := room + float(shares @ np.log(shares))) < 0:
            return False
    return True
