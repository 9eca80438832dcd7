"""The settings of a fit, in which no value is "auto". ``_recipes.defaults`` chooses them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import nn

from rieaa._learning.ellipsoids import StarSettings
from rieaa._learning.training.loop import Schedule
from rieaa._numerics.arrays import Array, Indices
from rieaa._parts.grid import Grid


@dataclass(frozen=True)
class FlowSettings:
    """The flow's architecture and its own training, which comes before any archetypes."""

    # "mlp", "multiscale", "identity" or the user's module.
    kind: str | nn.Module
    is_convolutional: bool
    # If False, the flow is trained by likelihood.
    learns_from_deformations: bool
    grid: Grid | None
    n_coupling_steps: int
    hidden_width: int
    n_scales: int
    n_epochs: int
    batch_size: int
    learning_rate: float
    # Whether the learning rate warms up and then falls to zero.
    anneals: bool
    # Whether a run that diverges goes on at a lower learning rate.
    backs_off: bool
    n_iter_no_change: int
    # The standard deviation of the noise added to the samples, over the features' typical one.
    noise_floor: float
    class_separation: float

    @property
    def is_users_own(self) -> bool:
        """Whether the user has brought the flow."""
        return isinstance(self.kind, nn.Module)


@dataclass(frozen=True)
class RefinementSettings:
    """How refinement perturbs the samples, and the weights of the terms that a user can set."""

    # The standard deviation of the added noise, over the features' typical one.
    noise: float
    grid: Grid | None
    # How far images are warped, as a fraction of their shorter side.
    warp: float
    linear_reconstruction_weight: float
    class_separation: float


@dataclass(frozen=True)
class HeadSettings:
    """How the class head is trained: first alone, and then jointly with the flow."""

    max_samples: int
    schedule: Schedule
    joint_schedule: Schedule
    # None if the head reads the samples as a table.
    grid: Grid | None
    # How far images are warped, as a fraction of their shorter side.
    warp: float


@dataclass(frozen=True)
class Settings:
    """Everything but the number of archetypes that decides what a fit learns."""

    # Keys of ``HULLS``. If there are several, validation samples choose among them.
    hulls: tuple[str, ...]
    labelled: bool
    seed: int
    # The user's own archetypes, if any, in the flow's units, and their positions among all.
    known_archetypes: Array
    known_positions: Indices
    # Each feature's least and greatest value among the samples and the known archetypes, in the
    # user's units. ``limits`` is the same if decoded points are clipped to them, and else None.
    ranges: Array
    limits: Array | None

    # Restarts of the search for archetypes, in a candidate fit and in the final one.
    n_init: int
    final_n_init: int
    max_samples: int
    validation_fraction: float
    # Whether archetypes are sought and mixed after the flow, and not as data.
    mixes_in_latent_space: bool

    flow: FlowSettings
    refinement: RefinementSettings
    refinement_schedule: Schedule
    straightening_schedule: Schedule
    # None if the fit has no class head.
    head: HeadSettings | None
    # The factor on each class's prior.
    class_weights: Array | None

    # Whether the latent samples are centred and scaled after training.
    standardises_latent_space: bool
    # Whether the density is the paper's star, and not a mixture of Gaussians.
    uses_star_density: bool
    star: StarSettings
    # None leaves the choice to the hull.
    contraction: float | None

    def with_seed(self, seed: int) -> Settings:
        """Return the settings under which the candidate fits of the hulls have another seed."""
        schedule = replace(self.refinement_schedule, seed=seed)
        return replace(self, seed=seed, refinement_schedule=schedule)
