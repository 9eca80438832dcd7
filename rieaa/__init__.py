"""Riemannian archetypal analysis as a scikit-learn estimator."""

from rieaa import datasets, flows, geometry, inspection, model_selection, radial, ram
from rieaa._estimator import RiemannianArchetypalAnalysis, load

__version__ = "0.1.0"

__all__ = [
    "RiemannianArchetypalAnalysis",
    "datasets",
    "flows",
    "geometry",
    "inspection",
    "load",
    "model_selection",
    "radial",
    "ram",
]
