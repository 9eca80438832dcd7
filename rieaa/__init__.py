"""Riemannian archetypal analysis as a scikit-learn estimator."""

from rieaa import datasets, flows, geometry, inspection, model_selection, radial, ram
from rieaa._estimator import RiemannianArchetypalAnalysis, load
from rieaa._inputs.data_warnings import DataWarning
from rieaa._version import __version__ as __version__

__all__ = [
    "DataWarning",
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
