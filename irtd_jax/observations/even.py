"""Rows whose Gram matrices are multiples of one, as they are where the mask is even."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from irtd_jax.tucker import matmul


class Even(NamedTuple):
    """G_i = s_i G. One factorisation then solves every row, which costs R² and not R³."""

    shares: Array  # s, (I,): about 1, and 0 for a row with no observation
    gram: Array  # G, (R, R)


Grams: TypeAlias = Array | Even


def by_row(grams: Grams) -> Array:
    """Each row's own Gram matrix, (I, R, R).

    >>> by_row(Even(jnp.array([1.0, 2.0]), jnp.array([[3.0]]))).tolist()
    [[[3.0]], [[6.0]]]
    """
    return grams.shares[:, None, None] * grams.gram[None] if isinstance(grams, Even) else grams


def diagonal_rows(grams: Grams) -> Array:
    """The diagonal of each G_i, (I, R)."""
    if isinstance(grams, Even):
        return jnp.outer(grams.shares, jnp.diag(grams.gram))
    return jnp.diagonal(grams, axis1=1, axis2=2)


def times_rows(grams: Grams, rows: Array) -> Array:
    """G_i a_i for each of the ``rows`` (I, R)."""
    if isinstance(grams, Even):
        return grams.shares[:, None] * matmul(rows, grams.gram.T)
    return matmul(grams, rows[:, :, None])[:, :, 0]
