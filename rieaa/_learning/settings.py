"""What each recipe means by "auto", worked out from the training rows alone."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from rieaa._inputs.limits import sample_size
from rieaa._inputs.rows import Rows
from rieaa._inputs.training import TrainingSet
from rieaa._learning.flow import FlowSettings
from rieaa._learning.hulls.curved import RefinementSettings
from rieaa._learning.hulls.star import StarSettings
from rieaa._learning.labels.joint import LiftSettings
from rieaa._learning.training.loop import STEPS_PER_EPOCH, Schedule
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array


@dataclass(frozen=True)
class Settings:
    """Everything that decides what a fit learns."""

    counts: tuple[int, ...]
    known: Array | None
    labelled: bool
    published: bool
    hull: str
    n_init: int
    max_samples: int
    validation_fraction: float
    contraction: float | None
    flow: FlowSettings
    refinement: RefinementSettings
    refining: Schedule
    straightening: Schedule
    lift: LiftSettings | None
    star: StarSettings
    seed: int


def prepare_rows(params: Mapping[str, Any], data: TrainingSet, device: str) -> Rows:
    """Choose the units and the precision in which the flow will be trained."""
    kind = _flow_kind(params)
    built_in = kind in ("mlp", "multiscale")
    # The user's flow, and the paper's example without one, expect the data as they are.
    standardise = built_in or (kind == "identity" and params["recipe"] == "auto")
    dtype = torch.float32 if built_in or _is_convolutional(params) else torch.float64
    return Rows(data.table, data.summary, standardise, dtype, device)


def resolve(
    params: Mapping[str, Any], labelled: bool, seed: int, rows: Rows, counts: tuple[int, ...]
) -> Settings:
    """Replace each "auto" among the estimator's parameters, given the count of each class."""
    recipe = _Recipe(params, rows, seed)
    choose, flow, refining = recipe.choose, recipe.flow(), recipe.refining()
    hull, known = choose("hull", "star", "auto"), params["archetypes"]
    flat = hull == "flat" or (hull == "auto" and flow.kind == "identity")
    tuned = hull == "star" and 1 < rows.width <= 10 and len(rows) >= 200
    return Settings(
        counts=counts,
        known=None if known is None else as_array(rows.units(torch.from_numpy(known))),
        labelled=labelled,
        published=recipe.paper,
        hull=hull,
        n_init=params["n_init"],
        max_samples=sample_size(params["max_samples"], rows.table.X),
        validation_fraction=choose("validation_fraction", 0.2, 0.2),
        contraction=choose("contraction", None, None),
        flow=flow,
        refinement=recipe.refinement(flow, max(counts)),
        refining=refining,
        straightening=replace(
            refining,
            n_steps=choose("refine_steps", 0, min(4 * len(rows), 200)),
            learning_rate=choose("learning_rate", 1e-3, 0.6 * refining.learning_rate),
        ),
        lift=recipe.lift(refining) if rows.n_classes > 1 and not (recipe.paper or flat) else None,
        star=StarSettings(
            margin=params["star_margin"],
            floor=choose("star_floor", 1.0, 0.03),
            max_rank=choose("star_rank", None, 32),
            n_tuning_steps=choose("star_steps", 0, 40 if tuned else 0),
        ),
        seed=seed,
    )


