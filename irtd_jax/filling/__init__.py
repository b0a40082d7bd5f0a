"""Filling holes: several ways of doing it, their average, its bounds and its errors."""

from irtd_jax.filling.api import impute
from irtd_jax.filling.axes import Axis
from irtd_jax.filling.doubts import UnobservedRegionWarning
from irtd_jax.filling.result import Imputation

__all__ = ["Axis", "Imputation", "UnobservedRegionWarning", "impute"]
