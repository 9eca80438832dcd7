"""The star's radial function ρ, the radial maps B and C, and the diffeomorphism φ = C∘B∘A.

A is a normalising flow, after which the data form a star around the origin of latent space. ρ says
how far the star reaches in each direction. B turns the star into a ball, and C shrinks long
distances from the origin. Sections and equations are those of Diepeveen and Needell,
arXiv:2605.24113.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

__all__ = ["RadialMaps", "Star", "StarChart"]

# A point counts as the origin if its entries are below the dtype's smallest normal number to this
# power. Its gradients divide by powers of its length, which must not underflow.
_ORIGIN_EXPONENT = 0.2


def soft_maximum(radii: Tensor) -> Tensor:
    """Return the mean of the last axis, weighted by its softmax (Section 5.1, Eq. 38)."""
    return (radii * radii.softmax(dim=-1)).sum(dim=-1)


def soft_minimum(first: Tensor, second: Tensor) -> Tensor:
    """Return the mean of two radii, weighted by their softmin (Section 5.2, Eq. 47)."""
    return second + (first - second) * torch.sigmoid(second - first)


def ellipsoid_radius(quadratic: Tensor, mixed: Tensor, centre_form: Tensor) -> Tensor:
    """Return how far an ellipsoid reaches along s (Section 5.2, Eq. 49).

    For the unit vector s, and the ellipsoid with the matrix Σ and the centre c, the arguments are
    sᵀΣ⁻¹s, sᵀΣ⁻¹c and cᵀΣ⁻¹c.
    """
    discriminant = mixed.square() + quadratic * (1 - centre_form)
    return (mixed + discriminant.sqrt()) / quadratic


def polar(z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the points' lengths, of shape (n_samples, 1), and their unit directions.

    A point at the origin is moved off it a little, so that values and gradients stay finite.
    """
    tiny = torch.finfo(z.dtype).tiny ** _ORIGIN_EXPONENT
    at_origin = z.detach().abs().amax(dim=-1, keepdim=True) < tiny
    nudge = z.new_zeros(at_origin.shape).masked_fill_(at_origin, 2 * tiny)
    z = z + nudge
    length = z.square().sum(dim=-1, keepdim=True).sqrt()
    return length, z / length


