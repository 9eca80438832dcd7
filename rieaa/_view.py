"""All that the tools may ask of the layers beneath the estimator.

``plot``, ``inspection`` and ``model_selection`` use the estimator's public interface and this
module. They do not depend on how a fitted model is learned, held or stored.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from rieaa._estimator import RiemannianArchetypalAnalysis
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.star_density import StarDensity
from rieaa._inputs import validation
from rieaa._inputs.table import Table, dense
from rieaa._inputs.training import TrainingSet
from rieaa._learning.classical import WeightedSamples, find_archetypes
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.tensors import as_array, in_batches
from rieaa._parts.grid import Grid
from rieaa._runtime.computing import computing
from rieaa._runtime.threads import is_large

# Samples that have passed validation, of shape (n_samples, n_features).
SampleMatrix: TypeAlias = np.ndarray | sparse.csr_array | sparse.csr_matrix

# The share of the probability that lies inside the shadow of a density.
_SHADOW_COVERAGE = 0.95
# A Gaussian in the plane has that share within this many standard deviations of its mean.
_GAUSSIAN_SHADOW_RADIUS = 2.45
# One for each degree, with the first repeated at the end.
_N_SHADOW_ANGLES = 361

# Samples are an archetype's sources if their mixture misses it by less than this share of the
# squared error that unrelated samples would have. It is not 0, because a step such as NMF gives
# slightly other features in ``fit_transform`` than in ``transform``.
_SOURCE_TOLERANCE = 0.01
# The same for features that carried noise in the fit, over all archetypes together.
_NOISY_SOURCE_TOLERANCE = 0.5
# The relative error that standardising a sample, and undoing that, can cause.
_ROUNDING = 1e-12


class PathsFromRoot(NamedTuple):
    """The paths along the hull from one point, the root, to the projection of each sample."""

    lengths: Array
    """The arc length of each path, of shape (n_samples,)."""
    is_ahead: NDArray[np.bool_]
    """Of shape (n_samples, n_archetypes). On a principal tree it marks the archetypes beyond the
    end of each path, and otherwise the archetype that the sample is heading for."""


class ModelView:
    """A read-only view of a fitted estimator.

    It returns plain values and arrays that share no memory with the model. Samples are in the
    units that the estimator was fitted in. Apart from the methods that validate, each method
    expects samples that are validated already.
    """

    def __init__(self, estimator: RiemannianArchetypalAnalysis) -> None:
        check_is_fitted(estimator)
        self._estimator = estimator

    @property
    def is_labelled(self) -> bool:
        """Whether the fit used class labels."""
        return self._estimator._labelled

    @property
    def is_weighted(self) -> bool:
        """Whether the fit had unequal sample weights."""
        return self._estimator._weighted

    @property
    def feature_names(self) -> list[Hashable]:
        """The column labels seen in ``fit``, of any type, or else the features' numbers."""
        return validation.column_names(self._estimator)

    @property
    def feature_ranges(self) -> Array:
        """The training minimum and maximum of each feature, as two rows."""
        return self._estimator._model.factors.ranges.copy()

    @property
    def image_shape(self) -> Grid | None:
        """How a sample folds into an image, as the fit understood ``image_shape``."""
        sizes = self._estimator.image_shape
        if sizes is None:
            return None
        if self._estimator._channels_last:
            return Grid.of_images(sizes)
        channels, height, width = map(int, (1, *sizes)[-3:])
        return Grid(channels, height, width, channels_last=False)

    @property
    def series_shape(self) -> Grid | None:
        """How a sample folds into a series, if the fit was told that it is one."""
        sizes = self._estimator.series_shape
        return None if sizes is None else Grid.of_series(sizes, self._estimator.n_features_in_)

    def validate(self, X: ArrayLike, may_be_far: bool = False) -> SampleMatrix:
        """Check X as the estimator's methods do, and return it as an array or a CSR matrix."""
        return validation.check_data(self._estimator, X, may_be_far=may_be_far)

    def validate_sample(self, x: ArrayLike) -> Array:
        """Check one sample, which may hold NaN, and return it in the shape (1, n_features)."""
        return validation.check_point(self._estimator, x, missing=True)

    def prepare_as_in_fit(
        self, X: SampleMatrix, feature_names: list[Hashable], sample_weight: Array
    ) -> Table:
        """Merge duplicates, deal with outliers and impute missing values, as ``fit`` would.

        ``feature_names`` are for the error messages.
        """
        return TrainingSet.of(X, None, sample_weight, feature_names, vars(self._estimator)).table

    def as_read_in_fit(self, X: SampleMatrix, rows: Indices) -> Array:
        """Return some training samples, with NaN for the values that made them outliers."""
        samples = dense(X[rows])
        ranges = self.feature_ranges
        was_changed = np.isin(rows, self.outlier_rows(X.shape[0]))
        is_outside = (samples < ranges[0]) | (samples > ranges[1])
        samples[was_changed[:, None] & is_outside] = np.nan
        return samples

    def outlier_rows(self, n_samples: int) -> Indices:
        """Return ``outliers_``, or no rows if the fit did not have this many samples."""
        if n_samples != self._estimator.archetype_sources_.shape[1]:
            return np.empty(0, dtype=np.intp)
        return np.array(self._estimator.outliers_, dtype=np.intp)

    def holds_sources(self, X: SampleMatrix, was_noisy: bool = False) -> bool:
        """Tell whether X has the samples that the archetypes were mixed from, in their places.

        ``was_noisy`` says that the fit saw these features with noise of its own.
        """
        archetypes = self._estimator.archetypes_
        sources = self._estimator.archetype_sources_
        if sources.nnz == 0 or sources.shape[1] != X.shape[0]:
            return False
        # Known archetypes have no sources.
        is_learned = np.diff(sources.indptr) > 0
        archetypes = archetypes[is_learned]
        sources = sources[np.flatnonzero(is_learned)]
        errors = np.empty(len(archetypes))
        unrelated_errors = np.empty(len(archetypes))
        for i, archetype in enumerate(archetypes):
            own = sources[[i]]
            samples = self.as_read_in_fit(X, own.indices)
            errors[i], unrelated_errors[i] = self._mixture_errors(archetype, samples, own.data)

        if was_noisy:
            # The noise helped to make the sources extreme, so only their direction is left.
            training_mean = self._estimator._model.mean
            to_mean = np.square(archetypes - training_mean).sum()
            allowed = _NOISY_SOURCE_TOLERANCE * (unrelated_errors.sum() + to_mean)
            return bool(errors.sum() <= allowed)
        rounding = np.square(_ROUNDING * archetypes).sum(axis=1)
        return bool((errors <= _SOURCE_TOLERANCE * unrelated_errors + rounding).all())

    def weights(self, X: SampleMatrix) -> Array:
        """Return each sample's weights, of shape (n_samples, n_archetypes)."""
        return self._estimator._projector(X.shape[0]).weights(X)

    def class_weights(self, X: SampleMatrix) -> Array:
        """Return the weights summed by class, uncalibrated, of shape (n_samples, n_classes)."""
        return self._estimator._projector(X.shape[0]).class_weights(X)

    def projections(self, X: SampleMatrix) -> Array:
        """Return each sample's projection onto the hull."""
        return self._estimator._projector(X.shape[0]).projections(X)

    def imputations(self, X: SampleMatrix) -> Array:
        """Return the samples with their missing values filled in, as ``impute`` does."""
        return self._estimator._projector(X.shape[0]).imputations(X)

    def covariance_imputations(self, X: Array) -> Array:
        """Fill in missing values from the training covariance alone, without projecting."""
        return self._estimator._model.complete(X)

    def log_densities(self, X: SampleMatrix) -> Array:
        """Return each sample's log-density."""
        return self._estimator._projector(X.shape[0]).log_densities(X)

    def sample(self, n_samples: int, random_state: np.random.RandomState) -> Array:
        """Draw samples from the density."""
        return self._estimator._projector(n_samples).sample(n_samples, random_state)

    def paths_from_root(self, X: SampleMatrix, root: int | Array) -> PathsFromRoot:
        """Follow the hull to each projection, from an archetype's number or from one sample."""
        lengths, is_ahead = self._estimator._projector(X.shape[0]).distances_from(root, X)
        return PathsFromRoot(lengths, is_ahead)

    def latent_coordinates(self, X: Array) -> Array:
        """Map dense samples without missing values through the normalising flow."""
        model = self._estimator._model
        return as_array(in_batches(model.chart.flow, model.standardise(X)))

    def latent_archetypes(self) -> Array:
        """Return the archetypes' latent coordinates, of shape (n_archetypes, n_features)."""
        model = self._estimator._model
        # An identity flow returns the model's own tensor.
        return as_array(in_batches(model.chart.flow, model.archetypes)).copy()

    def density_shadows(self, plane: Array, latent: Array) -> list[Array]:
        """Project the region that holds 95% of the latent density onto a plane.

        ``plane`` has two orthonormal columns, and ``latent`` holds the latent coordinates of some
        samples. For each Gaussian or each branch of the star, the result has an array of shape
        (n_points, 2), whose convex hull is the shadow of that part.
        """
        angles = np.linspace(0, 2 * np.pi, _N_SHADOW_ANGLES)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        density = self._estimator._model.density
        if isinstance(density, Gaussians):
            return _gaussian_shadows(density, plane, circle)
        return _star_shadows(density, plane, circle, latent, self.latent_archetypes())

    def hull_likelihood(
        self, X: ArrayLike, y: ArrayLike | None, sample_weight: ArrayLike | None
    ) -> float:
        """Score the hull on samples that are not validated yet."""
        return self._estimator._hull_likelihood(X, y, sample_weight)

    def squared_errors(self, X: SampleMatrix) -> Array:
        """Return each sample's squared distance to its projection, and to the training mean."""
        return self._estimator._projector(X.shape[0]).squared_errors(X)

    def _mixture_errors(
        self, archetype: Array, samples: Array, shares: Array
    ) -> tuple[float, float]:
        """Return the squared error with which a mixture of samples gives an archetype.

        They are mixed as they are or in latent space, whichever is closer. The second result is the
        least error to expect from samples that have nothing to do with the archetype.
        """
        model = self._estimator._model
        completed = model.complete(samples)
        latent = torch.from_numpy(shares[None] @ self.latent_coordinates(completed))
        (decoded,) = model.unstandardise(in_batches(model.chart.flow.inverse, latent))
        mixtures = model.clip(np.stack([shares @ completed, decoded]))
        errors = np.square(mixtures - archetype)
        unrelated_errors = np.square(shares) @ np.square(completed - model.mean)

        # The fit had other guesses at the missing values, so those count for little.
        is_complete = ~np.isnan(samples).any(axis=0)
        reliabilities = np.where(is_complete, 1.0, _SOURCE_TOLERANCE)
        return float((errors @ reliabilities).min()), float(unrelated_errors.sum())


