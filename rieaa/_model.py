"""Pickles of release 0.1.0 name a class by this module."""

from rieaa._fitted.model import Model as Model
