"""The factor update: an independent ridge regression for each row (section IV)."""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.observations.dense import masked_grams
from irtd_jax.penalties import LOG_SUM
from irtd_jax.tucker import along, kept_definite, matmul, squared, unfold
from irtd_jax.updates.surrogate import slice_energies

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


def mean_row_prior(factor: Array, seen: Array, weight: ArrayLike) -> tuple[Array, Array]:
    """The mean μ (R,) and the precision W^½ (I − 0.9 I_n μμᴴ)⁻¹ W^½ (R, R) of the prior on a row.

    μ is the mean of the rows that are ``seen``, over which the factor is orthonormal. A row with
    few observations then falls back on a typical row and not on zero. W holds the ridge
    ``weight``: one number, or one for each column.
    """
    count = jnp.sum(seen)
    mean = jnp.sum(factor * seen[:, None], axis=0) / count
    pull = 0.9 * count / (1 - 0.9 * jnp.minimum(count * jnp.sum(squared(mean)), 1.05))
    shape = jnp.eye(len(mean), dtype=mean.dtype) + pull * jnp.outer(mean, mean.conj())
    roots = jnp.broadcast_to(jnp.sqrt(weight), mean.shape)
    return mean, shape * jnp.outer(roots, roots)


def borrowed_ridges(
    core: Array, weights: Array, epsilon: ArrayLike = 0.0, slopes: Sequence[Array] | None = None
) -> list[Array]:
    """For each mode n, the ridge (R_n, R_n) that heavier modes' penalties put on its rows.

    It is X_(n) diag(D) X_(n)ᵀ, where D sums (1 − 2 w_n / w_m)₊ times the penalty's ``slopes`` over
    the modes m. A short mode's own ridge is so light that its solve would restore a slice of noise
    which the long modes had all but removed. Modes of like ``weights`` lend nothing: that would
    cost true slices. The slopes default to the log's, w_m / (e[m,i] + ``epsilon``).

    >>> weights = jnp.array([8.0, 1.0])
    >>> [r.tolist() for r in borrowed_ridges(jnp.ones((1, 1)), weights)]
    [[[0.0]], [[6.0]]]
    """
    if slopes is None:
        slopes = [
            weights[m] * LOG_SUM.slope(e + epsilon) for m, e in enumerate(slice_energies(core))
        ]
    shares = jnp.stack([core * along(slope, m, core.ndim) for m, slope in enumerate(slopes)])
    excess = jnp.maximum(1 - 2 * weights[:, None] / weights[None, :], 0)
    weighted = matmul(excess, shares.reshape(core.ndim, -1)).reshape(-1, *core.shape)
    return [matmul(unfold(weighted[n], n).conj(), unfold(core, n).T) for n in range(core.ndim)]
