"""The package's version, where every layer can read it."""

__version__ = "0.7.0"
