"""The star's radial function ρ, the radial maps B and C, and the chart φ = C∘B∘A."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

__all__ = ["RadialMaps", "Star", "StarChart"]


def soft_maximum(radii: Tensor) -> Tensor:
    """Return the mean of the last axis, weighted by its softmax (Section 5.1, Eq. 38)."""
    return (radii * radii.softmax(dim=-1)).sum(dim=-1)


def soft_minimum(first: Tensor, second: Tensor) -> Tensor:
    """Return the mean of two radii, weighted by their softmin (Section 5.2, Eq. 47)."""
    return second + (first - second) * torch.sigmoid(second - first)


def ellipsoid_radius(quadratic: Tensor, mixed: Tensor, centre_form: Tensor) -> Tensor:
    """Return how far an ellipsoid reaches along s (Section 5.2, Eq. 49).

    The arguments are sᵀΣ⁻¹s, sᵀΣ⁻¹c and cᵀΣ⁻¹c.
    """
    return (mixed + (mixed.square() + quadratic * (1 - centre_form)).sqrt()) / quadratic


def polar(z: Tensor) -> tuple[Tensor, Tensor]:
    """Split rows into lengths and directions, with finite gradients at the origin."""
    tiny = torch.finfo(z.dtype).tiny ** 0.2
    at_origin = z.detach().abs().amax(dim=-1, keepdim=True) < tiny
    z = z + at_origin.to(z.dtype) * (2 * tiny)
    length = z.square().sum(dim=-1, keepdim=True).sqrt()
    return length, z / length


class Star(nn.Module):
    """The soft union of branches, each the soft intersection of two ellipsoids (Section 5).

    A branch's ellipsoids share a main axis and everything across it. Across the axis
    their inverse matrix is ``I / floor − SᵀS``, where S has one row for each eigenvalue
    above the floor, so nothing of size d×d is held.

    Parameters
    ----------
    axes : Tensor of shape (n_branches, d)
        Unit vectors along the branches.
    offsets : Tensor of shape (n_branches,)
        How far along its axis each off-centre ellipsoid sits.
    off_centre_lengths, centred_lengths : Tensor of shape (n_branches,)
        The eigenvalue of each ellipsoid along the axis.
    across : Tensor of shape (n_branches, rank, d)
        The matrices S.
    floors : Tensor of shape (n_branches,)
        The eigenvalue of all remaining directions.
    """

    axes: Tensor
    offsets: Tensor
    off_centre_lengths: Tensor
    centred_lengths: Tensor
    across: Tensor
    floors: Tensor

    def __init__(
        self,
        axes: Tensor,
        offsets: Tensor,
        off_centre_lengths: Tensor,
        centred_lengths: Tensor,
        across: Tensor,
        floors: Tensor,
    ) -> None:
        super().__init__()
        self.register_buffer("axes", axes)
        self.register_buffer("offsets", offsets)
        self.register_buffer("off_centre_lengths", off_centre_lengths)
        self.register_buffer("centred_lengths", centred_lengths)
        self.register_buffer("across", across.contiguous())
        self.register_buffer("floors", floors)

    def forward(self, directions: Tensor) -> Tensor:
        """Return the radial function ρ (Section 5.1, Eq. 38).

        Parameters
        ----------
        directions : Tensor of shape (n, d)
            Unit vectors.

        Returns
        -------
        Tensor of shape (n,)
            How far the star reaches.
        """
        return soft_maximum(soft_minimum(*self.ellipsoid_radii(directions)))

    def ellipsoid_radii(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the off-centre and the centred radii (Section 5.2, Eqs. 49 and 50).

        Parameters
        ----------
        directions : Tensor of shape (n, d)
            Unit vectors.

        Returns
        -------
        tuple of two Tensors of shape (n, n_branches)
            How far each ellipsoid reaches.
        """
        along = directions @ self.axes.T
        relief = (directions @ self.across.flatten(0, 1).T).unflatten(1, self.across.shape[:2])
        along_squared = along.square()
        sideways = (1 - along_squared) / self.floors - relief.square().sum(dim=-1)
        sideways = sideways.clamp_min(0)
        off_centre = ellipsoid_radius(
            along_squared / self.off_centre_lengths + sideways,
            along * (self.offsets / self.off_centre_lengths),
            self.offsets.square() / self.off_centre_lengths,
        )
        return off_centre, (along_squared / self.centred_lengths + sideways).rsqrt()

    def restricted(self, basis: Tensor) -> Star:
        """Return the star's section by a subspace.

        Parameters
        ----------
        basis : Tensor of shape (rank, d)
            Orthonormal rows that span the subspace, and give its coordinates.

        Returns
        -------
        Star
            The section.
        """
        across = self.across @ basis.T
        if across.shape[1] > len(basis):
            across = torch.linalg.qr(across, mode="r").R
        lengths = self.off_centre_lengths, self.centred_lengths
        return Star(self.axes @ basis.T, self.offsets, *lengths, across, self.floors)


