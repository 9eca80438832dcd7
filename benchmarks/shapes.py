"""Simplices and stars of known counts, over a range of sizes, bends and noise."""

import itertools

import numpy as np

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
