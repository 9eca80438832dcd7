"""Pictures of a fitted model. Import them with ``from rieaa import plot``.

They need matplotlib, which the ``plot`` extra installs. Each function draws on ``ax``, or on a new
figure, and returns the axes. The model may be inside a Pipeline or a fitted search. Groups take the
Okabe–Ito colours, which suit colour-blind readers. Beyond seven groups, those colours come again in
dark and light shades.
"""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ImportError("rieaa.plot needs matplotlib. Install it with: pip install matplotlib")

from rieaa.plot._archetypes import archetype_profiles
from rieaa.plot._class_weights import class_weights
from rieaa.plot._curves import archetype_curves
from rieaa.plot._enrichment import enrichment
from rieaa.plot._explanation import explanation
from rieaa.plot._geometry import hull, latent_star
from rieaa.plot._images import archetype_images, geodesic_strip, image_rows
from rieaa.plot._search import search
from rieaa.plot._weights import simplex, stacked_weights

__all__ = [
    "archetype_curves",
    "archetype_images",
    "archetype_profiles",
    "class_weights",
    "enrichment",
    "explanation",
    "geodesic_strip",
    "hull",
    "image_rows",
    "latent_star",
    "search",
    "simplex",
    "stacked_weights",
]
