"""The picture of a search over the number of archetypes."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from rieaa._numerics.arrays import Array, Indices
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.plot._labels import class_title
from rieaa.plot._score_curve import ScoreCurve
from rieaa.plot._style import BLUE, RED, axes_or_new, group_colours, literal_legend
from rieaa.plot._text import LITERAL_TEXT, wrap

# matplotlib leaves out of the legend any label that starts with an underscore, as a class may. This
# invisible character stands before the class until the legend is made.
_LABEL_GUARD = "\N{ZERO WIDTH SPACE}"
# Validation scores within this much mean log-likelihood per sample are circled as near ties.
_NEAR_TIE = 0.3


def search(fitted_search: BaseEstimator, *, scorer: str = "score", ax: Axes | None = None) -> Axes:
    """Draw the validation score against the number of archetypes, and mark the number to choose.

    For a search, the number with the best score is marked. Scores within one standard deviation of
    the best, over the folds, are circled as near ties.

    For ``n_archetypes="auto"``, the model's ``count_scores_`` are drawn, with a line for each
    class. Scores within 0.3 of the best are circled.

    Parameters
    ----------
    fitted_search : estimator
        A fitted search such as GridSearchCV, or a model fitted with ``n_archetypes="auto"``.
    scorer : str, default="score"
        With several metrics, the one to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    check_is_fitted(fitted_search)
    if hasattr(fitted_search, "cv_results_"):
        ax = _draw_cv_results(fitted_search, scorer, ax)
    else:
        ax = _draw_automatic_choice(ModelInPipeline.find(fitted_search), ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("number of archetypes")
    ax.set_ylabel(wrap(f"held-out {scorer}"), **LITERAL_TEXT)
    handles, labels = ax.get_legend_handles_labels()
    literal_legend(ax, handles, [label.removeprefix(_LABEL_GUARD) for label in labels])
    return ax


def _draw_cv_results(fitted_search: BaseEstimator, scorer: str, ax: Axes | None) -> Axes:
    curve = ScoreCurve.of(fitted_search.cv_results_, scorer)
    stds = fitted_search.cv_results_[f"std_test_{scorer}"][curve.candidates]
    best = curve.scores.argmax()
    chosen = curve.n_archetypes[best]

    ax = axes_or_new(ax)
    ax.errorbar(curve.n_archetypes, curve.scores, stds, color=BLUE, marker="o", capsize=3)
    ax.axvline(chosen, color=RED, linestyle="--", label=f"best at {chosen}")
    _circle_near_ties(ax, curve.n_archetypes, curve.scores, tolerance=stds[best])
    return ax


def _draw_automatic_choice(located: ModelInPipeline, ax: Axes | None) -> Axes:
    count_scores = located.estimator.count_scores_
    if not count_scores:
        raise ValueError(
            'Pass a fitted search, or a model that was fitted with n_archetypes="auto".'
        )
    scores_by_class = count_scores if located.view.is_labelled else {None: count_scores}

    ax = axes_or_new(ax)
    colours = group_colours(len(scores_by_class))
    for (label, tried), colour in zip(scores_by_class.items(), colours, strict=True):
        n_archetypes = np.array(list(tried))
        scores = np.array(list(tried.values()))
        prefix = "" if label is None else f"{_LABEL_GUARD}{wrap(class_title(label), max_lines=1)}: "
        best = n_archetypes[scores.argmax()]
        ax.plot(n_archetypes, scores, "o-", color=colour, label=f"{prefix}best at {best}")
        _circle_near_ties(ax, n_archetypes, scores, _NEAR_TIE, prefix)
    return ax


def _circle_near_ties(
    ax: Axes, n_archetypes: Indices, scores: Array, tolerance: float, prefix: str = ""
) -> None:
    """Circle the scores within ``tolerance`` of the best, unless the best is the only one."""
    is_tied = scores >= scores.max() - tolerance
    if is_tied.sum() > 1:
        tied = n_archetypes[is_tied]
        label = f"{prefix}a near tie of {', '.join(map(str, tied))}"
        ax.scatter(tied, scores[is_tied], s=180, facecolor="none", edgecolor=RED, label=label)
