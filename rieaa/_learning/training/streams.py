"""Separate streams of random numbers for the parts of a fit, all from one seed."""

from __future__ import annotations

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The parts of a fit that draw random numbers. More draws in one leave the others alone."""

    TRAINING_STEPS = 1
    REFINEMENT = 2
    HEAD_POOLS = 3
    HEAD_EPOCHS = 4
    HEAD_FOLDS = 5
    JOINT_TRAINING = 6
    DEFORMATIONS = 7

    def generator(self, seed: int, *indices: int) -> np.random.Generator:
        """Return this part's generator. ``indices``, such as an epoch, divide the stream again."""
        return np.random.default_rng([seed, self.value, *indices])