class RadialMaps(nn.Module):
    """C∘B, which moves each point along its ray from the origin (Section 3.2).

    Parameters
    ----------
    star : Star or None
        The radial function of B(z) = z / ρ(z/‖z‖). None is the round star, ρ = 1.
    contraction : float
        The a of ν(s) = log(a·s + 1). Zero stands for ν(s) = s, which switches C off.
    """

    def __init__(self, star: Star | None, contraction: float) -> None:
        super().__init__()
        self.star, self.contraction = star, contraction

    @property
    def is_identity(self) -> bool:
        """Whether both maps leave every point where it is."""
        return self.star is None and not self.contraction

    def forward(self, z: Tensor) -> Tensor:
        """Apply B, then C (Section 3.2, Eqs. 12 and 14).

        Parameters
        ----------
        z : Tensor of shape (n, d)
            Latent rows.

        Returns
        -------
        Tensor of shape (n, d)
            Rows of the chart.
        """
        if self.is_identity:
            return z
        length, direction = polar(z)
        gauge = length / self._radius(direction)
        if self.contraction:
            gauge = torch.log1p(self.contraction * gauge)
        return z * (gauge / length)

    def inverse(self, y: Tensor) -> Tensor:
        """Undo C, then B (Section 3.2, Eqs. 15 and 13).

        Parameters
        ----------
        y : Tensor of shape (n, d)
            Rows of the chart.

        Returns
        -------
        Tensor of shape (n, d)
            Latent rows.
        """
        return y * self.inverse_factor(y)

    def inverse_factor(self, y: Tensor) -> Tensor:
        """Return the number by which ``inverse`` multiplies each row.

        Parameters
        ----------
        y : Tensor of shape (n, d)
            Rows of the chart.

        Returns
        -------
        Tensor of shape (n, 1)
            The factors.
        """
        length, direction = polar(y)
        gauge = torch.expm1(length) / self.contraction if self.contraction else length
        return self._radius(direction) * gauge / length

    def restricted(self, basis: Tensor) -> RadialMaps:
        """Return the maps within a subspace.

        Parameters
        ----------
        basis : Tensor of shape (rank, d)
            Orthonormal rows that span the subspace, and give its coordinates.

        Returns
        -------
        RadialMaps
            The maps of those coordinates.
        """
        star = None if self.star is None else self.star.restricted(basis.to(self.star.axes.dtype))
        return RadialMaps(star, self.contraction)

    def _radius(self, direction: Tensor) -> Tensor | float:
        if self.star is None:
            return 1.0
        return self.star(direction.to(self.star.axes.dtype))[:, None].to(direction.dtype)


class StarChart(nn.Module):
    """The diffeomorphism φ: a flow followed by the radial maps (Section 3.2).

    Parameters
    ----------
    flow : torch.nn.Module
        The flow A, with ``forward`` and ``inverse``.
    radial : RadialMaps
        The maps B and C.
    """

    def __init__(self, flow: nn.Module, radial: RadialMaps) -> None:
        super().__init__()
        self.flow: Any = flow
        self.radial = radial

    def forward(self, x: Tensor) -> Tensor:
        """Map rows of data into the chart.

        Parameters
        ----------
        x : Tensor of shape (n, d)
            Rows of data.

        Returns
        -------
        Tensor of shape (n, d)
            φ(x).
        """
        return self.radial(self.flow(x))

    def inverse(self, y: Tensor) -> Tensor:
        """Map rows of the chart back to data.

        Parameters
        ----------
        y : Tensor of shape (n, d)
            Rows of the chart.

        Returns
        -------
        Tensor of shape (n, d)
            φ⁻¹(y).
        """
        return self.flow.inverse(self.radial.inverse(y))
