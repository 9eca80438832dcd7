"""Arithmetic on arrays and tensors, and the solvers for least squares on the simplex."""
