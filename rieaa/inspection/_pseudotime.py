"""How far each sample lies from a root, along the hull."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import BaseEstimator

from rieaa._inputs.data_warnings import listed
from rieaa._inputs.frames import as_numbers, index_of
from rieaa._inputs.table import dense
from rieaa._numerics.arrays import Array
from rieaa._runtime.warning import warn
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._table import Mask, UserData, UserTable, is_table

if TYPE_CHECKING:
    import pandas

# Archetypes that differ by less than this share of their size are one point, up to rounding.
_ROUNDING = 1e-12


def pseudotime(
    model: BaseEstimator, X: UserData, root: UserData, *, names: Sequence[Hashable] | None = None
) -> pandas.DataFrame:
    """Order the samples along the branches of the data, starting from a root.

    A sample's pseudotime is the length of the model's path from the root to the sample's
    projection onto the hull. It is often used to order cells by how far they have developed.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search. Fit it with ``hull="arms"``, even if the data do not
        branch.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples.
    root : int, name or sample
        Where time starts. Give an archetype by its number, or by one of ``names``. Or give a sample
        in the columns of X, as a Series, a dict, an array or a table of one row. If X is a list of
        texts, give a list of one text.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    pandas.DataFrame
        It has the index of X, and two columns. ``time`` is 0 at the root, and 1 at the farthest
        archetype. ``branch`` names the archetypes that still lie ahead, as one string with commas
        between them, so ``branch.str.get_dummies(", ")`` has a column for each. On hulls other than
        arms, it names the archetype whose weight has risen most since the root.

    Warns
    -----
    UserWarning
        If the hull is not arms, and has more than two archetypes. Its geodesics then cut across the
        path that the samples follow, so the order can be poor.

    See Also
    --------
    rieaa.plot.hull : Draw the paths along which it is measured.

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
    start = _read_root(located, X, root, labels)
    archetypes = located.estimator.archetypes_
    _warn_off_arms(located.estimator.hull_, len(archetypes))

    to_samples = located.view.paths_from_root(samples, start)
    if np.ptp(archetypes, axis=0).max() <= _ROUNDING * np.abs(archetypes).max():
        # The hull is a single point, and any length is a rounding error.
        times = np.zeros(len(to_samples.lengths))
    else:
        times = to_samples.lengths / located.view.paths_from_root(archetypes, start).lengths.max()
    columns = {"time": times, "branch": _branch_names(to_samples.is_ahead, labels)}
    return pandas.DataFrame(columns, index=index_of(X))


def _read_root(
    located: ModelInPipeline, X: UserData, root: UserData, labels: list[Hashable]
) -> int | Array:
    """Return the number of the archetype that the root names, or else the root's features."""
    is_single_value = isinstance(root, str | bytes) or not np.iterable(root)
    # A tuple may be a name, or the values of a sample.
    if is_single_value or isinstance(root, tuple):
        numbers: list[Hashable] = list(range(len(labels)))
        for candidates in (labels, numbers):
            if root in candidates:
                return candidates.index(root)
    if is_single_value:
        raise ValueError(
            f"root must be an archetype ({listed(labels)}) or one row of X; got {root!r}."
        )

    if is_table(X):
        table = UserTable.of(X)
        cells = table.cells_of_sample(root, "root")
        if table.cells(np.arange(1)).dtype != object:
            cells = as_numbers(cells)
        root = table.as_container(cells[None])
    elif isinstance(root, dict):
        root = [root]
    features = dense(located.samples(root))
    if len(features) != 1:
        raise ValueError(f"root must be one sample; got {len(features)}.")
    return features


def _warn_off_arms(hull: str, n_archetypes: int) -> None:
    # The hull of two archetypes is a single path, as a tree of two tips would be.
    if hull != "arms" and n_archetypes > 2:
        warn(
            f"The model's hull is {hull!r}, whose geodesics can cut across the path that the rows "
            'follow, so their order in time can be poor. Fit with hull="arms", and without labels.'
        )


def _branch_names(is_ahead: Mask, labels: list[Hashable]) -> np.ndarray:
    """Join the names of the archetypes that lie ahead of each sample."""
    branches, branch_of_sample = np.unique(is_ahead, axis=0, return_inverse=True)
    names = [", ".join(str(labels[i]) for i in np.flatnonzero(branch)) for branch in branches]
    return np.take(names, branch_of_sample.ravel())
