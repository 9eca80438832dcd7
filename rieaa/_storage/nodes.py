"""The table of the classes that a stored model can hold.

A file names a class by its key in this table, and never by its module. So loading builds only
these classes, runs no other code, and does not depend on where in the package a class lives.

To store a new class, add an entry. The keys and the order of the attributes are part of the format.
To change a class's attributes, give it a new key that ends in the format's version, and move its
old entry to ``rieaa._legacy.formats``.

Within one object, axes of one name must have the same length. ``"n_features"`` is that of the whole
model. An attribute may be a list with an array for each layer of a network, and each layer then has
lengths of its own. None marks an attribute that is not an array.
"""

from __future__ import annotations

from rieaa._files.layouts import Layout, Shape
from rieaa._fitted.class_head import (
    Calibration,
    ClassHead,
    Convolutions,
    Directions,
    Ensemble,
    SoftClip,
)
from rieaa._fitted.constraints import Constraints
from rieaa._fitted.filters import Filters
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.model import Model
from rieaa._fitted.star_density import StarDensity
from rieaa._parts.factors import Factors
from rieaa._parts.gaps import ShortGaps
from rieaa._parts.tree import Tree
from rieaa.flows._base import Affine, Chain, Foreign, InFloat32, LearnedAffine, Standardise
from rieaa.flows._coupling import ChannelCoupling
from rieaa.flows._even_odd import EvenOddCoupling
from rieaa.flows._image import ChannelsLast, Level
from rieaa.flows._light import EvenSides
from rieaa.flows._parity import ParityCoupling
from rieaa.flows._table import CouplingPair, InSubspace, Perceptron
from rieaa.radial import RadialMaps, Star, StarChart

_POSITIVE_NUMBER = Shape(positive=True)

