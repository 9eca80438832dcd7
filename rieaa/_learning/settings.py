"""What each recipe means by "auto", worked out from the training rows alone."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from rieaa._inputs.limits import sample_size
from rieaa._inputs.rows import Rows, mean_and_variances
from rieaa._learning.star import StarSettings
from rieaa._numerics.arrays import Indices
from rieaa._numerics.principal import principal_directions


@dataclass(frozen=True)
class FlowSettings:
    """Step 1. Nothing here depends on the number of archetypes, so its result can be cached."""

    kind: str | nn.Module
    convolutional: bool
    image_shape: tuple[int, ...]
    n_steps: int
    width: int
    n_scales: int
    n_epochs: int
    batch_size: int
    learning_rate: float
    anneal: bool
    patience: int
    noise_floor: float
    class_separation: float


@dataclass(frozen=True)
class RefinementSettings:
    """Step 4."""

    n_steps: int
    batch_size: int
    learning_rate: float
    jitter: float
    image_shape: tuple[int, ...]
    image_shift: int
    distortion_penalty: float
    class_separation: float
    n_bridges: int
    max_sources: int


@dataclass(frozen=True)
class Settings:
    """Everything that decides what a fit learns."""

    n_archetypes: int
    labelled: bool
    hull: str
    n_init: int
    max_samples: int
    validation_fraction: float
    contraction: float | None
    rescale_latent: bool
    flow: FlowSettings
    refinement: RefinementSettings
    star: StarSettings
    seed: int


def prepare_rows(params: Mapping[str, Any], X: Any, classes: Indices, device: str) -> Rows:
    """Choose the units and the precision in which the flow will be trained."""
    kind = _flow_kind(params)
    built_in = kind in ("mlp", "multiscale")
    # The user's flow, and the paper's example without one, expect the data as they are.
    standardise = built_in or (kind == "identity" and params["recipe"] == "auto")
    dtype = torch.float32 if built_in or _is_convolutional(params) else torch.float64
    mean, variances = mean_and_variances(X)
    return Rows(X, classes, mean, float(variances.mean()) ** 0.5 or 1.0, standardise, dtype, device)


def _is_convolutional(params: Mapping[str, Any]) -> bool:
    kind = _flow_kind(params)
    return kind == "multiscale" or (
        isinstance(kind, nn.Module) and params["image_shape"] is not None
    )


def _flow_kind(params: Mapping[str, Any]) -> Any:
    """Resolve ``flow="auto"``."""
    if params["flow"] != "auto":
        return params["flow"]
    # Refinement needs a thousand steps or more, which only the table flow affords on a CPU.
    published = params["recipe"] == "paper" and params["image_shape"] is not None
    return "multiscale" if published else "mlp"


def resolve(params: Mapping[str, Any], rows: Rows, labelled: bool, seed: int) -> Settings:
    """Replace each "auto" among the estimator's parameters."""
    paper, kind = params["recipe"] == "paper", _flow_kind(params)
    convolutional = _is_convolutional(params)
    n_rows, size = len(rows), rows.width

    def choose(name: str, published: Any, learned: Any) -> Any:
        return (published if paper else learned) if params[name] == "auto" else params[name]

    # A covariance's sampling error grows with these two powers of features per row.
    jitter = min(0.6 * math.sqrt(size / n_rows) + size / n_rows, 2.5)
    plenty = 300 if convolutional else min(max(n_rows / 6, 300), 2000)
    n_updates = int(min(max(4.5 * math.sqrt(n_rows * size), 40), plenty))
    table_width = 64 if size <= 32 else 128 if min(size, n_rows / 10) <= 256 else 256
    width = choose("flow_width", 64, 64 if convolutional else table_width)
    batch_size = choose("batch_size", 128, 64 if convolutional else 128 if n_rows < 5000 else 256)
    rate = choose("learning_rate", 1e-3, 1 / max(width, 64) if kind == "mlp" else 2e-3)
    separation = choose("class_separation", 0.0, 1.0) if rows.n_classes > 1 else 0.0
    first_updates = min(max(n_updates // 4, 20), 300)
    # Every source row passes through the flow at every step of refinement.
    sources = 256 // (rows.n_classes * params["n_archetypes"])

    noise_floor = choose("noise_floor", 0.0, None)
    if noise_floor is None:
        # Some whitening helps to tell classes apart; without them it only promotes noise.
        noise_floor = max(jitter, 0.3 if separation else 0.7 * _largest_deviation(rows))
    sides = () if params["image_shape"] is None else tuple(map(int, params["image_shape"]))
    flow = FlowSettings(
        kind=kind,
        convolutional=convolutional,
        image_shape=sides,
        n_steps=choose("flow_steps", 3, 3 if convolutional else 2),
        width=width,
        n_scales=params["n_scales"],
        n_epochs=choose("max_iter", 50, math.ceil(first_updates / max(n_rows // batch_size, 1))),
        batch_size=batch_size,
        learning_rate=rate,
        anneal=not paper,
        patience=params["n_iter_no_change"],
        noise_floor=noise_floor,
        class_separation=separation,
    )
    refinement = RefinementSettings(
        n_steps=choose("refine_steps", 0, n_updates),
        batch_size=batch_size,
        learning_rate=rate,
        jitter=min(jitter, noise_floor),
        image_shape=sides,
        image_shift=choose("image_shift", 0, min(sides[-2:], default=0) // 24),
        distortion_penalty=params["distortion_penalty"],
        class_separation=separation,
        # With few features the hull has little room to stray, and a tether costs accuracy.
        n_bridges=48 if size > 32 else 0,
        max_sources=max(sources // 8, 1) if convolutional else min(max(sources, 3), 20),
    )
    star = StarSettings(
        margin=params["star_margin"],
        floor=choose("star_floor", 1.0, 0.03),
        max_rank=choose("star_rank", None, 32),
        n_tuning_steps=choose("star_steps", 0, 40 if 1 < size <= 10 and n_rows >= 200 else 0),
    )
    return Settings(
        n_archetypes=params["n_archetypes"],
        labelled=labelled,
        hull=choose("hull", "star", "auto"),
        n_init=params["n_init"],
        max_samples=sample_size(params["max_samples"], rows.X),
        validation_fraction=choose("validation_fraction", 0.2, 0.1),
        contraction=choose("contraction", None, None),
        rescale_latent=not paper,
        flow=flow,
        refinement=refinement,
        star=star,
        seed=seed,
    )


def _largest_deviation(rows: Rows) -> float:
    """Return the deviation along the first principal direction, in standardised units."""
    return max(float(principal_directions(rows.overview(), 1)[1][0]) ** 0.5, 1.0)
