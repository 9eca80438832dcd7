"""What each recipe means by "auto", worked out from the training rows alone."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from rieaa._inputs.limits import sample_size
from rieaa._inputs.rows import Rows
from rieaa._inputs.training import TrainingSet
from rieaa._learning.flow import FlowSettings
from rieaa._learning.hulls.curved import RefinementSettings
from rieaa._learning.hulls.star import StarSettings
from rieaa._learning.labels.lifting import LiftSettings
from rieaa._learning.training.loop import STEPS_PER_EPOCH, Schedule
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array


@dataclass(frozen=True)
class Settings:
    """Everything that decides what a fit learns."""

    n_archetypes: int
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


def resolve(params: Mapping[str, Any], rows: Rows, labelled: bool, seed: int) -> Settings:
    """Replace each "auto" among the estimator's parameters."""
    recipe = _Recipe(params, rows, seed)
    choose, flow, refining = recipe.choose, recipe.flow(), recipe.refining()
    hull, known = choose("hull", "star", "auto"), params["archetypes"]
    flat = hull == "flat" or (hull == "auto" and flow.kind == "identity")
    tuned = hull == "star" and 1 < rows.width <= 10 and len(rows) >= 200
    return Settings(
        n_archetypes=params["n_archetypes"],
        known=None if known is None else as_array(rows.units(torch.from_numpy(known))),
        labelled=labelled,
        published=recipe.paper,
        hull=hull,
        n_init=params["n_init"],
        max_samples=sample_size(params["max_samples"], rows.table.X),
        validation_fraction=choose("validation_fraction", 0.2, 0.2),
        contraction=choose("contraction", None, None),
        flow=flow,
        refinement=recipe.refinement(flow),
        refining=refining,
        straightening=replace(
            refining,
            n_steps=choose("refine_steps", 0, min(4 * len(rows), 200)),
            learning_rate=choose("learning_rate", 1e-3, 0.6 * refining.learning_rate),
        ),
        lift=recipe.lift() if rows.n_classes > 1 and not (recipe.paper or flat) else None,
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
        # The lift tells classes apart, so narrow labelled data need only a light flow.
        light = rows.n_classes > 1 and rows.width <= 128
        table_width = (
            64 if light or rows.width <= 32 else 128 if min(rows.width, n_rows / 10) <= 256 else 256
        )
        width = choose("flow_width", 64, 64 if self.convolutional else table_width)
        batch_size = choose("batch_size", 128, self._batch_size())
        separation = choose("class_separation", 0.0, 0.3 if self.sides else 1.0)
        separation = separation if rows.n_classes > 1 else 0.0
        classed_table = separation and not self.sides
        noise_floor = choose("noise_floor", 0.0, None)
        if noise_floor is None:
            # Some whitening helps to tell classes apart; without them it only promotes noise.
            noise_floor = max(
                self.sampling_noise,
                0.3 if classed_table else 1.0 if separation else 0.7 * rows.largest_deviation,
            )
        # The table flow starts as the affine map of best likelihood, but knows no classes.
        ready = self.kind == "mlp" and self.params["hull"] != "star" and not classed_table
        n_steps = 0 if ready else 60
        return FlowSettings(
            kind=self.kind,
            convolutional=self.convolutional,
            image_shape=self.sides,
            n_steps=choose("flow_steps", 3, 3 if self.convolutional else 1 if light else 2),
            width=width,
            n_scales=self.params["n_scales"],
            n_epochs=choose("max_iter", 50, math.ceil(n_steps / max(n_rows // batch_size, 1))),
            batch_size=batch_size,
            learning_rate=choose(
                "learning_rate", 1e-3, 1 / max(width, 64) if self.kind == "mlp" else 2e-3
            ),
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
            n_steps = min(2 * n_steps, 700) if self.sides else n_steps / 3
        n_steps = self.choose("refine_steps", 0, int(n_steps))
        return Schedule(n_steps, flow.batch_size, flow.learning_rate, self.backs_off, self.seed)

    def refinement(self, flow: FlowSettings) -> RefinementSettings:
        # Every source row passes through the flow at every step.
        sources = 128 // (self.rows.n_classes * self.params["n_archetypes"])
        return RefinementSettings(
            jitter=min(self.sampling_noise, flow.noise_floor),
            image_shape=self.sides,
            image_shift=self.choose("image_shift", 0, min(self.sides[-2:], default=0) // 24),
            # In many dimensions, the space between two classes is emptier than any within one.
            pull=1.5 if self.rows.n_classes > 1 and self.rows.width > 32 else 0.5,
            distortion_penalty=self.params["distortion_penalty"],
            class_separation=flow.class_separation,
            max_sources=max(sources // 4, 1) if self.convolutional else min(max(sources, 3), 20),
        )

    def lift(self) -> LiftSettings:
        n_rows, images = len(self.rows), min(self.sides[-2:], default=0) > 4
        if images:
            n_steps, rate = min(60 + 12 * math.sqrt(n_rows), 8000), 3e-3
        else:
            n_steps, rate = min(70 + 0.2 * n_rows, 4000), 0.02
        if self.params["max_iter"] != "auto":
            n_steps = min(n_steps, STEPS_PER_EPOCH * self.params["max_iter"])
        batch_size = self.choose("batch_size", 128, self._batch_size() if n_rows >= 20_000 else 96)
        schedule = Schedule(
            int(n_steps),
            batch_size,
            self.choose("learning_rate", 1e-3, rate),
            self.backs_off,
            self.seed,
        )
        if images:
            side = min(self.sides[-2:])
            return LiftSettings(
                schedule, self.sides, self.choose("image_shift", 0, 0.09 * side) / side
            )
        return LiftSettings(schedule, (), 1.5 * math.sqrt(self.crowding))

    def _batch_size(self) -> int:
        size = 64 if self.convolutional else 128 if len(self.rows) < 20_000 else 256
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
