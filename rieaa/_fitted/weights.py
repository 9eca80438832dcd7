"""The kinds of weights: how each is found for a sample, and which point it stands for.

The estimator's ``weights`` parameter names one of ``NAMED_KINDS``. With "auto", the hull chooses.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from torch import Tensor

from rieaa._fitted.chunk import Chunk, Result
from rieaa._fitted.runner import ModelRunner
from rieaa._numerics.arrays import Array
from rieaa.ram._checks import check_weights
from rieaa.ram._iso import default_iso_tol, iso_correct, undo_iso_correction


@dataclass(frozen=True)
class WeightKind(ABC):
    """One way to give each sample weights on the simplex.

    ``transform`` is ``find`` and then ``correct``. ``project`` is ``find`` and then ``decode``.
    ``inverse_transform`` is ``decode_corrected``. Only the iso weights have a correction.
    """

    runner: ModelRunner

    # Whether ``correct`` does anything. It then measures arcs, which takes far more memory.
    has_correction: ClassVar[bool] = False

    @abstractmethod
    def find(self, chunk: Chunk) -> Result:
        """Return the weights of each sample."""

    def decode(self, weights: Array) -> Array:
        """Return the points, in the user's units, of weights such as ``find`` gives."""
        return self.runner.to_user_units(self._mix(self._checked(weights)))

    def correct(self, weights: Array) -> Result:
        """Turn the weights that ``find`` gave into those that the user sees."""
        return Result(weights)

    def decode_corrected(self, weights: Array) -> Result:
        """Return the points of weights such as the user sees."""
        return Result(self.decode(weights))

    def _mix(self, weights: Array) -> Tensor:
        """Return the standardised points φ⁻¹(Σ wⱼ φ(aⱼ))."""
        return self.runner.projection.hull.decode(weights)

    def _checked(self, weights: Array) -> Array:
        return check_weights(weights, len(self.runner.model.archetypes))


class NearestPointWeights(WeightKind):
    """The paper's β: the weights of the hull's nearest point. A class head only breaks ties."""

    def find(self, chunk: Chunk) -> Result:
        """Run the solver on the features alone."""
        runner = self.runner
        preference = None
        if runner.has_class_head:
            preference = partial(runner.class_preference, chunk)
        descent = runner.projection.nearest(
            chunk.completed, chunk.observed, runner.solver, preference
        )
        return Result(descent.weights, descent.converged)


class LabelledWeights(WeightKind):
    """The weights that are nearest in the features and the class coordinates together."""

    def find(self, chunk: Chunk) -> Result:
        """Run the solver on both."""
        return self.find_for(chunk, self.runner.class_coordinates(chunk))

    def find_for(self, chunk: Chunk, class_coordinates: Tensor) -> Result:
        """Do so for samples whose class coordinates are known."""
        runner = self.runner
        descent = runner.labelled_projection.nearest(
            chunk.completed, chunk.observed, class_coordinates, runner.solver
        )
        return Result(descent.weights, descent.converged)


class RelaxedWeights(WeightKind):
    """The weights that are nearest after φ, and in the class coordinates if there are any."""

    def find(self, chunk: Chunk) -> Result:
        """Solve the convex problem exactly."""
        runner = self.runner
        if not runner.has_class_head:
            return Result(runner.projection.relaxed_weights(chunk.completed))
        coordinates = runner.class_coordinates(chunk)
        return Result(runner.labelled_projection.relaxed_weights(chunk.completed, coordinates))


class IsoWeights(NearestPointWeights):
    """The paper's β̃: the weights of the nearest point, corrected for the geodesics' arc lengths."""

    has_correction = True

    def correct(self, weights: Array) -> Result:
        """Turn β into β̃."""
        objective = self.runner.projection.objective
        tol = default_iso_tol(objective.hull)
        return Result(iso_correct(objective, self._checked(weights), tol))

    def decode_corrected(self, weights: Array) -> Result:
        """Solve for the β whose correction is β̃, and return its point."""
        hull = self.runner.projection.hull
        descent = undo_iso_correction(hull, self._checked(weights), default_iso_tol(hull))
        points = self.runner.to_user_units(self._mix(descent.weights))
        return Result(points, descent.converged)


NAMED_KINDS: dict[str, type[WeightKind]] = {
    "ram": NearestPointWeights,
    "iso": IsoWeights,
    "relaxed": RelaxedWeights,
}
