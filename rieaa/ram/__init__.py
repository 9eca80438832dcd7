"""The Riemannian archetypal mapping (RAM), which finds the nearest mixture of archetypes."""

from rieaa.ram._mapping import RiemannianArchetypalMapping, Solution

__all__ = ["RiemannianArchetypalMapping", "Solution"]
