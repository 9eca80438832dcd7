"""Everything that a fit learns."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rieaa._fitted.class_head import Calibration, ClassHead
from rieaa._fitted.constraints import Constraints
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.star_density import StarDensity
from rieaa._fitted.tree_projection import TreeProjection
from rieaa._numerics.arrays import Array
from rieaa._numerics.factors import Factors
from rieaa._numerics.lazy import lazy
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa._numerics.tree import Tree
from rieaa.flows._base import Chain, Standardise
from rieaa.geometry import PullbackGeometry
from rieaa.radial import StarChart
from rieaa.ram import RiemannianArchetypalMapping
from rieaa.ram._labelled import LabelledMapping


@dataclass(frozen=True)
class Solver:
    """Where and how to project."""

    device: str
    name: str = "auto"
    max_iter: int = 500
    tol: float | None = None


@dataclass(frozen=True)
class Model:
    """A fitted chart with its archetypes, held on the CPU.

    ``chart`` and ``archetypes`` work on standardised rows. Projecting there gives the same
    weights, and loses no digits to a large offset. Decoding ends by holding each column
    within its ``limits``, and the solver minimises the error of the points so decoded.
    On arms, ``tree`` says how the principal tree joins the archetypes.
    """

    units: Standardise
    chart: StarChart
    archetypes: Tensor
    density: StarDensity | Gaussians
    mean: Array
    limits: Array | None = None
    factors: Factors | None = None
    head: ClassHead | None = None
    calibration: Calibration = Calibration()
    constraints: Constraints | None = None
    tree: Tree | None = None

    def geometry(self) -> PullbackGeometry:
        """Return the geometry of data in their own units."""
        flow = Chain([self.units, self.chart.flow])
        return PullbackGeometry(StarChart(flow, self.chart.radial))

    @property
    def solver_limits(self) -> Tensor | None:
        """The limits in the chart's units."""
        return None if self.limits is None else self.standardise(self.limits)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def on_device(self, name: str, device: str) -> Any:
        """Return the chart or the class head on a device."""
        part = getattr(self, name)
        if device == "cpu":
            return part
        return self._kept((name, device), lambda: copy.deepcopy(part).to(device))

    def mapping(self, solver: Solver) -> RiemannianArchetypalMapping:
        """Return the projection of standardised rows."""
        return self._kept(("mapping", solver), lambda: self._new_mapping(solver))

    def labelled_mapping(self, solver: Solver) -> LabelledMapping:
        """Return the projection that also measures the error in the class coordinates."""
        mapping, head = self.mapping(solver), self.on_device("head", solver.device)
        return self._kept(("labelled", solver), lambda: LabelledMapping(mapping, head))

    def through_flow(self, weights: Array, solver: Solver) -> Tensor:
        """Return A⁻¹(Σ wⱼ A(aⱼ)), which is how the default weights of arms decode."""
        hull = self.mapping(solver)._hull
        return in_batches(hull.flow.inverse, as_tensor(weights, hull.latent) @ hull.latent)

    def tree_projection(self, solver: Solver) -> TreeProjection:
        """Return the projection of standardised rows onto the principal tree."""
        return self._kept(("tree", solver), lambda: self._new_tree_projection(solver))

    def _new_tree_projection(self, solver: Solver) -> TreeProjection:
        assert self.tree is not None
        limits = as_array(self.mapping(solver)._hull.limits)
        return TreeProjection(self.tree, lambda w: as_array(self.through_flow(w, solver)), limits)

    def _new_mapping(self, solver: Solver) -> RiemannianArchetypalMapping:
        mapping = RiemannianArchetypalMapping(
            PullbackGeometry(self.on_device("chart", solver.device)),
            self.archetypes.to(solver.device),
            solver=solver.name,
            max_iter=solver.max_iter,
            tol=solver.tol,
        )
        if (limits := self.solver_limits) is not None:
            mapping._hull.limits = limits.to(solver.device)
        return mapping

    def _kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """Make something once, and keep it for later calls."""
        if key not in self._prepared:
            self._prepared[key] = make()
        return self._prepared[key]

    @lazy
    def _prepared(self) -> dict[Any, Any]:
        return {}

    def standardise(self, X: Array) -> Tensor:
        """Bring rows of data to the chart's units."""
        return self.units(torch.from_numpy(X))

    def restore(self, points: Tensor) -> Array:
        """Undo ``standardise``."""
        return as_array(self.units.inverse(points.cpu()))

    def within_limits(self, points: Array, given: Array | None = None) -> Array:
        """Hold points to the limits, which brings them no farther from any training row.

        The limits are widened to take in the ``given`` points.
        """
        if self.limits is None:
            return points
        allowed = self.limits if given is None else np.vstack([self.limits, given])
        return points.clip(allowed.min(axis=0), allowed.max(axis=0))

    def complete(self, X: Array) -> Array:
        """Guess each missing value from the covariance, within the training range."""
        assert self.factors is not None
        return self.factors.complete(X, self.mean) if np.isnan(X).any() else X

    def impute(self, X: Array, projections: Array) -> Array:
        """Impute from the projections, corrected by how the observed entries miss theirs."""
        assert self.factors is not None
        assert self.constraints is not None
        factors = self.factors.unbounded()
        filled = factors.cautious().complete(X, projections)
        # Where the range is what keeps a projection from its row, the correction has all to do.
        excess, misses = (
            np.nansum(np.square(X - near), axis=1)
            for near in (X.clip(*self.factors.ranges), projections)
        )
        beyond = excess > misses / 4
        filled[beyond] = factors.complete(X[beyond], projections[beyond])
        return self.constraints.enforce(filled, np.isnan(X), beyond, factors.deviations())

    def sample(self, n_samples: int, random: np.random.RandomState, device: str = "cpu") -> Array:
        """Draw latent rows from the density, and decode them."""
        latent = self.density.sample(n_samples, random).to(device)
        rows = self.restore(in_batches(self.on_device("chart", device).flow.inverse, latent))
        return rows if self.solver_limits is None else self.within_limits(rows)

    def log_density(self, latent: Tensor) -> Array:
        """Return the log-density, in the data's units, of rows that the flow has encoded."""
        log_abs_det = float(self.chart.flow.log_abs_det()) + self.units.log_abs_det()
        return as_array(self.density.log_density(latent)) + log_abs_det
