"""Choose the number of archetypes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rieaa._numerics.arrays import Array, Indices

__all__ = ["elbow"]

# Errors below this share of the largest one count as equally small.
_NEGLIGIBLE = 0.02
# An error must fall below this share of an earlier one to count as lower.
_CLEARLY_LOWER = 0.9


def elbow(cv_results: Mapping[str, Any], scorer: str = "score") -> int:
    """Pick the count after which more archetypes stop paying; pass it as ``refit``.

    Held-out error keeps falling as archetypes are added, so the best score belongs to the
    largest count. This rule takes the logarithm of the error, and picks the count that lies
    furthest below the straight line between the first count and the last. The grid should
    therefore reach past the count you expect on both sides.

    A curved hull can come near all rows with too few archetypes. So if the error more than
    doubles at some count, and the next count beats all earlier ones by a tenth, those earlier
    ones are passed over.

    Parameters
    ----------
    cv_results : dict
        The ``cv_results_`` of a search over ``n_archetypes``, in a Pipeline or not. Where
        other parameters vary too, each count is judged by its best candidate.
    scorer : str, default="score"
        With several metrics, the one to use; bind it with :func:`functools.partial`.
        Its scores must be 1 or 0 at best, like accuracy or a negated error.

    Returns
    -------
    int
        The index of the chosen candidate.

    Examples
    --------
    >>> from rieaa.model_selection import elbow
    >>> results = {
    ...     "params": [{"n_archetypes": count} for count in (2, 3, 4, 5, 6)],
    ...     "mean_test_score": [0.4, 0.7, 0.97, 0.975, 0.98],
    ... }
    >>> results["params"][elbow(results)]
    {'n_archetypes': 4}
    """
    counts, scores, candidates = _best_per_count(cv_results, scorer)
    if scores.max() > 1 + 1e-9:
        raise ValueError("elbow needs scores whose best value is 1 or 0, but some exceed 1.")
    errors = (float(scores.max() > 0) - scores).clip(min=0)
    for setback in range(1, len(errors) - 1):
        least = errors[:setback].min()
        if errors[setback] > 2 * least and errors[setback + 1] < _CLEARLY_LOWER * least:
            errors[:setback] = errors[:setback].clip(min=errors[setback])
    errors = np.minimum.accumulate(errors)
    if errors[-1] >= _CLEARLY_LOWER * errors[0]:
        return int(candidates[0])
    levels = np.log(errors + _NEGLIGIBLE * errors[0])
    below_line = np.interp(counts, counts[[0, -1]], levels[[0, -1]]) - levels
    # Without any bend the error is still falling at the end of the grid.
    return int(candidates[below_line.argmax() if below_line.max() > 1e-9 else -1])


def _best_per_count(cv_results: Mapping[str, Any], scorer: str) -> tuple[Indices, Array, Indices]:
    """Return the counts in order, with the score and the index of their best candidates."""
    names = {name for params in cv_results["params"] for name in params}
    names = {name for name in names if name.split("__")[-1] == "n_archetypes"}
    if len(names) != 1:
        raise ValueError("The search must vary exactly one parameter named n_archetypes.")
    if f"mean_test_{scorer}" not in cv_results:
        raise ValueError(f"The search has no metric {scorer!r}. Name one with scorer=.")
    (name,) = names
    counts = np.array([params.get(name, 0) for params in cv_results["params"]])
    scores = np.asarray(cv_results[f"mean_test_{scorer}"], dtype=np.float64)
    order = np.lexsort((-scores, counts))
    order = order[np.isfinite(scores[order]) & (counts[order] > 0)]
    if not len(order):
        raise ValueError("No candidate of the search has a finite score.")
    best = order[np.unique(counts[order], return_index=True)[1]]
    return counts[best], scores[best], best
