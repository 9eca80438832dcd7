"""What each recipe means by "auto", for a training set of n distinct rows and d columns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from rieaa._inputs.limits import max_resident_samples, resolve_max_samples
from rieaa._inputs.samples import Samples
from rieaa._inputs.training import TrainingSet
from rieaa._learning.flow import FlowSettings
from rieaa._learning.hulls.curved import RefinementSettings
from rieaa._learning.hulls.star import StarSettings
from rieaa._learning.labels.head import HeadSettings
from rieaa._learning.training.loop import STEPS_PER_EPOCH, Schedule
from rieaa._numerics.arrays import Array
from rieaa._numerics.images import ImageShape
from rieaa._numerics.tensors import as_array

# Images this small have nothing to convolve, so the class head reads them as a table.
_LARGEST_TABLE_SIDE = 4
# In smaller images a stroke is about one pixel wide, so they are tables to the flow.
_LEAST_DEFORMED_SIDE = 12
_MOST_HEAD_STEPS, _JOINT_STEPS = 6400, 100
# Classical archetypes often have several nearly equal optima. The weights are only steady if
# every seed finds the best, so the final fit multiplies its restarts by this.
_THOROUGH = 5
# The a of ν(s) = log(a·s + 1). Around an arm the hull's width falls as 1 / log(a), hence its size.
_CONTRACTIONS = {"flat": 0.0, "curved": 0.0, "arms": 1e12, "star": 10.0}


@dataclass(frozen=True)
class Settings:
    """Everything but the number of archetypes that decides what a fit learns.

    ``known`` archetypes are in the flow's units. The columns' ``ranges`` are in the data's, and
    take in those archetypes. So are the ``limits`` at which decoding ends, if it does.
    ``mixed_after_flow`` has archetypes sought and mixed in latent space, and not as data.
    ``star_density`` takes the star for the density, and not a mixture of Gaussians.
    """

    known: Array | None
    ranges: Array
    limits: Array | None
    labelled: bool
    hull: str
    n_init: int
    final_n_init: int
    mixed_after_flow: bool
    standardise_latent: bool
    star_density: bool
    max_samples: int
    validation_fraction: float
    contractions: dict[str, float]
    flow: FlowSettings
    refinement: RefinementSettings
    refining: Schedule
    straightening: Schedule
    head: HeadSettings | None
    class_weights: Array | None
    star: StarSettings
    seed: int


def prepare_samples(params: Mapping[str, Any], data: TrainingSet, device: str) -> Samples:
    """Choose the units and the precision in which the flow will be trained."""
    kind = _flow_kind(params)
    built_in = kind in ("mlp", "multiscale")
    # The user's flow, and the paper's example without one, expect the data as they are.
    standardise = built_in or (kind == "identity" and params["recipe"] == "auto")
    dtype = torch.float32 if built_in or _is_convolutional(params) else torch.float64
    return Samples(data.table, data.summary, standardise, dtype, device)


def resolve(params: Mapping[str, Any], labelled: bool, seed: int, rows: Samples) -> Settings:
    """Replace each "auto" among the estimator's parameters, but for the number of archetypes."""
    choose, paper = partial(_choose, params), params["recipe"] == "paper"
    hull, known = choose("hull", "star", "auto"), params["archetypes"]
    flow = _flow(params, rows)
    refining = _refining(params, rows, flow, seed)
    if hull == "auto" and (flow.kind == "identity" or rows.n_classes > 1 or flow.deforms):
        hull = "flat" if flow.kind == "identity" else "curved"
    starred = paper or hull == "star"
    # The star's likelihood needs an integral over the sphere, which few columns make dependable.
    tuned = hull == "star" and 1 < rows.n_features <= 10 and len(rows) >= 200
    # With one row of each class, no row could be held out to test a class head.
    testable = 1 < rows.n_classes < len(rows)
    ends = np.vstack([rows.summary.low, rows.summary.high, *([] if known is None else known)])
    ranges = np.quantile(ends, [0, 1], axis=0)
    return Settings(
        known=None if known is None else as_array(rows.units(torch.from_numpy(known))),
        ranges=ranges,
        limits=None if starred and not flow.deforms else ranges,
        labelled=labelled,
        hull=hull,
        n_init=params["n_init"],
        final_n_init=params["n_init"] * (1 if paper or labelled else _THOROUGH),
        mixed_after_flow=starred or _shorter_side(params) >= _LEAST_DEFORMED_SIDE,
        standardise_latent=not paper,
        star_density=starred,
        max_samples=resolve_max_samples(params["max_samples"], rows.table.X),
        validation_fraction=choose("validation_fraction", 0.2, 0.2),
        contractions={k: float(choose("contraction", a, a)) for k, a in _CONTRACTIONS.items()},
        flow=flow,
        refinement=_refinement(params, rows, flow),
        refining=refining,
        straightening=replace(refining, n_steps=choose("refine_steps", 0, 200)),
        head=_head(params, rows, refining) if testable and not (paper or hull == "flat") else None,
        class_weights=params["class_weight"],
        star=StarSettings(
            margin=params["star_margin"],
            floor=choose("star_floor", 1.0, 0.03),
            max_rank=choose("star_rank", None, 32),
            n_tuning_steps=choose("star_steps", 0, 40 if tuned else 0),
        ),
        seed=seed,
    )


