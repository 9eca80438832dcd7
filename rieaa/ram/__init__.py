"""The Riemannian archetypal mapping: projection onto the geodesic hull of archetypes."""

from rieaa.ram._mapping import RiemannianArchetypalMapping, Solution

__all__ = ["RiemannianArchetypalMapping", "Solution"]
