"""The measures that the benchmarks page defines."""

import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors


def weight_error(weights, truth):
    costs = cdist(weights.T, truth.T, "sqeuclidean")
    return np.sqrt(costs[linear_sum_assignment(costs)].sum() / truth.size)


def tip_error(model, tips):
    return cdist(tips, model.archetypes_).min(axis=1).mean()


def geodesics(model, n_points, within_classes=False, most=200):
    """Return the curves between pairs of archetypes, whose points are evenly spaced."""
    A, classes = model.archetypes_, model.archetype_classes_
    pairs = itertools.combinations(range(len(A)), 2)
    pairs = [A[[i, j]] for i, j in pairs if classes[i] == classes[j] or not within_classes]
    chosen = np.random.default_rng(0).permutation(len(pairs))[:most]
    return np.stack([model.geodesic(*pairs[i], n_points) for i in chosen])


def path_error(model, skeleton):
    return KDTree(skeleton).query(geodesics(model, 200))[0].mean()


def strayness(points, X):
    search = NearestNeighbors(n_neighbors=5).fit(X)
    return (
        search.kneighbors(points.reshape(-1, X.shape[1]))[0].mean() / search.kneighbors()[0].mean()
    )


def over_the_line(curves, X):
    """Compare the strayness of the middle of curves of 11 points with that of straight lines."""
    lines = np.linspace(curves[:, 0], curves[:, -1], 11, axis=1)
    return strayness(curves[:, 3:8], X) / strayness(lines[:, 3:8], X)


def ends_found(model, X, labels, ends):
    near = labels[KDTree(X).query(model.archetypes_, 10)[1]]
    found = (near[:, :, None] == ends).sum(axis=1) >= 4
    return int(found[linear_sum_assignment(found, maximize=True)].sum())
