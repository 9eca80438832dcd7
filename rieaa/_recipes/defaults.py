"""Turn the estimator's parameters into the settings of a fit, by replacing each "auto"."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch

from rieaa._hulls import HULLS
from rieaa._inputs.limits import resolve_max_samples
from rieaa._inputs.samples import Samples
from rieaa._inputs.training import TrainingSet
from rieaa._learning.ellipsoids import StarSettings
from rieaa._learning.settings import FlowSettings, RefinementSettings, Settings
from rieaa._learning.training.loop import Schedule
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array
from rieaa._recipes.flow_defaults import flow_settings
from rieaa._recipes.head_defaults import head_settings, joint_steps
from rieaa._recipes.request import Request

_VALIDATION_FRACTION = 0.2
# Classical archetypal analysis often has several nearly equal optima. The weights are only steady
# between seeds if every seed finds the best, so the final fit multiplies its restarts by this.
_FINAL_RESTART_FACTOR = 5

# The steps of refinement grow with the root of the data's size, so that small fits are quick.
_STEPS_PER_ROOT_VALUE = 5
# Beyond a base number, they also need this many samples each to be worth their time.
_BASE_REFINEMENT_STEPS = 300
_SAMPLES_PER_STEP = 6
# These bound the time. A convolutional flow's steps are far slower.
_MAX_REFINEMENT_STEPS = 1000
_MAX_CONVOLUTIONAL_STEPS = 300
# For series, more steps lower the error further, but make the paths a little less true.
_SERIES_REFINEMENT_STEPS = 100
# Straightening takes this many steps for each fork of the arms.
_STRAIGHTENING_STEPS = 200
# Without labels, this ``distortion_penalty`` weighs the linear reconstruction error like the
# reconstruction error itself.
_UNIT_DISTORTION_PENALTY = 0.15

# The least eigenvalue across a branch of the star: the paper's, and one that hugs thin arms.
_PAPER_STAR_FLOOR = 1.0
_STAR_FLOOR = 0.03
# The directions stored across each branch. More fit wide data better, and slow every projection.
_STAR_RANK = 32
# Resizing the star by likelihood needs an integral over the sphere. That is only dependable with
# few features, and worthwhile with enough samples.
_STAR_TUNING_STEPS = 40
_MAX_TUNED_FEATURES = 10
_MIN_TUNED_SAMPLES = 200


def prepare_samples(request: Request, data: TrainingSet, device: str) -> Samples:
    """Choose the units and the precision in which the flow will be trained."""
    is_built_in = request.flow_kind in ("mlp", "multiscale")
    # The user's flow, and the paper's example without a flow, expect the data as they are.
    standardise = is_built_in or (request.flow_kind == "identity" and not request.follows_paper)
    dtype = torch.float32 if is_built_in or request.flow_is_convolutional else torch.float64
    return Samples(data.table, data.summary, standardise, dtype, device)


def resolve_settings(
    request: Request, samples: Samples, *, labelled: bool, class_weights: Array | None, seed: int
) -> Settings:
    """Return the settings of a fit to these samples."""
    flow = flow_settings(request, samples)
    schedule = Schedule(
        n_steps=_refinement_steps(request, samples, flow),
        batch_size=flow.batch_size,
        learning_rate=flow.learning_rate,
        backs_off=flow.backs_off,
        seed=seed,
    )
    n_straightening_steps = request.choose("refine_steps", _STRAIGHTENING_STEPS, paper=0)
    as_in_paper = request.follows_paper or request.hull.is_published_model
    known = request.known_archetypes
    ranges = _feature_ranges(samples, known.rows)
    # The paper's model does not clip what it decodes, but deformation training relies on that.
    is_clipped = not as_in_paper or flow.learns_from_deformations
    is_thorough = not request.follows_paper and not labelled
    hulls = _candidate_hulls(request, samples, flow, labelled)
    has_head = _can_have_head(request, samples) and HULLS[hulls[0]].uses_class_head
    return Settings(
        hulls=hulls,
        labelled=labelled,
        seed=seed,
        known_archetypes=as_array(samples.units(torch.from_numpy(known.rows))),
        known_positions=known.positions,
        ranges=ranges,
        limits=_limits(ranges, flow) if is_clipped else None,
        n_init=request["n_init"],
        final_n_init=request["n_init"] * (_FINAL_RESTART_FACTOR if is_thorough else 1),
        max_samples=resolve_max_samples(request["max_samples"], samples.table.X),
        validation_fraction=request.choose("validation_fraction", _VALIDATION_FRACTION),
        mixes_in_latent_space=as_in_paper or _is_sharper_in_latent_space(request, hulls),
        flow=flow,
        refinement=_refinement_settings(request, samples, flow),
        refinement_schedule=schedule,
        straightening_schedule=replace(schedule, n_steps=n_straightening_steps),
        head=head_settings(request, samples, schedule) if has_head else None,
        class_weights=class_weights,
        standardises_latent_space=not request.follows_paper,
        uses_star_density=as_in_paper,
        star=_star_settings(request, samples),
        contraction=None if request["contraction"] == "auto" else float(request["contraction"]),
    )


def _candidate_hulls(
    request: Request, samples: Samples, flow: FlowSettings, labelled: bool
) -> tuple[str, ...]:
    """Name the hulls that the parameter ``hull`` allows. Of several, the first is the baseline."""
    name = request.choose("hull", None, paper="star")
    if name is not None:
        return (name,)
    if flow.kind == "identity":
        return ("flat",)
    if samples.n_classes > 1 or flow.learns_from_deformations:
        return ("curved",)
    return tuple(name for name, hull in HULLS.items() if hull.is_candidate(flow, labelled))


def _is_sharper_in_latent_space(request: Request, hulls: tuple[str, ...]) -> bool:
    """Tell whether archetypes would blur if they were mixed as data.

    Series on a flat hull are physical mixtures, and get the search that suits a wide table.
    """
    return request.is_deformable and not (request.is_series and hulls == ("flat",))


def _can_have_head(request: Request, samples: Samples) -> bool:
    """Tell whether the recipe and the labels allow a class head.

    With one sample of each class, none could be held out to test it.
    """
    return not request.follows_paper and 1 < samples.n_classes < len(samples)


def _feature_ranges(samples: Samples, known_archetypes: Array) -> Array:
    """Return each feature's least and greatest value, over the samples and the known archetypes."""
    extremes = np.vstack([samples.summary.low, samples.summary.high, known_archetypes])
    return np.stack([extremes.min(axis=0), extremes.max(axis=0)])


