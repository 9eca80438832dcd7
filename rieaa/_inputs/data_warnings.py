"""Warnings about probable mistakes in the data, each with its remedy.

Each ``warn_*`` function looks for one mistake, and is silent if it finds none. The messages speak
of rows and columns, because the user looks them up in a table.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from rieaa._inputs.frames import is_in_other_order
from rieaa._inputs.outliers.removal import Outliers
from rieaa._inputs.table import Summary, Table
from rieaa._numerics.arrays import Array, Indices, Mask, evenly_spaced
from rieaa._numerics.simplex import convex_weights
from rieaa._parts.grid import Grid
from rieaa._runtime.warning import warn

# A message names at most this many rows or columns.
_MAX_LISTED = 10
# The checks that read samples take at most this many.
_SUBSAMPLE_SIZE = 200
# At most this many features are compared pair by pair, which takes quadratic memory.
_MAX_PAIRED_FEATURES = 1024

# The thresholds below trade missed mistakes against warnings about sound data.

# Known archetypes are far if their best mixtures miss the samples by this many total variances,
# or if even the nearest one lies this many standard deviations from the mean.
_FAR_ARCHETYPES_ERROR = 2
_FAR_ARCHETYPES_DISTANCE = 20

# Up to this many numeric labels are always taken for classes.
_MAX_UNQUESTIONED_CLASSES = 20
# Class numbers may have some gaps, and so span this many times their count.
_MAX_CLASS_NUMBER_SPAN = 1.1
# A typical class has at least this many samples.
_MIN_TYPICAL_CLASS_SIZE = 5

# Scales differ too much if about one feature in five holds this share of the variance, and the
# largest standard deviation is this many times the median one.
_FEATURES_PER_DOMINANT_ONE = 5
_DOMINANT_VARIANCE_SHARE = 0.95
_MAX_SCALE_RATIO = 30

# Data can only look like raw counts with this many features, of which few reach the maximum.
_MIN_COUNT_FEATURES = 10
_MAX_FEATURES_AT_CEILING = 2
# The depth of counts is unequal if these quantiles of the samples' totals have this ratio.
_DEPTH_QUANTILES = (0.1, 0.9)
_MAX_DEPTH_RATIO = 3


class DataWarning(UserWarning):
    """A warning that the data may not be what you meant, such as unscaled features or outliers.

    To silence all of them, call ``warnings.simplefilter("ignore", rieaa.DataWarning)``.
    """


def listed(items: Collection[Any], write: Callable[[Any], str] = repr) -> str:
    """Join the first few items, for a message."""
    text = ", ".join(write(item) for item in list(items)[:_MAX_LISTED])
    if len(items) > _MAX_LISTED:
        text += ", ..."
    return text


def listed_names(names: list[Any], features: Indices) -> str:
    """Join the names of the first few of these features, for a message."""
    return listed([names[feature] for feature in features])


def warn_outliers(outliers: Outliers, n_samples: int, names: list[Any]) -> None:
    """Name the samples that were left out, the fill values, and what was kept in doubt."""
    sentences = []
    if len(outliers.left_out) > 0:
        sentences.append(
            f"Left out {len(outliers.left_out)} of {n_samples} rows, as nothing else is near them: "
            f"{_listed_rows(outliers.left_out)}."
        )
    rows = outliers.with_fill_values
    if len(rows) > 0:
        sentences.append(
            f"Read {listed(outliers.fill_values.tolist())} in column "
            f"{listed_names(names, outliers.fill_features)} as a missing value, in "
            f"{len(rows)} of {n_samples} rows: {_listed_rows(rows)}."
        )
    if outliers.repeated:
        described = [
            f"{value:.7g} in column {names[feature]!r} ({count} rows)"
            for feature, value, count in outliers.repeated
        ]
        sentences.append(
            "Kept repeated values that lie far from the rest of their column, but may be real: "
            f"{listed(described, str)}."
        )
    if len(outliers.doubtful) > 0:
        sentences.append(
            "Kept rows that lie far from the rest, but may be real: "
            f"{_listed_rows(outliers.doubtful)}."
        )
    if sentences:
        warn_user(
            f"{' '.join(sentences)} Check them for typos, and for no-data codes, which should be "
            f"NaN. Rows are counted from 0 among the {n_samples} given to this fit, which in a "
            "search are one training fold. outliers_ lists the rows that were left out or have a "
            "fill value, and outliers='keep' uses every row as it is."
        )


def warn_lone_archetypes(rows: Indices) -> None:
    """Name the samples that have an archetype to themselves."""
    if len(rows) > 0:
        warn_user(
            f"An archetype describes nothing but a single row: {_listed_rows(rows)}, counted from "
            "0. Drop such a row if it is a total or an error. If it is real, transform any skewed "
            "columns, or set outliers='keep' to silence this."
        )


def _listed_rows(positions: Indices) -> str:
    noun = "row" if len(positions) == 1 else "rows"
    return f"{noun} {listed(positions.tolist())}"


def warn_unpaired_features(table: Table, names: list[Any]) -> None:
    """Name two groups of features that are never observed in the same sample."""
    features = _rarely_observed_features(table)
    unpaired = _never_observed_together(table, features)
    if not unpaired.any():
        return
    # The second group is all that the least connected feature lacks. The first lacks all of that.
    second = unpaired[unpaired.sum(axis=1).argmax()]
    first = unpaired[:, second].all(axis=1)
    warn_user(
        f"Column {listed_names(names, features[first])} and column "
        f"{listed_names(names, features[second])} are never observed together, so nothing shows "
        "how they are related. The archetypes may pair them wrongly, and so may impute. Add rows "
        "that have both, or fit them separately."
    )


def _rarely_observed_features(table: Table) -> Indices:
    """Return the features that have so few values that they could miss another one entirely."""
    n_observed = np.zeros(table.n_features, dtype=np.intp)
    for _, chunk in table.chunks():
        n_observed += (~np.isnan(chunk)).sum(axis=0)
    # Two features must share a sample if they have more values between them than there are samples.
    features = np.flatnonzero(n_observed + n_observed.min() <= len(table))
    return features[evenly_spaced(len(features), _MAX_PAIRED_FEATURES)]


def _never_observed_together(table: Table, features: Indices) -> Mask:
    """Mark the pairs of these features that share no sample, in a square matrix."""
    n_shared = np.zeros((len(features), len(features)), dtype=np.float32)
    for _, chunk in table.chunks():
        observed = (~np.isnan(chunk[:, features])).astype(np.float32)
        n_shared += observed.T @ observed
        if n_shared.all():
            break
    return n_shared == 0


def warn_categories(labels: list[Any]) -> None:
    """Name any columns of categories whose levels look like numbers."""
    if labels:
        warn_user(
            f"Column {listed(labels)} holds categories or text, but its levels were read as "
            "quantities. Encode it with OneHotEncoder or pandas.get_dummies. If it is a quantity, "
            "convert it with astype(float)."
        )


def warn_far_archetypes(archetypes: Array, n_learned: int, table: Table, summary: Summary) -> None:
    """Notice known archetypes that seem to be in other units than the samples."""
    total_variance = summary.variances.sum()
    if total_variance == 0 or len(archetypes) == 0:
        return
    X = _subsample(table) - summary.mean
    centred = archetypes - summary.mean
    squared_error = np.square(convex_weights(X, centred) @ centred - X).sum(axis=1).mean()
    nearest_squared_distance = np.square(centred).sum(axis=1).min()
    # Some of the archetypes need not describe the samples without the others.
    miss_the_samples = n_learned == 0 and squared_error > _FAR_ARCHETYPES_ERROR * total_variance
    dwarf_the_samples = nearest_squared_distance > _FAR_ARCHETYPES_DISTANCE**2 * total_variance
    if miss_the_samples or dwarf_the_samples:
        warn_user(
            "The known archetypes lie far from all rows, and may be in other units: their values "
            f"run from {archetypes.min():.3g} to {archetypes.max():.3g}, and those of X from "
            f"{summary.low.min():.3g} to {summary.high.max():.3g}. Give them the same unit, and "
            "the same preprocessing."
        )


def warn_far_samples(name: Any, low: float, high: float) -> None:
    """Say that new samples lie far from the training samples, most of all in one feature."""
    # The text does not describe the new samples, so that Python shows it once in a loop of calls.
    warn_user(
        f"The rows of X lie far outside the training data, most of all in column {name!r}, which "
        f"ran from {low:.6g} to {high:.6g} in the fit. Give X the same units and the same "
        "preprocessing, and NaN for any missing values."
    )


def warn_row_numbers(names: list[Any], features: Indices) -> None:
    """Name the columns that seem only to number the rows."""
    warn_user(
        f"Column {listed_names(names, features)} seems only to number the rows, but the archetypes "
        "will describe it like any other. Drop it, unless it is a measurement."
    )


def warn_unmatched_archetypes(labels: list[Any]) -> None:
    """Say that the known archetypes' column ``labels`` cannot be checked against those of X."""
    warn_user(
        f"The known archetypes have the column names {listed(labels)}, but X has none here, so "
        "their order cannot be checked and they are read by position. Keep X's names through a "
        "Pipeline with set_output(transform='pandas'), or pass the archetypes as an array."
    )


