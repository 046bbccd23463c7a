"""Saved results: a versioned zip of JSON and NumPy arrays, with no pickle in it."""

from clpmodels.storage.archive import FilePath
from clpmodels.storage.layout import load, save

__all__ = ["FilePath", "load", "save"]
