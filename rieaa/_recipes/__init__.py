"""Whole fits: what "auto" means, the choice of hull and of its size, and the three recipes."""