def _choose(params: Mapping[str, Any], name: str, published: Any, default: Any) -> Any:
    """Return the user's value, or else the recipe's."""
    if params[name] != "auto":
        return params[name]
    return published if params["recipe"] == "paper" else default


def _flow(params: Mapping[str, Any], rows: Samples) -> FlowSettings:
    choose, kind, labelled = partial(_choose, params), _flow_kind(params), rows.n_classes > 1
    convolutional = _is_convolutional(params)
    n, d = len(rows), rows.n_features
    # A wider network lowers the error only where there are both columns and rows to fill it. The
    # labelled run is short, so it takes longer steps with a smaller flow.
    wide = 64 if convolutional or labelled else max(min(2 * d, n // 8, 256), 64)
    width = choose("flow_width", 64, wide)
    batch_size = _batch_size(params, rows, 192 if labelled else 128)
    rate = (3 if labelled else 1) / max(width, 64) if kind == "mlp" else 2e-3
    # The table flow starts as the affine map of best likelihood. Others take about 60 steps.
    ready = kind == "mlp" and params["hull"] != "star"
    settings = FlowSettings(
        kind=kind,
        convolutional=convolutional,
        deforms=False,
        image_shape=_image_shape(params),
        n_steps=choose("flow_steps", 3, 3 if convolutional else 1 if labelled else 2),
        width=width,
        n_scales=params["n_scales"],
        n_epochs=choose("max_iter", 50, 0 if ready else math.ceil(60 / (n // batch_size))),
        batch_size=batch_size,
        learning_rate=choose("learning_rate", 1e-3, rate),
        anneal=params["recipe"] != "paper",
        backs_off=params["learning_rate"] == "auto",
        patience=params["n_iter_no_change"],
        # Whitening the weak directions would only promote noise.
        noise_floor=choose("noise_floor", 0.0, 0.7 * rows.leading_std),
        class_separation=choose("class_separation", 0.0, 1.0) if labelled else 0.0,
    )
    if not _deforms(params):
        return settings
    return replace(
        settings,
        deforms=True,
        n_steps=choose("flow_steps", None, 2),
        width=choose("flow_width", None, 32),
        n_epochs=choose("max_iter", None, 18),
        batch_size=choose("batch_size", None, 12),
        learning_rate=choose("learning_rate", None, 3e-3),
    )


def _batch_size(params: Mapping[str, Any], rows: Samples, usual: int) -> int:
    # With many rows the steps are capped, and small batches would leave the fit short of passes.
    return min(_choose(params, "batch_size", 128, 256 if len(rows) >= 20_000 else usual), len(rows))


def _refining(params: Mapping[str, Any], rows: Samples, flow: FlowSettings, seed: int) -> Schedule:
    # Small fits must be quick. Large ones go on gaining, up to a bound on the time.
    n_steps = min(5 * math.sqrt(len(rows) * rows.n_features), max(len(rows) / 6, 300), 1000)
    if rows.n_classes > 1:
        n_steps = _joint_steps(params, rows)
    # A bound on the time, as a convolutional flow's steps are far dearer.
    n_steps = min(n_steps, 300) if flow.convolutional else n_steps
    n_steps = _choose(params, "refine_steps", 0, 0 if flow.deforms else n_steps)
    return Schedule(int(n_steps), flow.batch_size, flow.learning_rate, flow.backs_off, seed)


def _refinement(params: Mapping[str, Any], rows: Samples, flow: FlowSettings) -> RefinementSettings:
    return RefinementSettings(
        # The sampling error of a covariance's directions grows as √(d/n).
        jitter=min(math.sqrt(rows.n_features / len(rows)), flow.noise_floor)
        * (rows.n_classes == 1),
        image_shape=flow.image_shape,
        warp=_choose(params, "image_shift", 0, 0) / _shorter_side(params),
        # With labels the weights must also classify, so the plain blend counts for less.
        blend=(1 if rows.n_classes > 1 else 1 / 0.15) * params["distortion_penalty"],
        class_separation=flow.class_separation,
    )


def _head(params: Mapping[str, Any], rows: Samples, refining: Schedule) -> HeadSettings:
    n_rows = max_resident_samples(rows.table.X, rows.n_classes)
    size = _batch_size(params, rows, 128)
    joint = replace(refining, n_steps=_joint_steps(params, rows))
    if (side := _shorter_side(params)) <= _LARGEST_TABLE_SIDE:
        # Held-out rows end this run. The number only bounds its time.
        n_steps = _within_max_iter(params, min(5 * len(rows), 400 + len(rows), _MOST_HEAD_STEPS))
        schedule = replace(refining, n_steps=n_steps, batch_size=size, learning_rate=0.02)
        return HeadSettings(n_rows, schedule, replace(joint, learning_rate=0.05), None, 0.0)
    n_steps = _within_max_iter(params, min(60 + 10 * math.sqrt(len(rows)), _MOST_HEAD_STEPS))
    warp = _choose(params, "image_shift", 0, 0.09 * side) / side
    schedule = replace(refining, n_steps=n_steps, batch_size=size, learning_rate=3e-3)
    joint = replace(joint, batch_size=size, learning_rate=3e-3)
    return HeadSettings(n_rows, schedule, joint, _image_shape(params), warp)


def _joint_steps(params: Mapping[str, Any], rows: Samples) -> int:
    """Give the smallest fits a shorter run, which keeps them quick."""
    return _within_max_iter(params, min(15 + len(rows), _JOINT_STEPS))


def _within_max_iter(params: Mapping[str, Any], n_steps: float) -> int:
    most = math.inf if params["max_iter"] == "auto" else STEPS_PER_EPOCH * params["max_iter"]
    return int(min(n_steps, most))


def _image_shape(params: Mapping[str, Any]) -> ImageShape | None:
    return None if params["image_shape"] is None else ImageShape.of(params["image_shape"])


def _shorter_side(params: Mapping[str, Any]) -> int:
    return image.shorter_side if (image := _image_shape(params)) else 1


def _is_convolutional(params: Mapping[str, Any]) -> bool:
    kind = _flow_kind(params)
    own = isinstance(kind, nn.Module)
    return kind == "multiscale" or (own and params["image_shape"] is not None)


def _flow_kind(params: Mapping[str, Any]) -> Any:
    """Resolve ``flow="auto"``."""
    if params["flow"] != "auto":
        return params["flow"]
    published = params["recipe"] == "paper" and params["image_shape"] is not None
    return "multiscale" if published or _deforms(params) else "mlp"


def _deforms(params: Mapping[str, Any]) -> bool:
    """Tell whether the flow learns from deformed images. Arms need the quick steps of "mlp"."""
    flow, hull = params["flow"], params["hull"]
    wanted = flow == "multiscale" or (flow == "auto" and hull not in ("flat", "arms"))
    return wanted and params["recipe"] == "auto" and _shorter_side(params) >= _LEAST_DEFORMED_SIDE