class Star(nn.Module):
    """A star-shaped region around the origin, made of ellipsoids.

    Calling it on directions returns how far it reaches in each. The star is a smoothed union of
    branches. Each branch is the smoothed intersection of two ellipsoids, of which one is centred on
    the origin and the other is off-centre. See Section 5 of Diepeveen and Needell,
    arXiv:2605.24113. After a fit with a star, it is ``geometry_.diffeomorphism.radial.star``.

    A branch's two ellipsoids have the same main axis, and the same shape across it. Across the axis
    their inverse matrix is ``I / floor − SᵀS``, where S has one row for each eigenvalue above the
    floor. So no matrix of shape (n_features, n_features) is stored.

    Parameters
    ----------
    axes : Tensor of shape (n_branches, n_features)
        Unit vectors along the branches.
    offsets : Tensor of shape (n_branches,)
        The distance of each off-centre ellipsoid's centre from the origin, along its axis.
    off_centre_lengths, centred_lengths : Tensor of shape (n_branches,)
        The eigenvalue of each ellipsoid along the axis, which is its squared half-length.
    across : Tensor of shape (n_branches, rank, n_features)
        The matrices S.
    floors : Tensor of shape (n_branches,)
        The eigenvalue of all remaining directions.

    See Also
    --------
    RadialMaps : The maps that a star defines.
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
        directions : Tensor of shape (n_samples, n_features)
            Unit vectors.

        Returns
        -------
        Tensor of shape (n_samples,)
            How far the star reaches.
        """
        return soft_maximum(soft_minimum(*self.ellipsoid_radii(directions)))

    def ellipsoid_radii(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the off-centre and the centred radii (Section 5.2, Eqs. 49 and 50).

        Parameters
        ----------
        directions : Tensor of shape (n_samples, n_features)
            Unit vectors.

        Returns
        -------
        tuple of two Tensors of shape (n_samples, n_branches)
            How far each ellipsoid reaches.
        """
        along = directions @ self.axes.T
        # S s for each branch, of shape (n_samples, n_branches, rank).
        across = (directions @ self.across.flatten(0, 1).T).unflatten(1, self.across.shape[:2])
        along_squared = along.square()
        # The part of sᵀΣ⁻¹s that lies across the axis, which both ellipsoids share.
        sideways = (1 - along_squared) / self.floors - across.square().sum(dim=-1)
        sideways = sideways.clamp_min(0)
        off_centre = ellipsoid_radius(
            quadratic=along_squared / self.off_centre_lengths + sideways,
            mixed=along * (self.offsets / self.off_centre_lengths),
            centre_form=self.offsets.square() / self.off_centre_lengths,
        )
        centred = (along_squared / self.centred_lengths + sideways).rsqrt()
        return off_centre, centred

    def restricted(self, basis: Tensor) -> Star:
        """Return the star's section by a subspace.

        Parameters
        ----------
        basis : Tensor of shape (rank, n_features)
            Orthonormal rows that span the subspace, and give its coordinates.

        Returns
        -------
        Star
            The section.
        """
        across = self.across @ basis.T
        if across.shape[1] > len(basis):
            # Only SᵀS matters, and the triangular factor gives the same with fewer rows.
            across = torch.linalg.qr(across, mode="r").R
        return Star(
            self.axes @ basis.T,
            self.offsets,
            self.off_centre_lengths,
            self.centred_lengths,
            across,
            self.floors,
        )


class RadialMaps(nn.Module):
    """The maps B and C, which move each latent point along its ray from the origin.

    B(z) = z / ρ(z/‖z‖) turns the star into a ball, where ρ says how far the star reaches in each
    direction. C then shrinks each distance s from the origin to ν(s) = log(a·s + 1). See Section
    3.2 of Diepeveen and Needell, arXiv:2605.24113.

    Parameters
    ----------
    star : Star or None
        The radial function ρ. None stands for ρ = 1, which switches B off.
    contraction : float
        The number a. A larger one draws geodesics further towards the origin, and 0 switches C off.

    See Also
    --------
    Star : The radial function.
    StarChart : These maps after a normalising flow.
    """

    def __init__(self, star: Star | None, contraction: float) -> None:
        super().__init__()
        self.star = star
        self.contraction = contraction

    @property
    def is_identity(self) -> bool:
        """Whether both maps leave every point where it is."""
        return self.star is None and not self.contraction

    def forward(self, z: Tensor) -> Tensor:
        """Apply B, then C (Section 3.2, Eqs. 12 and 14).

        Parameters
        ----------
        z : Tensor of shape (n_samples, n_features)
            Points in latent space.

        Returns
        -------
        Tensor of shape (n_samples, n_features)
            Points in the image of φ.
        """
        if self.is_identity:
            return z
        length, direction = polar(z)
        new_length = length / self._radius(direction)
        if self.contraction:
            new_length = torch.log1p(self.contraction * new_length)
        return z * (new_length / length)

    def inverse(self, y: Tensor) -> Tensor:
        """Undo C, then B (Section 3.2, Eqs. 15 and 13).

        Parameters
        ----------
        y : Tensor of shape (n_samples, n_features)
            Points in the image of φ.

        Returns
        -------
        Tensor of shape (n_samples, n_features)
            Points in latent space.
        """
        return y * self.inverse_factor(y)

    def inverse_factor(self, y: Tensor) -> Tensor:
        """Return the number by which ``inverse`` multiplies each point.

        Parameters
        ----------
        y : Tensor of shape (n_samples, n_features)
            Points in the image of φ.

        Returns
        -------
        Tensor of shape (n_samples, 1)
            The factors.
        """
        length, direction = polar(y)
        length_in_ball = torch.expm1(length) / self.contraction if self.contraction else length
        return self._radius(direction) * length_in_ball / length

    def restricted(self, basis: Tensor) -> RadialMaps:
        """Return the maps within a subspace.

        Parameters
        ----------
        basis : Tensor of shape (rank, n_features)
            Orthonormal rows that span the subspace, and give its coordinates.

        Returns
        -------
        RadialMaps
            The maps of those coordinates.
        """
        if self.star is None:
            return RadialMaps(None, self.contraction)
        star = self.star.restricted(basis.to(self.star.axes.dtype))
        return RadialMaps(star, self.contraction)

    def _radius(self, direction: Tensor) -> Tensor | float:
        """Return ρ as a column. The star computes in its own dtype."""
        if self.star is None:
            return 1.0
        radii = self.star(direction.to(self.star.axes.dtype))
        return radii[:, None].to(direction.dtype)


class StarChart(nn.Module):
    """The paper's whole map φ = C∘B∘A: a normalising flow, and then the radial maps.

    A fitted estimator's ``geometry_.diffeomorphism`` is an object of this class, and its arguments
    are kept as the attributes ``flow`` and ``radial``. See Section 3.2 of Diepeveen and Needell,
    arXiv:2605.24113.

    Parameters
    ----------
    flow : torch.nn.Module
        The flow A, with ``forward`` and ``inverse``.
    radial : RadialMaps
        The maps B and C.

    See Also
    --------
    rieaa.geometry.PullbackGeometry : The distances and paths that this map defines.
    """

    def __init__(self, flow: nn.Module, radial: RadialMaps) -> None:
        super().__init__()
        self.flow: Any = flow
        self.radial = radial

    def forward(self, x: Tensor) -> Tensor:
        """Apply φ.

        Parameters
        ----------
        x : Tensor of shape (n_samples, n_features)
            Points in the space of the data.

        Returns
        -------
        Tensor of shape (n_samples, n_features)
            φ(x).
        """
        return self.radial(self.flow(x))

    def inverse(self, y: Tensor) -> Tensor:
        """Undo φ.

        Parameters
        ----------
        y : Tensor of shape (n_samples, n_features)
            Points in the image of φ.

        Returns
        -------
        Tensor of shape (n_samples, n_features)
            φ⁻¹(y).
        """
        return self.flow.inverse(self.radial.inverse(y))
