"""From what the user passed to ``fit``, to the table that is learned from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rieaa._inputs import mistakes
from rieaa._inputs.gaps import with_gaps_filled
from rieaa._inputs.outliers import find_outliers
from rieaa._inputs.table import Summary, Table, merge_duplicates
from rieaa._numerics.arrays import Array, Indices


@dataclass(frozen=True)
class TrainingSet:
    """The distinct rows that count, the distinct labels, and the positions of the outliers."""

    table: Table
    summary: Summary
    labels: np.ndarray | None
    outliers: Indices

    @classmethod
    def of(
        cls, X: Any, y: np.ndarray | None, mass: Array, names: list[Any], drop_outliers: bool
    ) -> TrainingSet:
        """Merge duplicates, leave out outliers, and fill gaps."""
        given, labels = replace(Table.whole(X), mass=mass)[mass > 0], None
        if y is not None:
            labels, classes = np.unique(y[given.positions], return_inverse=True)
            given = replace(given, classes=classes)
        table, numbers = merge_duplicates(given)
        marked = find_outliers(table) if drop_outliers else np.zeros(len(table), dtype=bool)
        table = table[~marked]
        summary = table.summary()
        if len(empty := np.flatnonzero(np.isnan(summary.mean))):
            raise ValueError(
                f"X has nothing observed in column {mistakes.listed([names[j] for j in empty])}: "
                "every row that counts is NaN there. Drop such columns."
            )
        if summary.has_gaps:
            table = with_gaps_filled(table, summary)
        return cls(table, summary, labels, given.positions[marked[numbers]])

    def mention_mistakes(self, params: Mapping[str, Any], names: list[Any]) -> None:
        """Warn once of each thing that the user probably did not mean."""
        mistakes.mention_outliers(self.outliers, self.table.X.shape[0])
        if params["image_shape"] is None:
            mistakes.mention_scales(self.table, self.summary, names)
        if self.labels is not None:
            mistakes.mention_regression_target(self.labels, self.table)
        if params["archetypes"] is None and params["n_archetypes"] != "auto":
            mistakes.mention_few_rows(len(self.table), params["n_archetypes"])
