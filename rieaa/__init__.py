"""Riemannian archetypal analysis as a scikit-learn estimator."""

from rieaa import datasets, flows, geometry, radial, ram
from rieaa._estimator import RiemannianArchetypalAnalysis, load

__version__ = "0.1.0"

__all__ = [
    "RiemannianArchetypalAnalysis",
    "datasets",
    "flows",
    "geometry",
    "load",
    "radial",
    "ram",
]