def _limits(ranges: Array, flow: FlowSettings) -> Array:
    """Return what decoded points are clipped to: the features' ranges, unless peaks can move.

    A peak must keep its height at a time at which no training series happens to have one. So every
    point of a series gets the range of its whole channel.
    """
    grid = flow.grid
    if grid is None or not (grid.is_series and flow.learns_from_deformations):
        return ranges
    low, high = ranges.reshape(2, grid.channels, grid.width)
    return np.stack([low.min(axis=1), high.max(axis=1)]).repeat(grid.width, axis=1)


def _refinement_steps(request: Request, samples: Samples, flow: FlowSettings) -> int:
    """Return how many steps train the flow once the archetypes are found."""
    n_steps: float
    if flow.learns_from_deformations:
        # Refining images would take too long. A labelled fit is judged by its classes, which do not
        # depend on a lower reconstruction error.
        n_steps = _SERIES_REFINEMENT_STEPS if request.is_series and samples.n_classes == 1 else 0
    elif samples.n_classes > 1:
        n_steps = joint_steps(request, samples)
    else:
        n_steps = _steps_for_data_size(len(samples), samples.n_features)
    if flow.is_convolutional:
        n_steps = min(n_steps, _MAX_CONVOLUTIONAL_STEPS)
    return int(request.choose("refine_steps", n_steps, paper=0))


def _steps_for_data_size(n_samples: int, n_features: int) -> float:
    """Keep small fits quick, and let large ones go on gaining, up to a bound on the time."""
    for_size = _STEPS_PER_ROOT_VALUE * math.sqrt(n_samples * n_features)
    for_samples = max(n_samples / _SAMPLES_PER_STEP, _BASE_REFINEMENT_STEPS)
    return min(for_size, for_samples, _MAX_REFINEMENT_STEPS)


def _refinement_settings(
    request: Request, samples: Samples, flow: FlowSettings
) -> RefinementSettings:
    if samples.n_classes > 1:
        noise = 0.0
        # The weights must also classify, so the linear reconstruction counts for less.
        linear_weight = request["distortion_penalty"]
    else:
        noise = min(_sampling_error(samples), flow.noise_floor)
        linear_weight = 1 / _UNIT_DISTORTION_PENALTY * request["distortion_penalty"]
    return RefinementSettings(
        noise=noise,
        grid=flow.grid,
        warp=request.choose("image_shift", 0) / request.side,
        linear_reconstruction_weight=linear_weight,
        class_separation=flow.class_separation,
    )


def _sampling_error(samples: Samples) -> float:
    """Return √(d/n), the sampling error of a covariance's directions. No flow should fit finer."""
    return math.sqrt(samples.n_features / len(samples))


def _star_settings(request: Request, samples: Samples) -> StarSettings:
    can_tune = 1 < samples.n_features <= _MAX_TUNED_FEATURES and len(samples) >= _MIN_TUNED_SAMPLES
    n_tuning_steps = _STAR_TUNING_STEPS if request.hull.is_published_model and can_tune else 0
    return StarSettings(
        margin=request["star_margin"],
        floor=request.choose("star_floor", _STAR_FLOOR, paper=_PAPER_STAR_FLOOR),
        max_rank=request.choose("star_rank", _STAR_RANK, paper=None),
        n_tuning_steps=request.choose("star_steps", n_tuning_steps, paper=0),
    )