def warn_other_columns(given: list[Any], fitted: list[Any]) -> None:
    """Name any columns whose labels are not those of the fit."""
    changed = [position for position, label in enumerate(given) if label != fitted[position]]
    if changed:
        warn_user(
            f"X has the columns {listed([given[position] for position in changed])} where the fit "
            f"had {listed([fitted[position] for position in changed])}. Columns are read by their "
            "position, so give the same ones, in the same order."
        )


def warn_few_samples(n_distinct: int, n_archetypes: int) -> None:
    """Say if there are so few distinct samples that some archetypes will be copies."""
    if n_distinct < n_archetypes:
        warn_user(
            f"X has only {n_distinct} distinct rows, so some of the {n_archetypes} archetypes "
            "are the same. Lower n_archetypes."
        )


def warn_largest_n_archetypes(scores: Mapping[Any, Mapping[int, float]]) -> None:
    """Say if ``n_archetypes="auto"`` has chosen the largest number that it tried.

    ``scores`` maps each class, or None without labels, to the score of each number of archetypes.
    """
    at_limit = {}
    for label, tried in scores.items():
        if len(tried) > 1 and tried[max(tried)] == max(tried.values()):
            at_limit[label] = max(tried)
    if at_limit:
        where = "" if None in at_limit else f" for the class {listed(at_limit.keys())}"
        warn_user(
            f"n_archetypes='auto' chose the largest count that it tried{where}: "
            f"{listed(at_limit.values())}. The data may call for more. To compare larger counts, "
            "use GridSearchCV with scoring=hull_likelihood."
        )


