"""Validation, limits on memory, the preparation of the training samples, and access to them."""
