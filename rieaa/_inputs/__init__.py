"""Validation, limits, and access to rows."""
