"""The steps of one run of training, with everything that changes from one to the next."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from rieaa._learning.training.adam import Adam
from rieaa._learning.training.replay import ReplayedStep


@dataclass
class Clock:
    """Where a run is. A recorded step must read it through ``on_host``."""

    step: int = 0
    # The factor by which backing off has lowered the learning rate.
    rate_factor: float = 1.0


# The loss of one step, which draws its own batch.
Loss = Callable[[np.random.Generator, Clock], Tensor]


class Stepper:
    """Takes an optimiser's steps down a loss. On CUDA it records one step, and replays that.

    A recording holds on to the objects that its step was given. So the clock and the generator
    last for the whole run, and are changed in place.

    Parameters
    ----------
    optimiser : Adam
        What moves the parameters.
    loss_of : callable
        The loss, as a function of the generator and the clock.
    rates_at : callable
        Gives the learning rate of each of the optimiser's groups, from the number of a step.
    can_replay : bool
        This must be false if the loss runs a user's code, which knows nothing of ``on_host``.
    form_at : callable, optional
        Gives the *form* of a step, from its number. Steps that differ in their operations or in
        their shapes must differ in their form, because each form gets one recording.
    after_step : callable, optional
        Further work on the device, which is recorded with the step. It is given the clock.
    """

    def __init__(
        self,
        optimiser: Adam,
        loss_of: Loss,
        rates_at: Callable[[int], Sequence[float]],
        can_replay: bool,
        form_at: Callable[[int], Hashable] = lambda step: None,
        after_step: Callable[[Clock], object] = lambda clock: None,
    ) -> None:
        clock = Clock()
        rng = np.random.default_rng(0)

        def rates() -> list[float]:
            return [clock.rate_factor * rate for rate in rates_at(clock.step)]

        # As a method, this would form a cycle with the recordings, which would then keep the GPU's
        # memory until the garbage collector ran.
        def take_step() -> Tensor:
            loss = loss_of(rng, clock)
            optimiser.step(loss, rates)
            after_step(clock)
            return loss.detach()

        self._clock = clock
        self._rng = rng
        self._form_at = form_at
        self._steps_by_form: dict[Hashable, ReplayedStep] = defaultdict(
            partial(ReplayedStep, take_step, optimiser.snapshot(), can_replay)
        )

    def train(self, steps: range, rng: np.random.Generator, rate_factor: float) -> float:
        """Take some steps with the draws of ``rng``, and return their mean loss."""
        self._rng.bit_generator.state = rng.bit_generator.state
        self._clock.rate_factor = rate_factor
        # The total stays a tensor, because reading each loss would make a GPU wait.
        total: Tensor | float = 0.0
        for step in steps:
            self._clock.step = step
            take_step = self._steps_by_form[self._form_at(step)]
            total = total + take_step()
        return float(total) / len(steps)
