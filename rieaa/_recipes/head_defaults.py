"""What "auto" means for the class head and for joint training."""

from __future__ import annotations

import math
from dataclasses import replace

from rieaa._inputs.limits import max_resident_samples
from rieaa._inputs.samples import Samples
from rieaa._learning.settings import HeadSettings
from rieaa._learning.training.loop import STEPS_PER_EPOCH, Schedule
from rieaa._recipes.flow_defaults import USUAL_BATCH_SIZE, batch_size
from rieaa._recipes.request import Request

# Images this small have nothing to convolve, so the class head reads them as a table.
_MAX_TABLE_SIDE = 4
# This bounds the time of the head's training on large data.
_MAX_HEAD_STEPS = 6400

# The networks for a table are small, and stand high learning rates.
_TABLE_LEARNING_RATE = 0.02
_TABLE_JOINT_LEARNING_RATE = 0.05
# They may take a few steps for each sample. Beyond a base number, they only get one for each.
_TABLE_STEPS_PER_SAMPLE = 5
_TABLE_BASE_STEPS = 400

_IMAGE_LEARNING_RATE = 3e-3
# The network for images takes a base number of steps, and more with the root of the samples.
_IMAGE_BASE_STEPS = 60
_IMAGE_STEPS_PER_ROOT_SAMPLE = 10
# Its images are warped by this fraction of their side. More guards against overfitting, but makes
# them less like real images.
_IMAGE_WARP = 0.09

# The class of a series often depends on when something happens, so it is warped less.
_SERIES_WARP = 0.05
_SERIES_BATCH_SIZE = 48
# The ridge reads thousands of filters' outputs for each series. This bounds their memory.
_MAX_SERIES_SAMPLES = 8000

# Joint training takes a base number of steps and one for each sample, up to a bound on its time.
_JOINT_BASE_STEPS = 15
_MAX_JOINT_STEPS = 100


def head_settings(request: Request, samples: Samples, flow_schedule: Schedule) -> HeadSettings:
    """Resolve the class head's settings. Its schedules are variations of the flow's."""
    max_samples = max_resident_samples(samples.table.X, samples.n_classes)
    schedule = replace(flow_schedule, batch_size=batch_size(request, samples, USUAL_BATCH_SIZE))
    n_joint_steps = joint_steps(request, samples)
    side = request.side
    if side <= _MAX_TABLE_SIDE:
        n_steps = _within_max_iter(request, _table_steps(len(samples)))
        return HeadSettings(
            max_samples=max_samples,
            schedule=replace(schedule, n_steps=n_steps, learning_rate=_TABLE_LEARNING_RATE),
            joint_schedule=replace(
                flow_schedule, n_steps=n_joint_steps, learning_rate=_TABLE_JOINT_LEARNING_RATE
            ),
            grid=None,
            warp=0.0,
        )
    schedule = replace(schedule, learning_rate=_IMAGE_LEARNING_RATE)
    warp = _IMAGE_WARP
    if request.is_series:
        warp = _SERIES_WARP
        max_samples = min(max_samples, _MAX_SERIES_SAMPLES)
        head_batch_size = batch_size(request, samples, _SERIES_BATCH_SIZE)
        schedule = replace(schedule, batch_size=head_batch_size)
    return HeadSettings(
        max_samples=max_samples,
        schedule=replace(schedule, n_steps=_within_max_iter(request, _image_steps(len(samples)))),
        joint_schedule=replace(schedule, n_steps=n_joint_steps),
        grid=request.grid,
        warp=request.choose("image_shift", warp * side, paper=0) / side,
    )


def joint_steps(request: Request, samples: Samples) -> int:
    """Return the steps of joint training. The smallest fits get fewer, which keeps them quick."""
    return _within_max_iter(request, min(_JOINT_BASE_STEPS + len(samples), _MAX_JOINT_STEPS))


def _table_steps(n_samples: int) -> int:
    """Bound the time of a run that its validation samples usually end earlier."""
    for_few_samples = _TABLE_STEPS_PER_SAMPLE * n_samples
    for_many_samples = _TABLE_BASE_STEPS + n_samples
    return min(for_few_samples, for_many_samples, _MAX_HEAD_STEPS)


def _image_steps(n_samples: int) -> float:
    """Return the length of a run that does not stop early, as its images are always new."""
    n_steps = _IMAGE_BASE_STEPS + _IMAGE_STEPS_PER_ROOT_SAMPLE * math.sqrt(n_samples)
    return min(n_steps, _MAX_HEAD_STEPS)


def _within_max_iter(request: Request, n_steps: float) -> int:
    if request["max_iter"] != "auto":
        n_steps = min(n_steps, STEPS_PER_EPOCH * request["max_iter"])
    return int(n_steps)
