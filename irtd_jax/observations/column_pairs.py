"""The outer product of each row of a narrow matrix with itself, in about half the numbers.

Half of a row's cyclic shifts meet every pair of its columns, and a row times a shifted row
vectorises where a gather of columns does not.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.observations.base import take


def pair_count(width: int) -> int:
    """How many products `pair_products` gives for a row of ``width`` columns."""
    return width * (width // 2 + 1)


def pair_products(twice: Array) -> Array:
    """The products of each row's pairs of columns, from ``twice`` = [rows, rows]."""
    width = twice.shape[1] // 2
    shifted = (twice[:, shift : shift + width] for shift in range(width // 2 + 1))
    return jnp.hstack([twice[:, :width].conj() * other for other in shifted])


def as_matrices(sums: Array, width: int) -> Array:
    """Sums of such products as Hermitian matrices (length, width, width).

    >>> as_matrices(pair_products(jnp.array([[1.0, 3.0, 1.0, 3.0]])), 2).tolist()
    [[[1.0, 3.0], [3.0, 9.0]]]
    """
    first = np.arange(width, dtype=np.int32)[:, None]
    place = (first.T - first) % width * width + first
    return mirrored(take(sums, np.minimum(place, place.T), axis=1), place <= place.T)


def mirrored(matrices: Array, own: np.ndarray) -> Array:
    """Hermitian matrices, from symmetric ones whose entries are right where ``own`` is true."""
    return jnp.where(own, matrices, matrices.conj()) if matrices.dtype.kind == "c" else matrices
