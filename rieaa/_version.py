"""The package's version, where every floor can read it."""

__version__ = "0.4.0"
