"""Train the class head's networks on the labels. Each holds out its own fold of rows."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._fitted.class_head import Convolutions, Directions, features
from rieaa._learning.labels.observations import Observations
from rieaa._learning.labels.stacking import stack_with_linear
from rieaa._learning.labels.start import new_ensemble
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.augmentation import warped
from rieaa._learning.training.batches import Pool
from rieaa._learning.training.loop import (
    STEPS_PER_EPOCH,
    Schedule,
    Stopping,
    run_epochs,
    run_steps,
    warming,
)
from rieaa._learning.training.workspace import Stage
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array, as_tensor, in_batches

N_FOLDS, _HELD_OUT_ROWS = 4, 4000
# Each fold is left out by one network for each of these amounts of noise on a table's entries.
_NOISES = (0.05, 0.5)
# Weight decay is a prior, which more rows than this begin to outweigh.
_WEIGHT_DECAY, _FEW_ROWS = 0.3, 2000
# After this many steps the rate falls, as one over the root of their number, to fit sharp edges.
_QUICK_STEPS = 400
# A column's relevance must move faster than a weight, to silence noise in a short run.
_RELEVANCE_GAIN = 6.0
# An epoch is √2 times as long as the last, and must lower the held-out loss by this to be kept.
_EPOCH_PENALTY = 0.001
# A state is also penalised by this share of its lead on its own training rows. Their weights
# would give their labels away to the next step of a Pipeline.
_OVERFITTING_PENALTY = 0.1
# The first epochs are a few steps long, so a run has at least five, and may have two without gain.
_LEAST_EPOCHS, _PATIENCE = 5, 2
# The penalty on a column's relevance, in nats over all rows.
_COLUMN_PENALTY = 0.3
# The running mean of the states is mostly that of the last fifth of the steps.
_RECENCY = 5
_HIDDEN = [48, 48]


class TableEnsemble:
    """Networks that add to the linear part's scores, for as long as their held-out rows gain."""

    def __init__(
        self,
        X: Tensor,
        stem: Directions | None,
        linear: Array,
        seen: Observations,
        schedule: Schedule,
    ) -> None:
        self.X = X = X if stem is None else in_batches(stem.project, X)
        self.schedule, self.n_copies = schedule, float(seen.sample_weight.sum())
        count, width = len(_NOISES) * N_FOLDS, X.shape[1]
        generator = torch.Generator().manual_seed(schedule.seed)
        sizes = [2 * width, *_HIDDEN, linear.shape[1]]
        self.ensemble = new_ensemble(sizes, count, generator).to(X.device)
        self.relevance = X.new_zeros(count, 2 * width, 1).requires_grad_()
        # The squares start faint, so that a short run tries smooth boundaries first.
        self.first_relevance = as_tensor(np.repeat([1, 0.1], width)[:, None], X)
        # How much of the linear part each network builds on. With all of it from the start, they
        # would have little left to learn from, and add less to it.
        self.trust = X.new_zeros(count, 1, 1).requires_grad_()

        random = np.random.default_rng([schedule.seed, 3])
        size = min(schedule.batch_size, len(X))
        self.batches = Pool.of_samples(seen.sample_weight, size, X, random)
        self.noise = Pool.of_noise(len(_NOISES) * size * width, X, random)
        self.strengths = as_tensor(np.array(_NOISES)[:, None, None], X)
        self.linear = as_tensor(linear, X)
        self.targets = as_tensor(np.eye(linear.shape[1])[:, seen.classes], X)
        self.in_training = as_tensor(1.0 * (seen.folds != np.arange(count)[:, None] % N_FOLDS), X)
        self.held = seen.held_out(N_FOLDS, _HELD_OUT_ROWS)
        self.validation, self.held_linear = seen[self.held], linear[self.held]

    def train(self, stage: Stage) -> None:
        """Train in epochs of growing length, each of which ends at the mean of its later states."""
        n_steps = self.schedule.n_steps
        ends = [0]
        while ends[-1] < n_steps:
            ends.append(min(round(STEPS_PER_EPOCH * 2 ** ((len(ends) - 3) / 2)), n_steps))
        parameters = [*self.ensemble.parameters(), self.relevance, self.trust]
        decay = _WEIGHT_DECAY * min(_FEW_ROWS / len(self.X), 1)
        # Adam's usual memory, of 1,000 steps, would outlast most of these runs.
        optimiser = Adam(parameters, beta2=0.95, decay=decay)

        def train(epoch: int, rate_factor: float) -> float:
            random = np.random.default_rng([self.schedule.seed, 4, epoch])
            mean = optimiser.snapshot()
            optimiser.restore(mean + optimiser.lead)
            for step in range(ends[epoch], ends[epoch + 1]):
                loss = self._loss(random)
                pace = min(warming(step), (_QUICK_STEPS / (step + 1)) ** 0.5)
                optimiser.step(loss, rate_factor * self.schedule.learning_rate * pace)
                mean.lerp_(optimiser.snapshot(), _RECENCY / (step + _RECENCY))
            optimiser.lead = optimiser.snapshot() - mean
            optimiser.restore(mean)
            return float(loss.detach())

        stopping = Stopping(len(ends) - 1, _PATIENCE, True, _LEAST_EPOCHS, _EPOCH_PENALTY)
        run_epochs(stage, stopping, optimiser, train, self._monitored)

    def _monitored(self) -> float:
        held_out, training = self.held_out_scores(), self.held_out_scores(turn=1)
        fit = stack_with_linear(self.held_linear, held_out, self.validation)
        on_training = fit.scores + np.tensordot(fit.gains[1:], training - held_out, 1)
        overfitting = self.validation.log_loss(fit.scores) - self.validation.log_loss(on_training)
        return fit.loss + _OVERFITTING_PENALTY * max(overfitting, 0)

    @torch.no_grad()
    def held_out_scores(self, turn: int = 0) -> Array:
        """Return the scores of the held-out observations, for each amount of noise.

        With a ``turn``, each fold goes to the networks of a later one, which were trained on it.
        """
        turned = (self.validation.folds + turn) % N_FOLDS
        folds = [np.flatnonzero(turned == fold) for fold in range(N_FOLDS)]
        longest = max(map(len, folds))
        padded = np.stack([np.pad(self.held[fold], (0, longest - len(fold))) for fold in folds])
        picks = as_tensor(np.tile(padded, (len(_NOISES), 1)), self.X)
        found = as_array(self._scores(features(self.X[picks], None), self.linear[picks]))
        scores = np.empty((len(_NOISES), len(self.held), found.shape[2]))
        for number, fold in enumerate(folds):
            scores[:, fold] = found[number::N_FOLDS, : len(fold)]
        return scores

    @torch.no_grad()
    def settle(self, gains: Array) -> float:
        """Scale the networks by their stacking gains. Return the linear part's gain."""
        shares = as_tensor(np.repeat(gains / N_FOLDS, N_FOLDS)[:, None, None], self.X)
        self.ensemble.weights[0].mul_(self._relevance())
        self.ensemble.scale(shares)
        return float((shares * self.trust).sum())

    def _loss(self, random: np.random.Generator) -> Tensor:
        picks = self.batches.take(random)
        x = self.X.index_select(0, picks)
        x = torch.addcmul(x, self.strengths, self.noise.take(random).view(-1, *x.shape))
        inputs = features(x, None).repeat_interleave(N_FOLDS, dim=0)
        scores = self._scores(inputs, self.linear.index_select(0, picks))
        # Rows go last, as torch is slow along a short last axis.
        logs = scores.transpose(1, 2).contiguous().log_softmax(dim=1)
        hits = (logs * self.targets.index_select(1, picks)).sum(dim=1)
        used = self._relevance().abs().double().sum() / (len(hits) * self.n_copies)
        fit = (hits * self.in_training.index_select(1, picks)).double().mean()
        return _COLUMN_PENALTY * used - fit

    def _scores(self, inputs: Tensor, linear: Tensor) -> Tensor:
        return torch.addcmul(self.ensemble(inputs, self._relevance()), self.trust, linear)

    def _relevance(self) -> Tensor:
        return self.first_relevance + _RELEVANCE_GAIN * self.relevance


