"""The factor update: an independent ridge regression for each row (section IV)."""

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.observations.dense import masked_grams
from irtd_jax.tucker import kept_definite, matmul, unfold

GRAM_BUDGET = 2**24  # numbers in the Gram matrices of one chunk of rows


def solve_rows(grams: Array, targets: Array, precision: Array) -> Array:
    """a_i = (G_i + P)⁻¹ b_i by Cholesky, for G (I, R, R), b (I, R) and P (R, R).

    >>> solve_rows(jnp.ones((1, 1, 1)), jnp.array([[8.0]]), 3 * jnp.eye(1)).round(3).tolist()
    [[2.0]]
    """

    def one_row(gram: Array, target: Array) -> Array:
        lower = jax.lax.linalg.cholesky(kept_definite(gram) + precision, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((lower, True), target)

    return jax.vmap(one_row)(grams, targets)


def ridge_rows(values: Array, mask: Array, design: Array, mode: int, ridge: ArrayLike) -> Array:
    """a_i = y_i Σ_i Φ (ΦᵀΣ_iΦ + ridge · I)⁻¹ for each row of a factor; the paper's ridge is λ2/λ1.

    ``values`` is already multiplied by ``mask``, which may hold weights. The design Φ is (J, R),
    with a row for each column of ``unfold(values, mode)``.
    Rows are solved in chunks, so memory stays bounded at full rank.

    >>> ones = jnp.ones((2, 3))
    >>> [round(a, 3) for [a] in ridge_rows(4 * ones, ones, jnp.ones((3, 1)), 0, 1.0).tolist()]
    [3.0, 3.0]
    """
    length, rank = values.shape[mode], design.shape[1]
    chex.assert_equal_shape([values, mask])
    chex.assert_shape(design, (values.size // length, rank))
    precision = jnp.eye(rank, dtype=design.dtype) * ridge

    def solve_chunk(chunk: tuple[Array, Array]) -> Array:
        return solve_rows(masked_grams(chunk[0], design), chunk[1], precision)

    rows = (unfold(mask, mode), matmul(unfold(values, mode), design.conj()))
    chunks = -(-length // max(1, GRAM_BUDGET // rank**2))
    if chunks == 1:
        return solve_chunk(rows)

    def chunked(matrix: Array) -> Array:
        return jnp.pad(matrix, ((0, -length % chunks), (0, 0))).reshape(chunks, -1, matrix.shape[1])

    return jax.lax.map(solve_chunk, jax.tree.map(chunked, rows)).reshape(-1, rank)[:length]
