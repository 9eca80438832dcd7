"""What every step of a fit is given: the rows, which of them are held out, and the settings."""

from __future__ import annotations

import copy

import numpy as np

from rieaa._inputs.samples import Samples
from rieaa._learning.flow import Split, train_flow
from rieaa._learning.hulls.criterion import Criterion
from rieaa._learning.settings import Settings
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.lazy import lazy
from rieaa._numerics.principal import principal_components
from rieaa.flows import Flow

# More validation rows than this add nothing to a mean, and fewer leave a choice to chance.
_MAX_HELD_OUT, _LEAST_HELD_OUT = 2000, 10


class Fold:
    """One split of the rows, with the work that all numbers of archetypes can share."""

    def __init__(
        self, rows: Samples, settings: Settings, workspace: Workspace, number: int = 0
    ) -> None:
        self.rows, self.settings, self.workspace = rows, settings, workspace
        self.order = order = np.random.default_rng(settings.seed).permutation(len(rows))
        share = min(settings.validation_fraction, _MAX_HELD_OUT / len(rows))
        held = np.zeros(len(rows), dtype=bool)
        for group in rows.by_class(order):
            size = int(share * len(group))
            held[np.roll(group, -number * size)[:size]] = True
        self.split = Split(order[~held[order]], order[held[order]])
        self.validated = held.sum() >= _LEAST_HELD_OUT

    def trained_flow(self) -> tuple[Flow, list[float]]:
        """Return a copy of the flow as its own training leaves it, with that training's losses."""
        return copy.deepcopy(self._trained_flow)

    @lazy
    def _trained_flow(self) -> tuple[Flow, list[float]]:
        settings = self.settings
        return train_flow(self.rows, self.split, settings.flow, settings.seed, self.workspace)

    @lazy
    def criterion(self) -> Criterion:
        """The score on the held-out rows, or on all if too few are held out."""
        return Criterion(self.rows, self.split if self.validated else Split(self.order, self.order))


class Problem:
    """A fold with each class's number of archetypes, and the ``sample`` to seek them in."""

    def __init__(self, fold: Fold, counts: tuple[int, ...]) -> None:
        self.fold, self.counts, self.count = fold, counts, max(counts)
        self.rows, self.settings, self.workspace = fold.rows, fold.settings, fold.workspace
        self.sample = fold.rows.stratified_subsample(
            fold.order, fold.settings.max_samples, self.count
        )

    @lazy
    def fits_noise(self) -> bool:
        """Whether the principal directions beyond a simplex's span are mostly noise.

        They are if they lose over a third of their variance on held-out rows. A free search could
        then split a large group along them, and lose a small one.
        """
        rows, split, count = self.rows, self.fold.split, self.count
        wide = 1 < count < len(rows.components) < rows.n_features
        if self.settings.labelled or not (wide and self.fold.validated):
            return False
        X = rows.values(split.train[: min(len(rows.subsample), self.settings.max_samples)])
        validation = rows.values(split.validation[: len(X) // 4 + 1])
        beyond = (
            principal_components(X - X.mean(axis=0), count + 4, n_iter=1).components[count - 1 :].T
        )
        return bool(3 * (validation @ beyond).var(0).sum() < 2 * (X @ beyond).var(0).sum())
