"""What "auto" means for the normalising flow and its own training."""

from __future__ import annotations

import math
from dataclasses import replace

from rieaa._inputs.samples import Samples
from rieaa._learning.settings import FlowSettings
from rieaa._recipes.request import Request

# The settings of the paper's experiments.
_PAPER_COUPLING_STEPS = 3
_PAPER_WIDTH = 64
_PAPER_EPOCHS = 50
_PAPER_BATCH_SIZE = 128
_PAPER_LEARNING_RATE = 1e-3

# The flow that learns from deformations is as small as keeps paths sharp, to train in a minute.
_DEFORMATION_COUPLING_STEPS = 2
_DEFORMATION_WIDTH = 32
_IMAGE_EPOCHS = 18
_IMAGE_BATCH_SIZE = 12
_IMAGE_LEARNING_RATE = 3e-3
# A series has few points, so a larger batch costs little more, and needs fewer and longer steps.
_SERIES_EPOCHS = 8
_SERIES_BATCH_SIZE = 24
_SERIES_LEARNING_RATE = 6e-3

# The hidden width of the table flow. A wider one lowers the error only where there are both
# features and samples to fill it.
_MIN_WIDTH = 64
_MAX_WIDTH = 256
_UNITS_PER_FEATURE = 2
_SAMPLES_PER_UNIT = 8

USUAL_BATCH_SIZE = 128
# The run with labels is short, so it takes larger batches and longer steps, with a smaller flow.
_LABELLED_BATCH_SIZE = 192
_LABELLED_RATE_FACTOR = 3
# From this many samples on, the steps are capped, and small batches would make too few passes.
_MANY_SAMPLES = 20_000
_LARGE_BATCH_SIZE = 256
# The learning rate of any flow but the table flow.
_USUAL_LEARNING_RATE = 2e-3
# A flow that needs training by likelihood only gets a start from it, of about this many steps.
_LIKELIHOOD_STEPS = 60
# The noise floor over the standard deviation along the first principal component. Less would
# whiten the weak directions, and so promote their noise.
_RELATIVE_NOISE_FLOOR = 0.7


def flow_settings(request: Request, samples: Samples) -> FlowSettings:
    """Resolve the flow's parameters."""
    choose = request.choose
    has_classes = samples.n_classes > 1
    width = choose("flow_width", _hidden_width(request, samples), paper=_PAPER_WIDTH)
    size = batch_size(request, samples, _LABELLED_BATCH_SIZE if has_classes else USUAL_BATCH_SIZE)
    rate = _learning_rate(request, samples, width)
    n_coupling_steps = _n_coupling_steps(request, samples)
    settings = FlowSettings(
        kind=request.flow_kind,
        is_convolutional=request.flow_is_convolutional,
        learns_from_deformations=False,
        grid=request.grid,
        n_coupling_steps=choose("flow_steps", n_coupling_steps, paper=_PAPER_COUPLING_STEPS),
        hidden_width=width,
        n_scales=request["n_scales"],
        n_epochs=choose("max_iter", _n_epochs(request, samples, size), paper=_PAPER_EPOCHS),
        batch_size=size,
        learning_rate=choose("learning_rate", rate, paper=_PAPER_LEARNING_RATE),
        anneals=not request.follows_paper,
        backs_off=request["learning_rate"] == "auto",
        n_iter_no_change=request["n_iter_no_change"],
        noise_floor=choose("noise_floor", _RELATIVE_NOISE_FLOOR * samples.leading_std, paper=0.0),
        class_separation=choose("class_separation", 1.0, paper=0.0) if has_classes else 0.0,
    )
    if not request.learns_from_deformations:
        return settings
    if request.is_series:
        n_epochs, size, rate = _SERIES_EPOCHS, _SERIES_BATCH_SIZE, _SERIES_LEARNING_RATE
    else:
        n_epochs, size, rate = _IMAGE_EPOCHS, _IMAGE_BATCH_SIZE, _IMAGE_LEARNING_RATE
    return replace(
        settings,
        learns_from_deformations=True,
        n_coupling_steps=choose("flow_steps", _DEFORMATION_COUPLING_STEPS),
        hidden_width=choose("flow_width", _DEFORMATION_WIDTH),
        n_epochs=choose("max_iter", n_epochs),
        batch_size=choose("batch_size", size),
        learning_rate=choose("learning_rate", rate),
    )


def batch_size(request: Request, samples: Samples, usual: int) -> int:
    """Return the user's batch size, or a run's usual one unless there are very many samples."""
    default = _LARGE_BATCH_SIZE if len(samples) >= _MANY_SAMPLES else usual
    return min(request.choose("batch_size", default, paper=_PAPER_BATCH_SIZE), len(samples))


def _hidden_width(request: Request, samples: Samples) -> int:
    """Widen the table flow as far as both the features and the samples allow."""
    if request.flow_is_convolutional or samples.n_classes > 1:
        return _MIN_WIDTH
    useful = min(_UNITS_PER_FEATURE * samples.n_features, len(samples) // _SAMPLES_PER_UNIT)
    return min(max(useful, _MIN_WIDTH), _MAX_WIDTH)


def _n_coupling_steps(request: Request, samples: Samples) -> int:
    """Give images the paper's depth, and tables as little as bends them in a short run."""
    if request.flow_is_convolutional:
        return _PAPER_COUPLING_STEPS
    return 1 if samples.n_classes > 1 else 2


def _learning_rate(request: Request, samples: Samples, width: int) -> float:
    """Slow a wider table flow down, as each of Adam's steps then changes its outputs more."""
    if request.flow_kind != "mlp":
        return _USUAL_LEARNING_RATE
    factor = _LABELLED_RATE_FACTOR if samples.n_classes > 1 else 1
    return factor / max(width, _MIN_WIDTH)


def _n_epochs(request: Request, samples: Samples, batch_size: int) -> int:
    """Return the epochs of training by likelihood.

    The table flow starts as the affine map of greatest likelihood, which is enough for refinement.
    """
    if request.flow_kind == "mlp" and not request.hull.is_published_model:
        return 0
    steps_per_epoch = len(samples) // batch_size
    return math.ceil(_LIKELIHOOD_STEPS / steps_per_epoch)
