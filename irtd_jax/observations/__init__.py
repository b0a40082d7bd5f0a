"""The only code that touches data. Dense and listed data differ here and nowhere else."""

from typing import Any

from irtd_jax.observations.base import Observations
from irtd_jax.observations.dense import Dense
from irtd_jax.observations.given import Given, as_given
from irtd_jax.observations.mesh import Split, split_of

__all__ = ["Dense", "Given", "Observations", "Split", "as_given", "observe", "split_of"]


def observe(data: Any, mask: Any = None, split: Split | None = None, weights: Any = None) -> Any:
    """The observations in an array or in `Entries`, scaled to unit RMS. Pure and jittable."""
    return as_given(data, mask, weights).observe(split)
