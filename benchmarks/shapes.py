"""Simplices and stars of known counts, over a range of sizes, bends and noise."""

import itertools

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from sklearn.neighbors import radius_neighbors_graph
from sklearn.utils import Bunch

from rieaa.datasets import make_curved_tree


def simplex(count, n_rows, width, curved, noisy, random):
    """Mix random corners. A curved simplex has bowed edges, or is seen through tanh or a wave."""
    corners = random.normal(size=(count, width))
    if width < 2 * count:
        # Random corners in so few columns nearly lie in one plane.
        corners += 2 * np.linalg.qr(random.normal(size=(width, count))).Q.T
    weights = random.dirichlet([random.choice([0.3, 0.5, 1.0])] * count, n_rows)
    X = weights @ corners
    bend = random.choice(["bows", "tanh", "wave"]) if curved else None
    if bend == "bows":
        first, second = np.triu_indices(count, 1)
        X += weights[:, first] * weights[:, second] @ random.normal(size=(len(first), width))
    elif bend == "tanh":
        X = np.tanh(X)
    elif bend == "wave":
        X += 0.4 * np.sin(X @ random.normal(size=(width, width)) * 2 / width**0.5)
    return X + (0.3 if noisy else 0.03) * X.var(axis=0).mean() ** 0.5 * random.normal(size=X.shape)


def star(count, n_rows, width, curved, noisy, random):
    shape = {"n_arms": count, "n_features": width, "curvature": float(curved)}
    noise = 0.03 if not noisy else 0.2 if width <= 20 else 0.12
    return make_curved_tree(n_rows, noise=noise, random_state=random.integers(2**31), **shape).data


def shapes(seed):
    """Yield 48 sets: a name, the rows, and the true count."""
    both = False, True
    grid = itertools.product((simplex, star), both, both, range(3, 9))
    for number, (draw, curved, noisy, count) in enumerate(grid):
        random = np.random.default_rng([seed, number])
        n_rows = int(random.choice([300, 600, 1000, 3000]))
        width = max(int(random.choice([5, 10, 20, 50, 100])), count)
        kind = f"{'noisy' if noisy else 'clean'} {'curved' if curved else 'straight'}"
        yield f"{kind} {draw.__name__}", draw(count, n_rows, width, curved, noisy, random), count


def forked_tree(n_rows, n_forks, noise, seed, width=10):
    """Draw rows evenly along bowed edges of length 1.5 to 2, which meet three at each fork."""
    random = np.random.default_rng(seed)

    def across(direction):
        drawn = random.normal(size=width)
        drawn -= drawn @ direction * direction
        return drawn / np.linalg.norm(drawn)

    edges, tips = [], [(np.zeros(width), np.eye(width)[0])]
    for fork in range(n_forks):
        start, ahead = tips.pop(0)
        side = across(ahead)
        headings = [ahead / 2 + sign * 0.75**0.5 * side for sign in (1, -1)]
        for heading in headings + [-ahead] * (fork == 0):
            length = random.uniform(1.5, 2)
            edges.append([start, length * heading, 0.6 * length * across(heading)])
            tips.append((start + length * heading, heading))

    def points(chosen, times):
        starts, spans, bows = np.array(edges)[chosen].transpose(1, 0, 2)
        return starts + times[:, None] * spans + (times * (1 - times))[:, None] * bows

    count, grid = len(edges), np.linspace(0, 1, 500)
    clean = points(random.integers(count, size=n_rows), random.random(n_rows))
    skeleton = points(np.arange(count).repeat(len(grid)), np.tile(grid, count))
    graph = radius_neighbors_graph(skeleton, 0.02, mode="distance")
    first_tip, on_skeleton = (KDTree(skeleton).query(at)[1] for at in (tips[0][0], clean))
    return Bunch(
        depths=dijkstra(graph, directed=False, indices=first_tip)[on_skeleton],
        data=clean + noise * random.normal(size=clean.shape),
        archetypes=np.array([tip for tip, _ in tips]),
        skeleton=skeleton,
    )


def ellipses(sizes, side):
    """Draw a white ellipse for each row of centre and half-axes, in a frame from −1 to 1."""
    x, y, wide, tall = sizes.T[:, :, None, None]
    grid = (2 * np.arange(side) + 1) / side - 1
    outside = (np.hypot((grid - x) / wide, (grid[:, None] - y) / tall) - 1) * np.sqrt(wide * tall)
    return (0.5 - outside * side / 2).clip(0, 1).reshape(len(sizes), -1)


def ellipse_sizes(count, seed):
    return np.random.default_rng(seed).uniform(
        [-0.25] * 2 + [0.25] * 2, [0.25] * 2 + [0.6] * 2, (count, 4)
    )
