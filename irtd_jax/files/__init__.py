"""Users' data files, and saved fits."""

from irtd_jax.files.reading import read
from irtd_jax.files.saved import load, save

__all__ = ["load", "read", "save"]
