"""The picture of a search over the number of archetypes."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from sklearn.utils.validation import check_is_fitted

from rieaa._hulls.base import NON_LINEAR_PENALTY as MARGIN
from rieaa.inspection._view import View
from rieaa.model_selection import _best_per_count, elbow, hull_likelihood
from rieaa.plot._style import AS_TYPED, BLUE, RED, axes_or_new, class_name, colours


def search(fitted_search: Any, *, scorer: str = "score", ax: Axes | None = None) -> Axes:
    """Draw the held-out score against the count, and ring the counts that nearly tie with the best.

    For a search, those lie within the best's spread over folds. Its best count is marked with
    labels or under ``hull_likelihood``, and else the elbow. For ``n_archetypes="auto"`` they lie
    within the margin that a bent hull must lead by, and each class has a line.

    Parameters
    ----------
    fitted_search : estimator
        A fitted GridSearchCV or the like; or a model that was fitted with ``n_archetypes="auto"``.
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
    if hasattr(fitted_search, "cv_results_"):
        ax = _draw_search(fitted_search, scorer, ax)
    else:
        ax = _draw_automatic(View.of(fitted_search).model, ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("number of archetypes")
    ax.set_ylabel(f"held-out {scorer}", **AS_TYPED)
    for text in ax.legend().get_texts():
        text.set(**AS_TYPED)
    return ax


def _draw_search(fitted_search: Any, scorer: str, ax: Axes | None) -> Axes:
    results, scoring = fitted_search.cv_results_, fitted_search.scoring
    counts, scores, candidates = _best_per_count(results, scorer)
    used = scoring[scorer] if isinstance(scoring, dict) else scoring
    kind, chosen, labelled = "best", counts[scores.argmax()], False
    with suppress(TypeError):
        labelled = View.of(fitted_search).model._labelled
    ax, spread = axes_or_new(ax), results[f"std_test_{scorer}"][candidates]
    # No score that has an elbow exceeds 1. One that is worst at its elbow has none either.
    if not (labelled or used is hull_likelihood or scores.max() > 1 + 1e-9):
        (place,) = (candidates == elbow(results, scorer)).nonzero()[0]
        if scores[place] > scores.min():
            kind, chosen = "elbow", counts[place]
    ax.errorbar(counts, scores, spread, color=BLUE, marker="o", capsize=3)
    ax.axvline(chosen, color=RED, linestyle="--", label=f"{kind} at {chosen}")
    if kind == "best":
        _ring_ties(ax, counts, scores, spread[scores.argmax()], "")
    return ax


def _draw_automatic(model: Any, ax: Axes | None) -> Axes:
    if not model.count_scores_:
        raise ValueError(
            'Pass a fitted search, or a model that was fitted with n_archetypes="auto".'
        )
    lines = model.count_scores_ if model._labelled else {None: model.count_scores_}
    ax = axes_or_new(ax)
    for (label, tried), colour in zip(lines.items(), colours(len(lines)), strict=True):
        counts, scores = np.array(list(tried)), np.array(list(tried.values()))
        owner = "" if label is None else f"{class_name(label)}: "
        best = counts[scores.argmax()]
        ax.plot(counts, scores, "o-", color=colour, label=f"{owner}best at {best}")
        _ring_ties(ax, counts, scores, MARGIN, owner)
    return ax


def _ring_ties(ax: Axes, counts: np.ndarray, scores: np.ndarray, slack: float, owner: str) -> None:
    if (tied := scores >= scores.max() - slack).sum() > 1:
        label = f"{owner}a near tie of {', '.join(map(str, counts[tied]))}"
        ax.scatter(counts[tied], scores[tied], 180, facecolor="none", edgecolor=RED, label=label)
