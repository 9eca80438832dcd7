"""Estimate how much each column of one sample contributes to a prediction."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rieaa._numerics.arrays import BOUNDED_VALUES, Array, Indices, batches_within
from rieaa.inspection._table import Cells, Mask, as_level

# Each column costs a prediction for every background sample. So a wider table is first screened
# down to this many columns.
_MAX_COLUMNS = 80
# Screening costs two predictions for each column that it tests. Beyond this many columns it first
# tests groups of them, and keeps one in a few, until no more than this many columns are left.
_MAX_SCREENED_COLUMNS = 640
_N_GROUPS = 240
_GROUPS_PER_KEPT_GROUP = 3

# Maps rows of cells to the probability of the class that is explained.
Predictor = Callable[[Cells], Array]


def shapley_values(predict: Predictor, sample: Cells, background: Cells) -> dict[int, float]:
    """Estimate the Shapley value of each of a sample's columns, by Owen's sampling.

    Each background sample gives one hybrid, which takes a random subset of its columns from
    ``sample``. A column's value is the mean change in the prediction when a hybrid has the
    sample's cell there in place of the background's. The result maps the columns' positions to
    their values, from the largest absolute value down.
    """
    n_background, n_columns = background.shape
    from_sample = _draw_subsets(n_background, n_columns)
    hybrids = np.where(from_sample, sample, background)
    before = predict(hybrids)

    measured = np.arange(n_columns)
    if n_columns > _MAX_COLUMNS:
        # Where the class is most in doubt, no effect is hidden by a probability of 0 or 1.
        most_uncertain = hybrids[np.abs(before - 0.5).argmin()]
        measured = _screen_columns(predict, most_uncertain, sample, background)

    # Each measured column of each hybrid is swapped in turn, for the cell that it does not have.
    rows = np.tile(np.arange(n_background), len(measured))
    columns = np.repeat(measured, n_background)
    had_sample_cell = from_sample[rows, columns]
    new_cells = np.where(had_sample_cell, background[rows, columns], sample[columns])
    after = _predict_with_one_cell_changed(predict, hybrids, rows, columns, new_cells)

    gains = np.where(had_sample_cell, -1, 1) * (after - before[rows])
    effects = gains.reshape(len(measured), n_background).mean(axis=1)
    order = np.argsort(-np.abs(effects), kind="stable")
    return dict(zip(measured[order].tolist(), effects[order].tolist(), strict=True))


def _draw_subsets(n_subsets: int, n_columns: int) -> Mask:
    """Draw subsets of the columns in complementary pairs, with sizes from none to all of them."""
    rng = np.random.default_rng(0)
    n_pairs = (n_subsets + 1) // 2
    inclusion_probabilities = rng.permutation(np.linspace(0, 1, n_pairs))
    subsets = rng.random((n_pairs, n_columns)) < inclusion_probabilities[:, None]
    pairs = np.stack([subsets, ~subsets], axis=1)
    return pairs.reshape(-1, n_columns)[:n_subsets]


def _screen_columns(predict: Predictor, hybrid: Cells, sample: Cells, background: Cells) -> Indices:
    """Return the columns that seem to matter most, judged on a single hybrid.

    The importance of some columns is the change in the prediction between the sample's cells and
    other ones, times the share of background samples that differ from the sample there.
    """
    differs = _differs(background, sample)
    shares = differs.mean(axis=0)
    other_cells = background[differs.argmax(axis=0), np.arange(len(sample))]

    def importances(groups: list[Indices]) -> Array:
        with_own = _predict_with_groups_replaced(predict, hybrid, groups, sample)
        with_other = _predict_with_groups_replaced(predict, hybrid, groups, other_cells)
        return np.abs(with_own - with_other) * [shares[group].max() for group in groups]

    columns = np.flatnonzero(shares)
    rng = np.random.default_rng(0)
    while len(columns) > _MAX_SCREENED_COLUMNS:
        groups = np.array_split(rng.permutation(columns), _N_GROUPS)
        ranking = np.argsort(-importances(groups), kind="stable")
        kept = ranking[: _N_GROUPS // _GROUPS_PER_KEPT_GROUP]
        columns = np.concatenate([groups[number] for number in kept])

    by_column = np.zeros(len(sample))
    by_column[columns] = importances(list(columns[:, None]))
    return np.sort(np.argsort(-by_column, kind="stable")[:_MAX_COLUMNS])


def _differs(background: Cells, sample: Cells) -> Mask:
    """Mark the cells that differ from the sample's. Two missing values count as equal."""
    if background.dtype != object and sample.dtype != object:
        return (background != sample) & ~(np.isnan(background) & np.isnan(sample))
    as_levels = np.vectorize(as_level, otypes=[object])
    return as_levels(background) != as_levels(sample)


def _predict_with_groups_replaced(
    predict: Predictor, row: Cells, groups: list[Indices], new_cells: Cells
) -> Array:
    """For each group of columns, predict a copy of ``row`` that has ``new_cells`` in them."""
    predictions = np.empty(len(groups))
    for batch in batches_within(BOUNDED_VALUES, len(groups), len(row)):
        copies = np.tile(row, (len(groups[batch]), 1))
        for copy, group in zip(copies, groups[batch], strict=True):
            copy[group] = new_cells[group]
        predictions[batch] = predict(copies)
    return predictions


def _predict_with_one_cell_changed(
    predict: Predictor, table: Cells, rows: Indices, columns: Indices, new_cells: Cells
) -> Array:
    """For each i, predict a copy of ``table[rows[i]]`` with ``new_cells[i]`` in ``columns[i]``."""
    predictions = np.empty(len(rows))
    for batch in batches_within(BOUNDED_VALUES, len(rows), table.shape[1]):
        copies = table[rows[batch]]
        copies[np.arange(len(copies)), columns[batch]] = new_cells[batch]
        predictions[batch] = predict(copies)
    return predictions