class _Recipe:
    """The rules for each step."""

    def __init__(self, params: Mapping[str, Any], rows: Rows, seed: int) -> None:
        self.params, self.rows, self.seed = params, rows, seed
        self.paper, self.kind = params["recipe"] == "paper", _flow_kind(params)
        self.convolutional = _is_convolutional(params)
        self.sides = () if params["image_shape"] is None else tuple(map(int, params["image_shape"]))
        self.backs_off = params["learning_rate"] == "auto"
        # A covariance's sampling error grows with these two powers of features per row.
        self.crowding = rows.width / len(rows)
        self.sampling_noise = min(0.6 * math.sqrt(self.crowding) + self.crowding, 2.5)

    def choose(self, name: str, published: Any, learned: Any) -> Any:
        """Return the user's value, or else the recipe's."""
        given = self.params[name]
        return (published if self.paper else learned) if given == "auto" else given

    def flow(self) -> FlowSettings:
        choose, rows, n_rows = self.choose, self.rows, len(self.rows)
        narrow = rows.width <= (128 if rows.n_classes > 1 else 32)
        table_width = 64 if narrow else 128 if min(rows.width, n_rows / 10) <= 256 else 256
        width = choose("flow_width", 64, 64 if self.convolutional else table_width)
        batch_size = min(choose("batch_size", 128, self._batch_size()), n_rows)
        separation = choose("class_separation", 0.0, 0.3 if self.sides else 1.0)
        separation = separation if rows.n_classes > 1 else 0.0
        classed_table = separation and not self.sides
        noise_floor = choose("noise_floor", 0.0, None)
        if noise_floor is None:
            # Some whitening helps to tell classes apart; without them it only promotes noise.
            noise_floor = max(
                self.sampling_noise,
                0.6 if classed_table else 1.0 if separation else 0.7 * rows.largest_deviation,
            )
        # The table flow starts as the affine map of best likelihood.
        ready = self.kind == "mlp" and self.params["hull"] != "star"
        n_steps, rate = 0 if ready else 60, (2 if classed_table else 1) / max(width, 64)
        return FlowSettings(
            kind=self.kind,
            convolutional=self.convolutional,
            image_shape=self.sides,
            n_steps=choose("flow_steps", 3, 3 if self.convolutional else 2),
            width=width,
            n_scales=self.params["n_scales"],
            n_epochs=choose("max_iter", 50, math.ceil(n_steps / max(n_rows // batch_size, 1))),
            batch_size=batch_size,
            learning_rate=choose("learning_rate", 1e-3, rate if self.kind == "mlp" else 2e-3),
            anneal=not self.paper,
            backs_off=self.backs_off,
            patience=self.params["n_iter_no_change"],
            noise_floor=noise_floor,
            class_separation=separation,
        )

    def refining(self) -> Schedule:
        flow, n_rows = self.flow(), len(self.rows)
        plenty = 300 if self.convolutional else min(max(n_rows / 6, 300), 1000)
        n_steps = min(max(4.5 * math.sqrt(n_rows * self.rows.width), 20), plenty)
        if self.rows.n_classes > 1 and not self.convolutional:
            # Paths between classes are there to be looked at in images, and rarely in a table.
            n_steps = min(2 * n_steps, 700) if self.sides else min(self._lift_steps(), 1000)
        n_steps = self.choose("refine_steps", 0, int(n_steps))
        return Schedule(n_steps, flow.batch_size, flow.learning_rate, self.backs_off, self.seed)

    def refinement(self, flow: FlowSettings, count: int) -> RefinementSettings:
        # Every source row passes through the flow at every step.
        sources = min(max(128 // count, 3), 20)
        pull, distortion_penalty = 0.5, self.params["distortion_penalty"]
        if self.rows.n_classes > 1:
            # A mixture of images from one class is a blur, and so is every path from it.
            sources, pull = (1, 1.5) if self.sides else (9, 1 / 6)
            # The flow must be freer, to keep classes apart.
            distortion_penalty /= 3
        return RefinementSettings(
            jitter=min(self.sampling_noise, flow.noise_floor),
            image_shape=self.sides,
            image_shift=self.choose("image_shift", 0, min(self.sides[-2:], default=0) // 24),
            pull=pull,
            distortion_penalty=distortion_penalty,
            class_separation=flow.class_separation,
            max_sources=max(sources // 4, 1) if self.convolutional else sources,
            # Paths between classes need this freedom. Elsewhere it makes imputation worse.
            limited=self.rows.n_classes > 1 and not self.paper and self.params["hull"] != "star",
        )

    def lift(self, refining: Schedule) -> LiftSettings:
        side, n_steps = min(self.sides[-2:], default=0), self._lift_steps()
        if self.params["max_iter"] != "auto":
            n_steps = min(n_steps, STEPS_PER_EPOCH * self.params["max_iter"])
        schedule = replace(refining, n_steps=max(n_steps, refining.n_steps), learning_rate=0.05)
        if side <= 4:
            return LiftSettings(
                schedule, (), 1.1 * math.sqrt(self.rows.width / self._effective_rows())
            )
        warp = self.choose("image_shift", 0, 0.09 * side) / side
        return LiftSettings(replace(schedule, learning_rate=3e-3), self.sides, warp)

    def _lift_steps(self) -> int:
        if min(self.sides[-2:], default=0) > 4:
            return int(min(60 + 10 * math.sqrt(len(self.rows)), 8000))
        return int(min(50 + self._effective_rows() * 0.1, 4000))

    def _effective_rows(self) -> float:
        """Count the rows as Kish does, so that weighting a rare class up adds no evidence."""
        shares = np.bincount(self.rows.classes, self.rows.mass) / len(self.rows)
        return 1 / (shares**2 / np.bincount(self.rows.classes)).sum()

    def _batch_size(self) -> int:
        size = 64 if self.convolutional else 128 if len(self.rows) < 20_000 else 256
        if self.rows.n_classes > 1 and not self.sides:
            size = max(size, 192)
        # A GPU takes as long over a small batch as over a large one.
        return 4 * size if self.rows.device.startswith("cuda") and len(self.rows) >= 5000 else size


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
