"""Grow the lift's trees, which see the sharp and local effects that smooth networks miss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn import config_context
from sklearn.tree import ExtraTreeClassifier

from rieaa._fitted.forest import Forest
from rieaa._numerics.arrays import Array, Indices

_N_TREES, _MOST_ROWS, _MOST_VALUES = 64, 4096, 2**21
_N_FOLDS = 4


def grow_forest(X: np.ndarray, classes: Indices, mass: Array, folds: Indices, seed: int) -> Forest:
    """Fit extremely randomised trees, each without a quarter of the folds; −1 is in none."""
    random, nodes, thresholds = np.random.default_rng(seed), [], []
    count = max(min(_MOST_ROWS, _MOST_VALUES // X.shape[1]), 256)
    for number in range(_N_TREES):
        seen = np.flatnonzero((folds < 0) | (folds % _N_FOLDS != number % _N_FOLDS))
        seen = np.sort(random.permutation(seen)[:count])
        learner = ExtraTreeClassifier(random_state=int(random.integers(2**31)))
        with config_context(assume_finite=True, skip_parameter_validation=True):
            tree = learner.fit(X[seen], classes[seen], mass[seen], check_input=False).tree_
        leaves = tree.children_right < 0
        ahead = np.where(leaves, 0, tree.children_right - np.arange(tree.node_count))
        winners = learner.classes_[tree.value[:, 0].argmax(axis=1)]
        nodes.append(np.c_[np.where(leaves, winners, tree.feature), ahead].astype(np.int32))
        thresholds.append(tree.threshold.astype(np.float32))
    roots = np.cumsum([0, *map(len, nodes[:-1])], dtype=np.int64)
    return Forest(roots, np.concatenate(nodes), np.concatenate(thresholds))


def unseen_shares(forest: Forest, X: np.ndarray, folds: Indices, n_classes: int) -> Array:
    """Return the votes of the trees that left each row out, as shares."""
    shares = np.empty((len(X), n_classes))
    for fold in range(_N_FOLDS):
        trees = replace(forest, roots=forest.roots[fold::_N_FOLDS].copy())
        left_out = folds % _N_FOLDS == fold
        shares[left_out] = trees.votes(X[left_out], n_classes) / len(trees.roots)
    return shares