class ImageNetwork:
    """One convolutional network. It sees the images warped, so its run has a fixed length."""

    def __init__(
        self,
        X: Tensor,
        stem: Convolutions,
        n_classes: int,
        seen: Observations,
        schedule: Schedule,
        warp: float,
    ) -> None:
        self.X, self.stem, self.schedule, self.warp = X, stem, schedule, warp
        generator = torch.Generator().manual_seed(schedule.seed)
        sizes = [stem(X[:1]).shape[1], 128, n_classes]
        self.ensemble = new_ensemble(sizes, 1, generator).to(X.device)
        random, size = np.random.default_rng([schedule.seed, 3]), min(schedule.batch_size, len(X))
        self.batches = Pool.of_samples(
            seen.sample_weight * ((seen.folds != 0) + 1e-9), size, X, random
        )
        self.warps = Pool.of_noise(6 * size, X, random)
        self.targets = as_tensor(np.eye(n_classes)[seen.classes], X)
        self.held = seen.held_out(1, _HELD_OUT_ROWS)

    def train(self, stage: Stage) -> None:
        """Train for the whole schedule."""
        parameters = [*self.stem.parameters(), *self.ensemble.parameters()]
        optimiser = Adam(parameters, beta2=0.95, decay=_WEIGHT_DECAY)
        run_steps(stage, optimiser, self._loss, self.schedule)

    @torch.no_grad()
    def held_out_scores(self) -> Array:
        """Return the scores of the held-out observations, as a stack of one."""
        held = self.X.index_select(0, as_tensor(self.held, self.X))
        return as_array(in_batches(self._scores, held))[None]

    def settle(self, gains: Array) -> float:
        """Scale the network's scores by its gain. It adds nothing to the linear part's."""
        self.ensemble.scale(as_tensor(gains[:, None, None], self.X))
        return 0.0

    def _loss(self, random: np.random.Generator, step: int) -> Tensor:
        picks = self.batches.take(random)
        x = self.X.index_select(0, picks)
        # The images come to rest, so that the last steps see them as they are.
        if strength := self.warp * min(2 * (1 - step / self.schedule.n_steps), 1):
            x = warped(x, self.stem.image, strength * self.warps.take(random).view(-1, 2, 3))
        logs = self._scores(x).log_softmax(dim=1)
        return -(logs * self.targets.index_select(0, picks)).sum(dim=1).double().mean()

    def _scores(self, x: Tensor) -> Tensor:
        return self.ensemble(self.stem(x))[0]