def warn_regression_target(labels: np.ndarray, table: Table) -> None:
    """Notice many numeric classes that are tiny, or that are not numbered from 0 or 1 onwards."""
    if labels.dtype.kind not in "iuf" or len(labels) <= _MAX_UNQUESTIONED_CLASSES:
        return
    first = labels[0]
    are_numbered = first in (0, 1) and labels[-1] < first + _MAX_CLASS_NUMBER_SPAN * len(labels)
    sizes = np.bincount(table.classes)
    # In a target of counts, most values repeat often, but the largest occur only once.
    are_tiny = np.median(sizes) < _MIN_TYPICAL_CLASS_SIZE or sizes.min() == 1
    if are_tiny or not are_numbered:
        warn_user(
            f"y has {len(labels)} distinct whole numbers, and each is taken for a class. If it "
            "is a regression target, set use_labels=False. If they are classes, pass them as "
            "strings to silence this."
        )


def warn_similar_labels(labels: np.ndarray) -> None:
    """Name any of these distinct labels that differ only in case or in spaces."""
    spellings = defaultdict(list)
    for label in labels.tolist():
        if isinstance(label, str):
            spellings["".join(label.casefold().split())].append(label)
    groups = [group for group in spellings.values() if len(group) > 1]
    if groups:
        warn_user(
            f"Some labels differ only in case or spaces, and each is taken for a class of its own: "
            f"{listed(groups)}. If they mean the same, give them one spelling."
        )


