import copy

import joblib
import numpy as np
import torch
from torch import nn

from rieaa import RiemannianArchetypalAnalysis

_FITS = {}


def quick(n_archetypes=3, **params):
    """An estimator that takes every step, but only a little of each."""
    small = {"max_iter": 2, "refine_steps": 5, "flow_width": 8, "n_init": 1, "random_state": 0}
    return RiemannianArchetypalAnalysis(n_archetypes, **small | params)


def shared_fit(model, X, y=None):
    """Fit once for all tests that ask alike. The copies share their arrays and lazy caches."""
    key = joblib.hash((model.get_params(), X, y))
    if key not in _FITS:
        _FITS[key] = model.fit(X, y)
    return copy.copy(_FITS[key])


def blobs(n_rows=90, n_features=5, seed=0):
    random = np.random.default_rng(seed)
    y = np.arange(n_rows) % 3
    return 3 * random.normal(size=(3, n_features))[y] + random.normal(size=(n_rows, n_features)), y


def assert_on_simplex(weights):
    assert np.isfinite(weights).all()
    assert weights.min() >= 0
    np.testing.assert_allclose(weights.sum(axis=1), 1, atol=1e-9)


def shaken(module, size=0.1):
    """Move a fresh flow away from the affine map at which it starts."""
    generator = torch.Generator().manual_seed(1)
    for parameter in module.parameters():
        parameter.data += size * torch.randn(parameter.shape, generator=generator)
    return module


class Identity(nn.Module):
    def forward(self, x):
        return x

    def inverse(self, z):
        return z


class Shear(nn.Module):
    """A user's flow, which declares no determinant."""

    def __init__(self):
        super().__init__()
        self.bend = nn.Parameter(torch.tensor(0.0))
        self.log_scale = nn.Parameter(torch.tensor(0.0))

    def forward(self, x):
        bent = torch.cat([x[:, :1], x[:, 1:] - self.bend * x[:, :1] ** 2], dim=1)
        return bent * self.log_scale.exp()

    def inverse(self, z):
        z = z / self.log_scale.exp()
        return torch.cat([z[:, :1], z[:, 1:] + self.bend * z[:, :1] ** 2], dim=1)


def simplex(n_rows, seed=0):
    random = np.random.default_rng(seed)
    corners = random.uniform(1, 5, (3, 8))
    return random.dirichlet([0.5] * 3, n_rows) @ corners + random.normal(
        0, 0.1, (n_rows, 8)
    ), corners


def with_missing(X, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < 0.3, np.nan, X)


# Two tips leave the origin, and a stem that forks into two more.
AXES = np.eye(6)
FORK = 3 * AXES[0]
TIPS = np.array([2 * AXES[1], 2 * AXES[2], FORK + 1.5 * AXES[3], FORK + 1.5 * AXES[4]])


def two_forks(n_rows=1000):
    random = np.random.default_rng(0)
    starts, stops = np.outer([0, 0, 1, 1, 0], FORK), np.vstack([TIPS, FORK])
    edges, times = random.integers(5, size=n_rows), random.random((n_rows, 1))
    return random.normal(starts[edges] + times * (stops - starts)[edges], 0.1), edges