def check_sample_weight(sample_weight: ArrayLike | None, n_samples: int) -> Array:
    """Check sample weights as ``fit`` does, and return them as an array."""
    return validation.check_training_weights(sample_weight, np.empty((n_samples, 0)))


def classical_archetypes(X: Array, n_archetypes: int, seed: int) -> Array:
    """Run classical archetypal analysis from one start, without the estimator's other steps."""
    with computing(is_large(*X.shape)):
        samples = WeightedSamples(X, np.ones(len(X)))
        (mixtures,) = find_archetypes([samples], [n_archetypes], 1, seed)
    return mixtures.apply(X)


def _gaussian_shadows(density: Gaussians, plane: Array, circle: Array) -> list[Array]:
    """Return an ellipse for each Gaussian, from its mean and its covariance in the plane."""
    along = density.directions @ plane
    across = plane - density.directions.T @ along
    loadings = np.linalg.inv(density.whitening) @ along
    covariances = loadings.transpose(0, 2, 1) @ loadings
    covariances += density.rest_variances[:, None, None] * (across.T @ across)
    square_roots = np.linalg.cholesky(covariances).transpose(0, 2, 1)
    centres = density.means @ plane
    return list(centres[:, None] + _GAUSSIAN_SHADOW_RADIUS * circle @ square_roots)


def _star_shadows(
    density: StarDensity, plane: Array, circle: Array, latent: Array, latent_archetypes: Array
) -> list[Array]:
    """Return points on the boundary of each branch of the star, together with the origin."""
    # The directions within the plane alone would miss the branches that lean out of it.
    directions = np.vstack([circle @ plane.T, latent, latent_archetypes])
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    radii = as_array(in_batches(density.star, torch.from_numpy(directions)))

    sample_radii = radii[len(circle) : len(circle) + len(latent)]
    scale = np.quantile(np.linalg.norm(latent, axis=1) / sample_radii, _SHADOW_COVERAGE)
    boundary = (directions * radii[:, None]) @ plane * scale

    branches = (directions @ as_array(density.star.axes).T).argmax(axis=1)
    # A convex hull in the plane needs three points, however few the branch has.
    origin = np.zeros((3, 2))
    return [np.vstack([boundary[branches == branch], origin]) for branch in np.unique(branches)]
