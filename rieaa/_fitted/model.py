"""Everything that a fit learns."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from rieaa._fitted.star_density import StarDensity
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array
from rieaa.flows._base import Chain, Standardise
from rieaa.geometry import PullbackGeometry
from rieaa.radial import StarChart


@dataclass(frozen=True)
class Model:
    """A fitted deformed star with its archetypes, held on the CPU.

    ``chart`` and ``archetypes`` work on standardised rows. Projecting there gives the same
    weights, and loses no digits to a large offset.
    """

    units: Standardise
    chart: StarChart
    archetypes: Tensor
    density: StarDensity
    mean: Array

    def geometry(self) -> PullbackGeometry:
        """Return the geometry of data in their own units."""
        flow = Chain([self.units, self.chart.flow])
        return PullbackGeometry(StarChart(flow, self.chart.radial))

    def inner_geometry(self, device: str) -> PullbackGeometry:
        """Return the geometry of standardised rows, on a device."""
        chart = self.chart if device == "cpu" else copy.deepcopy(self.chart).to(device)
        return PullbackGeometry(chart)

    def standardise(self, X: Array) -> Tensor:
        """Bring rows of data to the chart's units."""
        return self.units(torch.from_numpy(X))

    def restore(self, points: Tensor) -> Array:
        """Undo ``standardise``."""
        return as_array(self.units.inverse(points.cpu()))

    def log_density(self, latent: Tensor) -> Array:
        """Return the log-density, in the data's units, of rows that the flow has encoded."""
        log_abs_det = float(self.chart.flow.log_abs_det()) + self.units.log_abs_det()
        return as_array(self.density.log_density(latent)) + log_abs_det
