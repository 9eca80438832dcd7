"""How far each sample lies from one archetype, along the hull."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import BaseEstimator

from rieaa._inputs.data_warnings import listed
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._table import Mask, UserData, is_pandas

if TYPE_CHECKING:
    import pandas


def pseudotime(
    model: BaseEstimator, X: UserData, root: Hashable, *, names: Sequence[Hashable] | None = None
) -> pandas.DataFrame:
    """Say how far along its branch each sample is, counted from the archetype ``root``.

    This is the arc length of the geodesic (Section 3.3, Eq. 19) to the sample's projection.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search. For data that branch, fit it with ``hull="arms"``.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples.
    root : int or name
        The archetype at which time starts, by its number or by one of ``names``.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    pandas.DataFrame
        It has the index of X, and two columns. ``time`` is 0 at the root, and 1 at the farthest
        archetype. ``branch`` names the archetypes that still lie ahead, as one string with commas
        between them. On hulls other than arms, it names the sample's strongest archetype apart
        from the root.

    Examples
    --------
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.datasets import make_curved_tree
    >>> from rieaa.inspection import pseudotime
    >>> X = make_curved_tree(200, n_arms=3, random_state=0).data
    >>> model = RiemannianArchetypalAnalysis(3, hull="arms", refine_steps=0, random_state=0).fit(X)
    >>> sorted(set(pseudotime(model, X, root=0).branch))
    ['1', '1, 2', '2']
    """
    import pandas

    located = ModelInPipeline.find(model)
    labels = located.archetype_labels(names)
    samples = located.samples(X)
    root_number = _root_number(root, labels)

    to_samples = located.view.paths_from_root(samples, root_number)
    to_archetypes = located.view.paths_from_root(located.estimator.archetypes_, root_number)
    longest = to_archetypes.lengths.max() or 1.0
    columns = {
        "time": to_samples.lengths / longest,
        "branch": _branch_names(to_samples.is_ahead, labels),
    }
    return pandas.DataFrame(columns, index=X.index if is_pandas(X) else None)


def _root_number(root: Hashable, labels: list[Hashable]) -> int:
    """Find the root among the archetypes' names, or else among their numbers."""
    numbers: list[Hashable] = list(range(len(labels)))
    if root in labels:
        return labels.index(root)
    if root in numbers:
        return numbers.index(root)
    raise ValueError(f"root must be an archetype: {listed(labels)}; got {root!r}.")


def _branch_names(is_ahead: Mask, labels: list[Hashable]) -> np.ndarray:
    """Join the names of the archetypes that lie ahead of each sample."""
    branches, branch_of_sample = np.unique(is_ahead, axis=0, return_inverse=True)
    names = [", ".join(str(labels[i]) for i in np.flatnonzero(branch)) for branch in branches]
    return np.take(names, branch_of_sample.ravel())
