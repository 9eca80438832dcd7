"""The shapes that the archetypes can span. Each is one module, and one entry in ``HULLS``."""

from rieaa._hulls.arms import Arms
from rieaa._hulls.base import Hull
from rieaa._hulls.curved import CurvedHull
from rieaa._hulls.flat import FlatHull
from rieaa._hulls.star import StarHull

# The keys are the values of the estimator's ``hull``. Simpler hulls come first, because "auto"
# makes every candidate beat the first one.
HULLS: dict[str, Hull] = {
    "flat": FlatHull(),
    "curved": CurvedHull(),
    "arms": Arms(),
    "star": StarHull(),
}

__all__ = ["HULLS", "Hull"]
