"""Filling holes: cross-validated stacking of several ways. Start at `pipeline.fit`."""

from irtd_jax.filling.api import impute
from irtd_jax.filling.axes import Axis
from irtd_jax.filling.cautions import (
    MissingCodeWarning,
    PoorFillWarning,
    UnobservedRegionWarning,
    UnobservedSliceWarning,
)
from irtd_jax.filling.result import Imputation

__all__ = [
    "Axis",
    "Imputation",
    "MissingCodeWarning",
    "PoorFillWarning",
    "UnobservedRegionWarning",
    "UnobservedSliceWarning",
    "impute",
]
