"""The paper's hull, whose geodesics are drawn inwards by a star of ellipsoids around the data."""

from __future__ import annotations

from rieaa._hulls.curved import CurvedHull
from rieaa._learning.embedding import Embedding
from rieaa._learning.settings import FlowSettings, Settings
from rieaa.radial import RadialMaps


class StarHull(CurvedHull):
    """A curved hull whose flow is followed by both radial maps, B and C (Section 3.2)."""

    is_published_model = True
    # The paper's value.
    default_contraction = 10.0

    def is_candidate(self, flow: FlowSettings, labelled: bool) -> bool:
        """Leave this hull to those who ask for it."""
        return False

    def radial_maps(self, embedding: Embedding, settings: Settings) -> RadialMaps:
        """Return the maps of the star around the latent samples."""
        return RadialMaps(embedding.star, self.contraction(settings))
