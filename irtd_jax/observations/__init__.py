"""The only code that touches data. Dense and listed data differ here and nowhere else."""

from typing import Any

from irtd_jax.entries import Entries
from irtd_jax.observations.base import Observations
from irtd_jax.observations.dense import Dense, observe_dense
from irtd_jax.observations.listed import observe_listed
from irtd_jax.observations.mesh import Split, split_of

__all__ = ["Dense", "Observations", "Split", "observe", "split_of"]


def observe(data: Any, mask: Any = None, split: Split | None = None) -> Any:
    """The observations in an array or in `Entries`, scaled to unit RMS. Pure and jittable."""
    if isinstance(data, Entries):
        return observe_listed(data, mask, split)
    return observe_dense(data, mask, split)
