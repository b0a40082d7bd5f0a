"""An unfolding's Gram matrix for listed entries, applied without being built.

Two entries meet in that matrix only if they share a fibre. So sort the entries by fibre, drop
those that are alone in theirs, and sum within each fibre.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution import back_end
from irtd_jax.observations.base import take
from irtd_jax.observations.scatter import add_rows
from irtd_jax.observations.sorting import sorting_order


class FibrePairs(NamedTuple):
    """The entries that share a fibre, fibre by fibre, followed by padding."""

    rows: Array
    values: Array
    fibres: Array  # numbered from 1; 0 is padding


def scramble(columns: Sequence[Array]) -> Array:
    """A 32-bit hash of each row of indices. A linear index would overflow on a large shape."""
    mixed = jnp.zeros_like(columns[0], np.uint32)
    for column in columns:
        mixed = (mixed ^ column.astype(np.uint32)) * np.uint32(0x9E3779B1) + np.uint32(1)
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA77)
        mixed = mixed ^ (mixed >> 13)
    return mixed


def fibre_order(mode: int, indices: Sequence[Array], mask: Array) -> Array:
    """The places (M,) of the observed entries by their fibre along ``mode``, and then the rest."""
    others = [column for k, column in enumerate(indices) if k != mode]
    return sorting_order(jnp.where(mask > 0, scramble(others) >> 1, np.uint32(2**32 - 1)), 32)


def fibre_pairs(
    mode: int, indices: Sequence[Array], values: Array, mask: Array, order: Array | None = None
) -> FibrePairs:
    """Group the observed entries by their fibre along ``mode``, whose ``order`` may be known."""
    others = [column for k, column in enumerate(indices) if k != mode]
    places = jnp.arange(len(values), dtype=np.int32)
    order = fibre_order(mode, indices, mask) if order is None else order
    follows = (take(mask, order) > 0) & (places > 0)
    for column in (take(column, order) for column in others):
        follows &= column == jnp.roll(column, 1)
    shared = follows | jnp.roll(follows, -1)
    target = jnp.where(shared, jnp.cumsum(shared, dtype=np.int32) - 1, len(values))

    def packed(column: Array) -> Array:
        return jnp.zeros_like(column).at[target].set(column, mode="drop")

    fibres = jnp.cumsum(shared & ~follows, dtype=np.int32)
    order = packed(order)
    fibres = packed(fibres)
    return FibrePairs(
        take(indices[mode], order), jnp.where(fibres > 0, take(values, order), 0), fibres
    )


def fibre_products(pairs: FibrePairs, vectors: Array) -> Array:
    """The Gram matrix, its diagonal removed, times ``vectors`` (I, B).

    Pairs that straddle two chunks are left out. The product only proposes directions.
    """
    chunk = math.gcd(len(pairs.rows), back_end.sizes().chunk)
    chunks = jax.tree.map(lambda column: column.reshape(-1, chunk), pairs)

    def add_chunk(number: Array, total: Array) -> Array:
        rows, values, fibres = (column[number] for column in chunks)
        fibres = jnp.maximum(fibres - fibres[0], 0)
        own = values[:, None].conj() * take(vectors, rows)
        partners = take(add_rows(jnp.zeros_like(own), fibres, own), fibres) - own
        return add_rows(total, rows, values[:, None] * partners)

    used = jnp.sum(chunks.fibres[:, 0] > 0)
    return jax.lax.fori_loop(0, used, add_chunk, jnp.zeros_like(vectors))