STORED_TYPES = {
    # The model, and what it knows about the features.
    "model_7": Layout(
        Model,
        units=None,
        chart=None,
        archetypes=Shape("n_archetypes", "n_features"),
        density=None,
        mean=Shape("n_features"),
        limits=Shape(2, "n_features", optional=True),
        factors=None,
        head=None,
        calibration=None,
        constraints=None,
        structure=None,
        short_gaps=None,
        n_draws=_POSITIVE_NUMBER,
        separations=Shape("n_archetypes", optional=True),
        hull_trust=Shape(),
        open_ends=Shape(2, "n_features", optional=True),
        decoder_tol_factor=_POSITIVE_NUMBER,
    ),
    "short_gaps": Layout(ShortGaps, n_timepoints=_POSITIVE_NUMBER, max_length=Shape()),
    "tree": Layout(
        Tree,
        parents=Shape("n_edges"),
        lengths=Shape("n_edges", positive=True),
    ),
    "constraints": Layout(
        Constraints,
        bounds=Shape(2, "n_features"),
        relations=Shape("n_relations", "n_features"),
        totals=Shape("n_relations"),
        slack=Shape("n_relations", positive=True),
    ),
    "factors": Layout(
        Factors,
        loadings=Shape("n_factors", "n_features"),
        noise=Shape("n_features", positive=True),
        ranges=Shape(2, "n_features"),
    ),
    # The class head.
    "class_head_6": Layout(
        ClassHead,
        clip=None,
        stem=None,
        weight=Shape("n_linear_inputs", "n_classes"),
        bias=Shape("n_classes"),
        ensemble=None,
        radius=_POSITIVE_NUMBER,
        filters=None,
    ),
    "filters": Layout(
        Filters,
        dilations=Shape(positive=True),
        kernels=Shape("n_dilations", "n_taps", "n_channels", "n_kernels"),
        thresholds=Shape("n_dilations", "n_thresholds", "n_kernels"),
        gains=Shape("n_outputs", positive=True),
    ),
    "directions": Layout(Directions, matrix=Shape("n_features", "rank")),
    "softened": Layout(
        SoftClip,
        centre=Shape("n_features"),
        reach=Shape("n_features", positive=True),
        gain=Shape("n_features"),
    ),
    "convolutions_4": Layout(
        Convolutions,
        shape=None,
        weights=Shape("n_outputs", "n_inputs", "kernel_height", "kernel_width"),
        biases=Shape("n_outputs"),
        channels_last=None,
    ),
    "committee": Layout(
        Ensemble,
        weights=Shape("n_networks", "n_inputs", "n_outputs"),
        biases=Shape("n_networks", 1, "n_outputs"),
    ),
    "calibration_7": Layout(
        Calibration, floor=_POSITIVE_NUMBER, power=_POSITIVE_NUMBER, head_range=Shape()
    ),
    # The densities.
    "gaussians": Layout(
        Gaussians,
        shares=Shape("n_components", positive=True),
        means=Shape("n_components", "n_features"),
        directions=Shape("rank", "n_features"),
        whitening=Shape("n_components", "rank", "rank"),
        rest_variances=Shape("n_components", positive=True),
    ),
    "density": Layout(StarDensity, star=None, scale=_POSITIVE_NUMBER),
    # The diffeomorphism.
    "chart": Layout(StarChart, flow=None, radial=None),
    "radial_maps": Layout(RadialMaps, star=None, contraction=None),
    "star": Layout(
        Star,
        axes=Shape("n_branches", "n_features"),
        offsets=Shape("n_branches"),
        off_centre_lengths=Shape("n_branches", positive=True),
        centred_lengths=Shape("n_branches", positive=True),
        across=Shape("n_branches", "rank", "n_features"),
        floors=Shape("n_branches", positive=True),
    ),
    # The layers of any flow.
    "chain": Layout(Chain, layers=None),
    "in_float32": Layout(InFloat32, inner=None),
    "standardise": Layout(Standardise, centre=Shape("n_features"), scale=_POSITIVE_NUMBER),
    "affine": Layout(
        Affine,
        matrix=Shape("n_channels", "n_channels"),
        shift=Shape("n_channels"),
        n_sites=None,
    ),
    "learned_affine": Layout(LearnedAffine, order=Shape("n_channels"), n_sites=None, start=None),
    "foreign": Layout(Foreign, module=None, probe=Shape("n_features")),
    # The layers of the flow for tables.
    "in_subspace": Layout(
        InSubspace,
        directions=Shape("rank", "n_features"),
        inner=None,
        rest_scale=_POSITIVE_NUMBER,
    ),
    "coupling_pair": Layout(CouplingPair, order=Shape("rank"), cut=None, there=None, back=None),
    "perceptron": Layout(
        Perceptron,
        weights=Shape("n_outputs", "n_inputs"),
        biases=Shape("n_outputs"),
    ),
    # The layers of the flows for images and series.
    "channels_last": Layout(ChannelsLast, channels=None),
    "level": Layout(Level, shape=None, transform=None, deeper=None),
    "even_sides": Layout(EvenSides, shape=None, inner=None),
    "parity_coupling": Layout(
        ParityCoupling,
        parity=None,
        weights=Shape("n_outputs", "n_inputs", 3, 3),
        biases=Shape("n_outputs"),
    ),
    "channel_coupling": Layout(
        ChannelCoupling,
        parity=None,
        weights=Shape("n_outputs", "n_inputs", "kernel_size", "kernel_size"),
        biases=Shape("n_outputs"),
    ),
    "even_odd_coupling": Layout(
        EvenOddCoupling,
        parity=None,
        weights=Shape("n_outputs", "kernel_size", "n_inputs"),
        biases=Shape("n_outputs"),
    ),
}


def stored_type_of(value: object) -> tuple[str, Layout] | None:
    """Return the key and the layout of a value's exact class, or None if it has no entry."""
    table = STORED_TYPES
    # An old model keeps its own classes when it is saved again.
    if type(value).__module__.startswith("rieaa._legacy."):
        from rieaa._legacy.formats import OLD_TYPES

        table = OLD_TYPES
    for name, layout in table.items():
        if type(value) is layout.cls:
            return name, layout
    return None
