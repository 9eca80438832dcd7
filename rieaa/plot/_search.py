"""The picture of a search over the number of archetypes."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from sklearn.utils.validation import check_is_fitted

from rieaa.inspection._undoing import flattened
from rieaa.model_selection import _best_per_count, elbow, hull_likelihood
from rieaa.plot._style import AS_TYPED, BLUE, RED, axes_or_new


def search(fitted_search: Any, *, scorer: str = "score", ax: Axes | None = None) -> Axes:
    """Draw the held-out score against the count, with its spread over folds.

    The best count is marked with labels or under ``hull_likelihood``, and else the elbow.

    Parameters
    ----------
    fitted_search : estimator
        A fitted GridSearchCV or the like.
    scorer : str, default="score"
        With several metrics, the one to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    check_is_fitted(fitted_search)
    results = fitted_search.cv_results_
    counts, scores, candidates = _best_per_count(results, scorer)
    scoring = fitted_search.scoring
    used = scoring[scorer] if isinstance(scoring, dict) else scoring
    kind, chosen = "best", counts[scores.argmax()]
    labelled = any(getattr(step, "_labelled", False) for step in flattened(fitted_search))
    # No score that has an elbow exceeds 1. One that is worst at its elbow has none either.
    if not (labelled or used is hull_likelihood or scores.max() > 1 + 1e-9):
        (place,) = (candidates == elbow(results, scorer)).nonzero()[0]
        if scores[place] > scores.min():
            kind, chosen = "elbow", counts[place]
    ax = axes_or_new(ax)
    spread = results[f"std_test_{scorer}"][candidates]
    ax.errorbar(counts, scores, spread, color=BLUE, marker="o", capsize=3)
    ax.axvline(chosen, color=RED, linestyle="--", label=f"{kind} at {chosen}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("number of archetypes")
    ax.set_ylabel(f"held-out {scorer}", **AS_TYPED)
    ax.legend(loc="lower right")
    return ax
