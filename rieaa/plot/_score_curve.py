"""The score of a parameter search, as a function of the number of archetypes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from rieaa._numerics.arrays import Array, Indices


@dataclass(frozen=True)
class ScoreCurve:
    """The best candidate for each number of archetypes that a search tried."""

    n_archetypes: Indices
    """The distinct numbers of archetypes, in ascending order."""
    scores: Array
    """The mean test score of the best candidate for each."""
    candidates: Indices
    """The indices of those candidates in ``cv_results_``."""

    @classmethod
    def of(cls, cv_results: Mapping[str, Any], scorer: str) -> ScoreCurve:
        """Read ``cv_results_``, leaving out failed fits and ``n_archetypes="auto"``."""
        n_archetypes = _n_archetypes_per_candidate(cv_results["params"])
        if f"mean_test_{scorer}" not in cv_results:
            raise ValueError(f"The search has no metric {scorer!r}. Name one with scorer=.")
        scores = np.asarray(cv_results[f"mean_test_{scorer}"], dtype=np.float64)

        # Sorted by the number of archetypes, and within each from the best score to the worst.
        order = np.lexsort((-scores, n_archetypes))
        order = order[np.isfinite(scores[order]) & (n_archetypes[order] > 0)]
        if len(order) == 0:
            raise ValueError("No candidate of the search has a finite score.")
        _, first_of_each = np.unique(n_archetypes[order], return_index=True)
        best = order[first_of_each]
        return cls(n_archetypes[best], scores[best], best)


def _n_archetypes_per_candidate(candidates: Sequence[Mapping[str, Any]]) -> Indices:
    """Return each candidate's ``n_archetypes``, or 0 where that is not an integer."""
    names = {name for params in candidates for name in params}
    matches = [name for name in names if name.split("__")[-1] == "n_archetypes"]
    if len(matches) != 1:
        raise ValueError("The search must vary exactly one parameter named n_archetypes.")
    values = [params.get(matches[0]) for params in candidates]
    return np.array([value if isinstance(value, Integral) else 0 for value in values])
