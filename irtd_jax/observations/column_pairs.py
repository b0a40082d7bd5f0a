"""Summing the outer product of each row of a narrow matrix into the place that its index names.

Half of a row's cyclic shifts meet every pair of its columns, and a row times a shifted row
vectorises where a gather of columns does not.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.observations.base import take
from irtd_jax.observations.fibres import WIDEST_SCATTER, add_rows


def _shift_groups(width: int) -> list[np.ndarray]:
    shifts = np.arange(width // 2 + 1)
    return np.array_split(shifts, -(-len(shifts) // max(1, WIDEST_SCATTER // width)))


def no_pairs(length: int, width: int, dtype: np.dtype) -> list[Array]:
    """Empty sums for ``length`` places and rows of ``width`` columns."""
    return [jnp.zeros((length, width * len(shifts)), dtype) for shifts in _shift_groups(width)]


def add_pairs(sums: list[Array], indices: Array, twice: Array) -> list[Array]:
    """``sums`` with each row's outer product added at its index. ``twice`` is [rows, rows]."""
    width = twice.shape[1] // 2
    rows = twice[:, :width]

    def products(shifts: np.ndarray) -> Array:
        shifted = (twice[:, shift : shift + width] for shift in shifts)
        return jnp.hstack([rows * other for other in shifted])

    parts = zip(sums, _shift_groups(width), strict=True)
    return [add_rows(total, indices, products(shifts)) for total, shifts in parts]


def as_matrices(sums: list[Array], width: int) -> Array:
    """The sums as symmetric matrices (length, width, width).

    >>> twice = jnp.array([[1.0, 3.0, 1.0, 3.0]])
    >>> sums = add_pairs(no_pairs(1, 2, np.float32), jnp.array([0]), twice)
    >>> as_matrices(sums, 2).tolist()
    [[[1.0, 3.0], [3.0, 9.0]]]
    """
    first = np.arange(width, dtype=np.int32)[:, None]
    place = (first.T - first) % width * width + first
    return take(jnp.hstack(sums), np.minimum(place, place.T), axis=1)
