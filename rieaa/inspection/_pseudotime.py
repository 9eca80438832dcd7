"""How far each row lies from one archetype, along the hull."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rieaa._inputs.data_warnings import listed
from rieaa.inspection._view import View


def pseudotime(model: Any, X: ArrayLike, root: Any, *, names: Sequence[Any] | None = None) -> Any:
    """Say how far along its branch each row is, counted from the archetype ``root``.

    This is the arc length of the geodesic (Section 3.3, Eq. 19) to the row's projection.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search. For rows that branch, fit it with ``hull="arms"``.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The rows.
    root : int or name
        The archetype at which time starts, by its number or by one of ``names``.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    pandas.DataFrame
        With the index of X. ``time`` is 0 at the root, and 1 at the farthest archetype.
        ``branch`` names the archetypes that still lie ahead, as one text with commas between them.
        On other hulls than arms it names the row's strongest archetype but the root.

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

    view = View.of(model)
    labels, rows = view.archetype_labels(names), view.rows(X)
    if root not in labels and root not in range(len(labels)):
        raise ValueError(f"root must be an archetype: {listed(labels)}; got {root!r}.")
    start = labels.index(root) if root in labels else int(root)
    projector = view.model._projector()
    lengths, ahead = projector.distances_from(start, rows)
    longest = projector.distances_from(start, view.model.archetypes_)[0].max()
    kinds, numbers = np.unique(ahead > 0, axis=0, return_inverse=True)
    branches = [", ".join(str(labels[j]) for j in np.flatnonzero(kind)) for kind in kinds]
    columns = {
        "time": lengths / (longest or 1.0),
        "branch": np.take(branches, numbers.ravel()),
    }
    return pandas.DataFrame(columns, index=X.index if hasattr(X, "iloc") else None)  # type: ignore[union-attr]
