"""Check the archetypes that the user has given."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_array

from rieaa._inputs.containers import are_positions, readable, storable
from rieaa._inputs.data_warnings import listed, warn_unmatched_archetypes
from rieaa._inputs.frames import column_labels, labels_of_sample
from rieaa._numerics.arrays import Array, Indices


class KnownArchetypes(NamedTuple):
    """The archetypes that are given, and their positions among all archetypes."""

    rows: Array
    positions: Indices

    @classmethod
    def of(cls, archetypes: Array | None, n_features: int) -> KnownArchetypes:
        """Read the validated parameter ``archetypes``, whose rows of NaN are to be learned."""
        if archetypes is None:
            archetypes = np.empty((0, n_features))
        positions = np.flatnonzero(~np.isnan(archetypes).all(axis=1))
        return cls(archetypes[positions], positions)


def with_known_archetypes(params: dict[str, Any], names: list[Any]) -> dict[str, Any]:
    """Validate any known archetypes against the features' ``names``, and return the parameters.

    In the result, ``archetypes`` is an array of float64, and ``n_archetypes`` is its length.
    """
    given = params["archetypes"]
    if given is None:
        return params
    _check_archetype_labels(given, names)
    archetypes = archetypes_as_array(params)
    if archetypes.shape[1] != len(names):
        raise ValueError(f"archetypes has {archetypes.shape[1]} features, but X has {len(names)}.")
    is_missing = np.isnan(archetypes)
    partly_known = np.flatnonzero(is_missing.any(axis=1) & ~is_missing.all(axis=1))
    if len(partly_known) > 0:
        raise ValueError(
            f"archetypes has some NaN in row {listed(partly_known.tolist())}. Give all values of a "
            "known archetype, or only NaN for one that is to be learned."
        )
    return params | {"archetypes": archetypes, "n_archetypes": len(archetypes)}


def archetypes_as_array(params: dict[str, Any]) -> Array:
    """Return the known archetypes as rows of float64. They may come in any dense form of X."""
    try:
        rows = readable(params["archetypes"], params["image_shape"], params["series_shape"])
        return check_array(
            rows,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            copy=True,
            order="C",
            input_name="archetypes",
        )
    except ValueError as error:
        raise ValueError(
            f"archetypes is read in the same way as X, and was refused: {error}"
        ) from error


def _check_archetype_labels(archetypes: Any, names: list[Any]) -> None:
    label_lists = _label_lists(archetypes)
    if not label_lists:
        return
    if are_positions(names):
        warn_unmatched_archetypes(label_lists[0])
    elif any(labels != names for labels in label_lists):
        raise ValueError(
            f"The columns of archetypes must be those of X, in order: {listed(names)}."
        )


def _label_lists(archetypes: Any) -> list[list[Any]]:
    """Return the column labels of a frame, or those of each pandas Series in a list of rows.

    Labels that only count from 0 are left out.
    """
    if isinstance(archetypes, list | tuple):
        label_lists = [labels_of_sample(row) for row in archetypes]
    else:
        label_lists = [column_labels(archetypes)]
    return [list(map(storable, labels)) for labels in label_lists if not are_positions(labels)]
