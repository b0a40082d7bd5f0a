"""The factor update: an independent ridge regression for each row (section IV)."""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact, Shaped

from irtd_jax.aliases import Core, Scalar, Tensor
from irtd_jax.execution import linalg
from irtd_jax.observations.dense import masked_grams
from irtd_jax.observations.even import Even, times_rows
from irtd_jax.penalties import LOG_SUM
from irtd_jax.tucker import along, hermitian, kept_definite, matmul, squared, unfold
from irtd_jax.updates.surrogate import slice_energies

GRAM_BUDGET = 2**24  # numbers in the Gram matrices of one chunk of rows


def solve_rows(
    grams: Inexact[Array, "I R R"], targets: Inexact[Array, "I R"], precision: Inexact[Array, "R R"]
) -> Inexact[Array, "I R"]:
    """Solve each row's normal equations, a_i = (G_i + P)⁻¹ b_i, by Gaussian elimination.

    Args:
        grams: G, of shape (I, R, R).
        targets: b, of shape (I, R).
        precision: P, the prior's precision (R, R), which all rows share.

    >>> solve_rows(jnp.ones((1, 1, 1)), jnp.array([[8.0]]), 3 * jnp.eye(1)).round(3).tolist()
    [[2.0]]
    """
    return linalg.solve(kept_definite(grams) + precision[None], targets[:, :, None])[:, :, 0]


def solve_even_rows(
    grams: Even,
    targets: Inexact[Array, "I R"],
    precision: Inexact[Array, "R R"],
    rows: Inexact[Array, "I R"],
) -> Inexact[Array, "I R"]:
    """`solve_rows` where G_i = s_i G, at the cost of one factorisation.

    With G + P = L Lᴴ and L⁻¹ P L⁻ᴴ = V diag(μ) Vᴴ, the basis T = L⁻ᴴ V makes every row's matrix
    diagonal: (s_i G + P)⁻¹ = T diag(1 / (s_i (1 − μ) + μ)) Tᴴ.

    Args:
        grams: s (I,) and G (R, R).
        targets: b, of shape (I, R).
        precision: P, of shape (R, R).
        rows: (I, R), near the solution. Only the step from them is rounded.

    >>> grams, ones = Even(jnp.array([1.0, 3.0]), jnp.ones((1, 1))), jnp.ones((2, 1))
    >>> solve_even_rows(grams, 4 * ones, ones[:1], ones).round(3).tolist()
    [[2.0], [1.0]]
    """
    shares, gram = grams.shares[:, None], grams.gram
    inverse = linalg.cholesky(kept_definite(gram) + precision)[1]
    values, vectors = linalg.eigh(matmul(matmul(inverse, precision), hermitian(inverse)))
    basis, values = matmul(hermitian(inverse), vectors), values.clip(1e-30, 1)[None]
    rows = jnp.where(shares > 0, rows, 0)
    left = targets - times_rows(grams, rows) - matmul(rows, precision.T)
    return rows + matmul(matmul(left, basis.conj()) / (shares * (1 - values) + values), basis.T)


def ridge_rows(
    values: Tensor,
    mask: Shaped[Array, "*shape"],
    design: Inexact[Array, "J R"],
    mode: int,
    ridge: Scalar,
) -> Inexact[Array, "I R"]:
    """Update a factor by one ridge regression for each row: a_i = y_i Σ_i Φ (ΦᵀΣ_iΦ + ρI)⁻¹.

    y_i is row i of the data's unfolding, and the diagonal Σ_i holds that row of the mask.
    Rows are solved in chunks, so memory stays bounded at full rank.

    Args:
        values: The data times the mask, of shape (I_1, ..., I_N).
        mask: Of the same shape: 1 where observed and 0 elsewhere, or weights.
        design: Φ, of shape (J, R), with a row for each column of ``unfold(values, mode)``.
        mode: The factor's mode, counted from 0.
        ridge: ρ. The paper's is λ2 / λ1.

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


def mean_row_prior(
    factor: Inexact[Array, "I R"], seen: Shaped[Array, " I"], weight: Scalar | Float[Array, " R"]
) -> tuple[Inexact[Array, " R"], Inexact[Array, "R R"]]:
    """A Gaussian prior that shrinks a factor's rows toward their mean, and not toward zero.

    A row with few observations then falls back on a typical row.

    Args:
        factor: (I, R), orthonormal over the rows that are seen.
        seen: (I,), 1 for each row that has an observation and 0 for the others.
        weight: The diagonal of the ridge W: one number, or (R,).

    Returns:
        The mean μ (R,) of the m rows that are seen, and the precision W^½ (I − 0.9 m μμᴴ)⁻¹ W^½.

    >>> mean_row_prior(jnp.eye(2), jnp.ones(2), 1.0)[0].tolist()
    [0.5, 0.5]
    """
    count = jnp.sum(seen)
    mean = jnp.sum(factor * seen[:, None], axis=0) / count
    pull = 0.9 * count / (1 - 0.9 * jnp.minimum(count * jnp.sum(squared(mean)), 1.05))
    shape = jnp.eye(len(mean), dtype=mean.dtype) + pull * jnp.outer(mean, mean.conj())
    roots = jnp.broadcast_to(jnp.sqrt(weight), mean.shape)
    return mean, shape * jnp.outer(roots, roots)


def borrowed_ridges(
    core: Core,
    weights: Float[Array, " N"],
    epsilon: Scalar = 0.0,
    slopes: Sequence[Float[Array, " _R"]] | None = None,
) -> list[Inexact[Array, "_R _R"]]:
    """For each mode n, the ridge (R_n, R_n) that more heavily penalised modes put on its rows.

    It is X_(n) diag(D) X_(n)ᵀ, with D = Σ_m (1 − 2 w_n / w_m)₊ s_m[i_m]. A short mode's own ridge
    is so light that its update would restore a slice of noise which the long modes had all but
    removed. Modes of similar weight add nothing to each other, since that would cost true slices.

    Args:
        core: X, of shape (R_1, ..., R_N).
        weights: w, each mode's penalty weight, of shape (N,).
        epsilon: ε, for the default slopes.
        slopes: s_m, the penalty's slopes (R_m,) for each mode. By default w_m / (e[m][i] + ε).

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