def warn_other_order(X: Any, values: Any, name: str) -> None:
    """Notice that a pandas object, the argument ``name``, has the index of X in another order."""
    if not is_in_other_order(X, values):
        return
    # With repeated entries in the index, loc would multiply the rows.
    remedy = f"pass {name}.loc[X.index]" if X.index.is_unique else "sort both in the same way"
    warn_user(
        f"{name} has the index of X in another order, but rows are paired by position. To pair "
        f"them by their index, {remedy}. If the positions are right, pass {name}.to_numpy()."
    )


def warn_labels_ignored() -> None:
    """Say that ``score`` was given labels, but is not an accuracy."""
    warn_user(
        "score ignores y and returns the hull's likelihood, because the model was fitted without "
        "labels. For an accuracy, pass y to fit too. Otherwise leave y out, or set "
        "use_labels=False."
    )


def warn_images_are_series(image_shape: Sequence[int]) -> None:
    """Notice an ``image_shape`` with a side of 1, which cannot be deformed as an image."""
    grid = Grid.of_images(image_shape)
    length = grid.height * grid.width
    if grid.side > 1 or length == 1:
        return
    series_shape = length if grid.channels == 1 else (grid.channels, length)
    warn_user(
        f"image_shape={tuple(image_shape)} has a side of 1, so the samples are not deformed as "
        f"images are. If they are series or spectra, set series_shape={series_shape} instead."
    )


def warn_channels_outnumber_points(grid: Grid) -> None:
    """Notice series that seem to have their channels last."""
    if grid.channels > grid.width:
        warn_user(
            f"series_shape is read as {grid.channels} channels of only {grid.width} time points. "
            "If the channels are last, pass X.swapaxes(1, 2), and set "
            f"series_shape={(grid.width, grid.channels)}."
        )


def warn_scales(table: Table, summary: Summary, names: list[Any]) -> None:
    """Notice raw counts of unequal depth, or else a few features that dominate the rest."""
    depth_ratio = _depth_ratio(table, summary)
    if depth_ratio > _MAX_DEPTH_RATIO:
        warn_user(
            f"X looks like raw counts, and its deep rows total {depth_ratio:.0f} times its shallow "
            "ones, so the archetypes will describe depth. Divide each row by its total, with "
            "Normalizer(norm='l1') for example, and consider log1p."
        )
        return
    scale_ratio = _scale_ratio(summary.variances)
    if scale_ratio > _MAX_SCALE_RATIO:
        name = names[summary.variances.argmax()]
        warn_user(
            f"The columns are on very different scales: column {name!r} varies "
            f"{scale_ratio:,.0f} times as much as a typical one, and will decide the fit. If they "
            "have different units, put a StandardScaler before this estimator."
        )


def _depth_ratio(table: Table, summary: Summary) -> float:
    """Return the ratio of a high to a low total of a sample, or 1 if the data are not counts."""
    if table.n_features < _MIN_COUNT_FEATURES or summary.low.min() != 0:
        return 1.0
    # Pixels and ratings share one ceiling, which counts do not have.
    if (summary.high == summary.high.max()).sum() > _MAX_FEATURES_AT_CEILING:
        return 1.0
    X = np.nan_to_num(_subsample(table))
    if not (X.round() == X).all():
        return 1.0
    shallow, deep = np.quantile(X.sum(axis=1), _DEPTH_QUANTILES)
    return deep / max(shallow, 1)


def _scale_ratio(variances: Array) -> float:
    """Return the largest standard deviation over the median one, or 1 unless a few dominate."""
    descending = np.sort(variances[variances > 0])[::-1]
    n_varying = len(descending)
    if n_varying < 2:
        return 1.0
    n_dominant = n_varying // _FEATURES_PER_DOMINANT_ONE + 1
    if descending[:n_dominant].sum() < _DOMINANT_VARIANCE_SHARE * descending.sum():
        return 1.0
    return np.sqrt(descending[0] / descending[n_varying // 2])


def _subsample(table: Table) -> Array:
    return table.read(evenly_spaced(len(table), _SUBSAMPLE_SIZE))


def warn_user(message: str) -> None:
    """Give a ``DataWarning`` at the user's own line."""
    warn(message, DataWarning)
