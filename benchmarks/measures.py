"""The measures that the benchmarks page defines."""

import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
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


def midpoint(model, x, y):
    return model.geodesic(x, y, 3)[1]


def grey_share(images, ends):
    """Return the share of pixels in the middle half between ``ends``, which are black and white."""
    return np.mean(np.abs((images - ends[0]) / np.ptp(ends) - 0.5) < 0.25)


def random_pairs(count):
    random = np.random.default_rng(0)
    return np.array([random.choice(count, 2, replace=False) for _ in range(150)])


def grey(midpoint, images, ends):
    """Compare the share of grey pixels at the midpoints of 150 pairs with their cross-fades'."""
    pairs = images[random_pairs(len(images))]
    middles = np.stack([midpoint(*pair) for pair in pairs])
    return grey_share(middles, ends) / grey_share(pairs.mean(axis=1), ends)


def matched_ends(archetypes, cells):
    """Mark the ends that have an archetype of their own. The optional ends come last."""
    near = cells.labels[KDTree(cells.X).query(archetypes, 10)[1]]
    ends = [*cells.ends, *cells.get("optional_ends", ())]
    found = np.transpose([np.isin(near, end.split("|")).sum(axis=1) >= 4 for end in ends])
    # An optional end never takes an archetype from a required one.
    worth = found * np.where(np.arange(len(ends)) < len(cells.ends), 100, 1)
    rows, columns = linear_sum_assignment(worth, maximize=True)
    return np.isin(np.arange(len(ends)), columns[found[rows, columns]])


def ends_found(archetypes, cells):
    """Return how many ends have an archetype, and how many archetypes are spare."""
    is_matched = matched_ends(archetypes, cells)
    return int(is_matched[: len(cells.ends)].sum()), len(archetypes) - int(is_matched.sum())


def relative_error(points, X, mean):
    return np.square(X - points).sum() / np.square(X - mean).sum()


def drift(weights, others):
    costs = cdist(weights.T, others.T, "cityblock")
    return costs[linear_sum_assignment(costs)].sum() / (2 * len(weights))


def roughness(weights, X):
    nearest = NearestNeighbors(n_neighbors=1).fit(X).kneighbors()[1][:, 0]
    return np.square(weights - weights[nearest]).sum(axis=1).mean() / (2 * weights.var(0).sum())


def lineage_steps(edges):
    """Return the labels of a lineage, and the number of edges between each two."""
    names, numbers = np.unique(edges, return_inverse=True)
    links = np.zeros((len(names),) * 2)
    links[tuple(numbers.reshape(-1, 2).T)] = 1
    return names, shortest_path(links, directed=False)


def lineage_correlation(weights, labels, edges):
    names, steps = lineage_steps(edges)
    known = np.flatnonzero(np.isin(labels, names))
    first, second = np.random.default_rng(0).choice(known, (2, 20_000))
    apart = steps[np.searchsorted(names, labels[first]), np.searchsorted(names, labels[second])]
    return spearmanr(np.abs(weights[first] - weights[second]).sum(axis=1), apart).statistic
