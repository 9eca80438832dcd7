"""Train the class head on the labels: a ridge regression, and networks that add to its scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rieaa._fitted.class_head import ClassHead, Convolutions, SoftClip
from rieaa._inputs.samples import Samples
from rieaa._learning.labels.cross_fitting import OutOfFoldScores
from rieaa._learning.labels.filter_bank import new_filters
from rieaa._learning.labels.image_network import ImageNetwork
from rieaa._learning.labels.linear import fit_linear
from rieaa._learning.labels.networks import Networks
from rieaa._learning.labels.observations import Observations
from rieaa._learning.labels.stacking import LINEAR_FIRST, NETWORKS_FIRST, stack_with_linear
from rieaa._learning.labels.start import new_stem, soft_clip
from rieaa._learning.labels.table_ensemble import N_FOLDS, TableEnsemble
from rieaa._learning.settings import HeadSettings
from rieaa._learning.training.streams import Stream
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._numerics.tensors import as_array, as_tensor, in_batches

# The features' total variance over that of the class coordinates. More makes the weights
# reconstruct the samples better, and less makes them classify better.
_FEATURE_VARIANCE_RATIO = 0.025
# The one network for images holds out a single fold: a tenth of the samples, or about this many.
_MIN_IMAGE_FOLDS = 10
_IMAGE_FOLD_SIZE = 1000
# The principal components of wide data, and the filters of series, come from this many samples.
_N_STEM_SAMPLES = 1000

# Archetypes are sought among the samples that the head gives their own class with this
# probability, but among at least this fraction of each class. Fewer samples give purer archetypes,
# and more give archetypes that cover the class.
_CONFIDENT_PROBABILITY = 0.8
_MIN_CONFIDENT_FRACTION = 0.25


@dataclass(frozen=True)
class TrainedHead:
    """A class head, with what its training learned about samples that it had not seen."""

    head: ClassHead
    # The sorted indices of the samples that it was trained on.
    indices: Indices
    # The samples that were held out of a network's training, and their out-of-fold class scores.
    # For a table that is nearly all samples, and for images it is one fold.
    validation: Observations
    validation_scores: Array
    # All samples' out-of-fold scores, if ``fit_transform`` needs them.
    out_of_fold: OutOfFoldScores | None = None

    def with_class_weights(self, class_weights: Array | None) -> TrainedHead:
        """Multiply each class's probability by its weight, as Bayes' rule does for new priors."""
        if class_weights is None:
            return self
        shifts = np.log(class_weights / class_weights.max())
        head = self.head.with_scores_shifted(as_tensor(shifts, self.head.bias))
        out_of_fold = self.out_of_fold
        if out_of_fold is not None:
            out_of_fold = out_of_fold._replace(scores=out_of_fold.scores + shifts)
        scores = self.validation_scores + shifts
        return replace(self, head=head, validation_scores=scores, out_of_fold=out_of_fold)


def train_class_head(
    samples: Samples, order: Indices, settings: HeadSettings, workspace: Workspace, cross_fits: bool
) -> TrainedHead:
    """Train a class head on the first samples of ``order``, as many as memory holds.

    With ``cross_fits``, also find every sample's out-of-fold scores.
    """
    schedule = settings.schedule
    indices = np.sort(np.concatenate(samples.stratified_subsample(order, settings.max_samples, 1)))
    rng = Stream.HEAD_FOLDS.generator(schedule.seed)
    observations = Observations.in_folds(samples, indices, _n_folds(settings, len(indices)), rng)

    # Every part of the head reads the samples with the tails of each feature drawn in.
    clip = soft_clip(samples, settings.grid is not None)
    clipped = _clipped_samples(clip, samples, observations.indices)

    generator = torch.Generator().manual_seed(schedule.seed + 1)
    stem_samples = clipped[evenly_spaced(len(observations), _N_STEM_SAMPLES)]

    # The linear part, whose penalty is chosen by leaving out each sample in turn.
    filters = None
    linear_inputs = clipped
    if settings.grid is not None and settings.grid.is_series:
        filters = new_filters(stem_samples, settings.grid, generator)
        linear_inputs = in_batches(filters, clipped)
    linear = fit_linear(linear_inputs.numpy(), observations, samples.n_classes)

    # The networks, each of which holds out one fold.
    stem = new_stem(stem_samples, settings.grid, generator)
    if stem is not None:
        stem = stem.to(samples.device)
    X = clipped.to(samples.device)
    networks: Networks
    if isinstance(stem, Convolutions):
        networks = ImageNetwork(X, stem, samples.n_classes, observations, schedule, settings.warp)
    else:
        networks = TableEnsemble(X, stem, linear.left_out, observations, schedule)
    inputs = samples, indices, settings
    networks.train(workspace.stage("Class head training", inputs))

    # Stacking: the held-out samples decide how much each part counts.
    validation = observations[networks.held_out]
    prior = NETWORKS_FIRST if filters is None else LINEAR_FIRST
    stacking = stack_with_linear(
        linear.left_out[networks.held_out], networks.held_out_scores(), validation, prior
    )

    # Where equal samples recur by chance, new samples repeat the training samples too. Scores that
    # differed between a sample's copies would only give their labels away.
    out_of_fold = None
    if cross_fits and not observations.has_copies:
        of_networks = networks.out_of_fold_scores(
            lambda number: workspace.stage("Cross-fitting", (*inputs, number))
        )
        scores = stacking.combine(np.concatenate([linear.left_out[None], of_networks]))
        has_fold = observations.has_fold
        out_of_fold = OutOfFoldScores(observations.indices[has_fold], scores[has_fold])
        if out_of_fold.separate_the_classes(samples):
            out_of_fold = None

    networks.apply_gains(stacking.gains[1:])
    # A table's networks were trained on top of some of the linear scores, which must be kept too.
    linear_gain = stacking.gains[0] + networks.linear_gain(stacking.gains[1:])
    head = ClassHead(
        clip.to(samples.device),
        stem,
        weight=as_tensor(linear_gain * linear.weight, X),
        bias=as_tensor(linear_gain * linear.bias + stacking.bias, X),
        ensemble=networks.ensemble,
        radius=_class_radius(samples),
        filters=None if filters is None else filters.to(samples.device),
    )
    head.requires_grad_(False)
    return TrainedHead(head, indices, validation, stacking.scores, out_of_fold)


def confident_samples(
    head: ClassHead, samples: Samples, subsample: list[Indices], min_per_class: int
) -> list[Indices]:
    """Keep the samples of each class that the head most confidently assigns to it."""
    kept = []
    for label, members in enumerate(subsample):
        scores = head.class_scores(samples.take(members))
        own_probability = as_array(scores.softmax(dim=1))[:, label]
        n_confident = int((own_probability > _CONFIDENT_PROBABILITY).sum())
        n_kept = max(n_confident, int(_MIN_CONFIDENT_FRACTION * len(members)), min_per_class)
        by_confidence = np.argsort(-own_probability, kind="stable")
        kept.append(np.sort(members[by_confidence[:n_kept]]))
    return kept


def _n_folds(settings: HeadSettings, n_samples: int) -> int:
    if settings.grid is None:
        return N_FOLDS
    return max(n_samples // _IMAGE_FOLD_SIZE, _MIN_IMAGE_FOLDS)


def _clipped_samples(clip: SoftClip, samples: Samples, indices: Indices) -> Tensor:
    """Return the clipped samples in float32, without ever holding them all in float64."""
    clipped = torch.empty((len(indices), samples.n_features), dtype=torch.float32)
    for batch in samples.batches(np.arange(len(indices))):
        clipped[batch] = clip(torch.from_numpy(samples.values(indices[batch]))).float()
    return clipped


def _class_radius(samples: Samples) -> float:
    """Return the factor on the probabilities that gives the class coordinates their variance."""
    one_hot_variance = 1 - 1 / samples.n_classes
    squared_radius = samples.n_features / _FEATURE_VARIANCE_RATIO / one_hot_variance
    return squared_radius**0.5 * samples.std_in_flow_units
