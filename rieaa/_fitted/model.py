"""Everything that a fit learns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from rieaa._fitted.class_head import Calibration, ClassHead
from rieaa._fitted.constraints import Constraints
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.star_density import StarDensity
from rieaa._numerics.arrays import Array, Indices, Mask
from rieaa._numerics.tensors import as_array, in_batches
from rieaa._parts.factors import Factors
from rieaa._parts.gaps import ShortGaps
from rieaa._runtime.lazy import lazy
from rieaa._runtime.threads import is_large
from rieaa.flows._base import Chain, Standardise, precision
from rieaa.geometry import PullbackGeometry
from rieaa.radial import StarChart
from rieaa.ram._descent import DECODER_TOL_FACTOR

Value = TypeVar("Value")

# A sample counts as beyond the training range if lying outside it accounts for over this fraction
# of its squared error. Its projection is then a poor guess at its missing values.
_BEYOND_RANGE_FRACTION = 0.25
# Below this many values, launching a GPU's kernels takes longer than the CPU's whole work. On an
# H100, the two tie at 60,000 to 160,000 values of a table, and at 30,000 to 60,000 under
# convolutions, whose values therefore count for more.
_MIN_GPU_VALUES = 100_000
_CONVOLUTION_WORK = 2.5
# Each imputation costs a pass through the class head, and more than this hardly lower the log loss.
_N_DRAWS = 8


class HullStructure(Protocol):
    """What a hull stores beside its archetypes, such as the tree of ``hull="arms"``."""

    def reordered(self, order: Indices) -> HullStructure:
        """Return the same structure for the archetypes in another order."""


class Guesses(NamedTuple):
    """Two completions of some samples, and which of the samples lie beyond the training range."""

    from_covariance: Array
    from_hull: Array
    is_beyond_range: Mask


@dataclass(frozen=True)
class Model:
    """A fitted diffeomorphism with its archetypes, held on the CPU.

    Attributes
    ----------
    units : Standardise
        The map from the user's samples to standardised ones. Projecting those gives the same
        weights, and loses no digits to a large offset.
    chart : StarChart
        The diffeomorphism φ, for standardised samples.
    archetypes : Tensor of shape (n_archetypes, n_features)
        The standardised archetypes.
    density : StarDensity or Gaussians
        The density of the samples after the flow.
    mean : ndarray of shape (n_features,)
        The training mean, in the user's units.
    limits : ndarray of shape (2, n_features) or None
        Each feature's least and greatest value, in the user's units. Decoded points are clipped
        to them, and the solver minimises the error of the clipped points.
    factors : Factors
        A low-rank covariance of the samples, for missing values.
    head : ClassHead or None
        The supervised model that gives each sample its class coordinates.
    calibration : Calibration
        The map from the summed weights of each class to probabilities.
    constraints : Constraints
        What every training sample obeys, for missing values. Only old models lack it.
    structure : HullStructure or None
        Whatever else the hull needs.
    short_gaps : ShortGaps or None
        For series, the gaps that are filled by interpolation.
    n_draws : int
        The even number of imputations over which a sample's class coordinates are averaged.
    separations : ndarray of shape (n_archetypes,) or None
        Without labels, each archetype's distance from the rest of the hull, over the noise of the
        training samples.
    hull_trust : float
        The share of the projection in an imputed value. The rest comes from the covariance alone.
    open_ends : ndarray of shape (2, n_features) or None
        It is 1 for each limit that reflects drawn samples, and 0 for each that clips them.
    decoder_tol_factor : float
        The factor on the solver's tolerance while it runs in float32.
    """

    units: Standardise
    chart: StarChart
    archetypes: Tensor
    density: StarDensity | Gaussians
    mean: Array
    limits: Array | None
    factors: Factors
    head: ClassHead | None = None
    calibration: Calibration = Calibration()
    constraints: Constraints | None = None
    structure: HullStructure | None = None
    short_gaps: ShortGaps | None = None
    n_draws: int = _N_DRAWS
    separations: Array | None = None
    hull_trust: float = 1.0
    open_ends: Array | None = None
    decoder_tol_factor: float = DECODER_TOL_FACTOR

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cache out of pickles."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def cached(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute something from this model once, and keep it for later calls."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def chart_on(self, device: str) -> StarChart:
        """Return the diffeomorphism on a device."""
        return self._on_device("chart", device)

    def head_on(self, device: str) -> ClassHead:
        """Return the class head on a device."""
        return self._on_device("head", device)

    def is_large_work(self, n_samples: int) -> bool:
        """Tell whether passing this many samples through the flow gains from several threads."""
        return is_large(n_samples, len(self.mean), self._convolves_images)

    def gains_from_gpu(self, n_samples: int) -> bool:
        """Tell whether a GPU projects this many samples faster than the CPU does."""
        work_per_value = _CONVOLUTION_WORK if self._convolves_images else 1
        return n_samples * len(self.mean) * work_per_value >= _MIN_GPU_VALUES

    def geometry(self) -> PullbackGeometry:
        """Return the geometry of samples in the user's units."""
        flow = Chain([self.units, self.chart.flow])
        return PullbackGeometry(StarChart(flow, self.chart.radial))

    def standardise(self, X: Array) -> Tensor:
        """Bring samples from the user's units to those of the diffeomorphism."""
        return self.units(torch.from_numpy(X))

    def unstandardise(self, points: Tensor) -> Array:
        """Bring points, on any device, back to the user's units."""
        return as_array(self.units.inverse(points.cpu()))

    @property
    def solver_limits(self) -> Tensor | None:
        """The standardised limits."""
        return None if self.limits is None else self.standardise(self.limits)

    def clip(self, points: Array, widened_to: Array | None = None) -> Array:
        """Clip points to the limits, which first take in any points given as ``widened_to``."""
        if self.limits is None:
            return points
        allowed = self.limits if widened_to is None else np.vstack([self.limits, widened_to])
        return points.clip(allowed.min(axis=0), allowed.max(axis=0))

    def interpolate(self, X: Array) -> Array:
        """Fill the short gaps of series. Any other missing value stays NaN."""
        return X if self.short_gaps is None else self.short_gaps.fill(X)

    def complete(self, X: Array) -> Array:
        """Guess each missing value without a projection, within the training range."""
        if not np.isnan(X).any():
            return X
        return self.factors.complete(self.interpolate(X), self.mean)

    def guesses(self, X: Array, projections: Array) -> Guesses:
        """Guess each missing value both without the projections, and from them."""
        known = self.interpolate(X)
        is_far = self._is_beyond_range(X, projections)
        unbounded = self.factors.unbounded()
        from_covariance = self.factors.complete(known, self.mean)
        # A good projection needs only a cautious correction by the observed residuals.
        from_hull = unbounded.cautious().complete(known, projections)
        # A sample beyond the training range is extrapolated, and its projection is a poor one.
        from_covariance[is_far] = unbounded.complete(known[is_far], self.mean)
        from_hull[is_far] = unbounded.complete(known[is_far], projections[is_far])
        return Guesses(from_covariance, from_hull, is_far)

    def impute(self, X: Array, projections: Array) -> Array:
        """Blend the guesses with and without the projections, and enforce the constraints."""
        assert self.constraints is not None
        from_covariance, from_hull, is_far = self.guesses(X, projections)
        filled = from_covariance + self.hull_trust * (from_hull - from_covariance)
        return self.constraints.enforce(filled, np.isnan(X), is_far, self.factors)

    def sample(self, n_samples: int, rng: np.random.RandomState, device: str = "cpu") -> Array:
        """Draw latent samples from the density, and decode them within the limits."""
        latent = self.density.sample(n_samples, rng).to(device)
        samples = self.unstandardise(in_batches(self.chart_on(device).flow.inverse, latent))
        if self.solver_limits is None:
            return samples
        if self.open_ends is not None:
            # Clipping would pile draws up on an end that only one real sample has.
            excess = samples - self.clip(samples)
            is_open = np.where(excess < 0, *self.open_ends)
            samples -= 2 * is_open * excess
        return self.clip(samples)

    def log_density(self, latent: Tensor) -> Array:
        """Return the log-density, in the user's units, of samples that the flow has encoded."""
        log_abs_det = float(self.chart.flow.log_abs_det()) + self.units.log_abs_det()
        return as_array(self.density.log_density(latent)) + log_abs_det

    def _is_beyond_range(self, X: Array, projections: Array) -> Mask:
        error_of_range = np.nansum(np.square(X - X.clip(*self.factors.ranges)), axis=1)
        error_of_projection = np.nansum(np.square(X - projections), axis=1)
        return error_of_range > _BEYOND_RANGE_FRACTION * error_of_projection

    def _on_device(self, name: str, device: str) -> Any:
        module = getattr(self, name)
        if device == "cpu":
            return module
        return self.cached((name, device), lambda: copy.deepcopy(module).to(device))

    @lazy
    def _convolves_images(self) -> bool:
        # No other flow is kept in float32.
        return precision(self.chart.flow) == torch.float32

    @lazy
    def _cache(self) -> dict[Hashable, Any]:
        return {}
