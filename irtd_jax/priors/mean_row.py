"""The ridge that the penalty puts on each factor row, centred on the mean row."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from irtd_jax.tucker import along, matmul, squared, unfold


def mean_row_prior(factor: Array, seen: Array, ridges: Array) -> tuple[Array, Array]:
    """The mean μ (R,) and the precision W^½ (I − 0.9 I_n μμᴴ)⁻¹ W^½ (R, R) of the prior on a row.

    μ is the mean of the rows that are ``seen``, over which the factor is orthonormal. A row with
    few observations then falls back on a typical row and not on zero. W holds the columns'
    ``ridges`` (R,).
    """
    count = jnp.sum(seen)
    mean = jnp.sum(factor * seen[:, None], axis=0) / count
    pull = 0.9 * count / (1 - 0.9 * jnp.minimum(count * jnp.sum(squared(mean)), 1.05))
    shape = jnp.eye(len(mean), dtype=mean.dtype) + pull * jnp.outer(mean, mean.conj())
    return mean, shape * jnp.outer(jnp.sqrt(ridges), jnp.sqrt(ridges))


def borrowed_ridges(core: Array, weights: Array, slopes: Sequence[Array]) -> list[Array]:
    """For each mode n, the ridge (R_n, R_n) that heavier modes' penalties put on its rows.

    It is X_(n) diag(D) X_(n)ᵀ, where D sums (1 − 2 w_n / w_m)₊ times the penalty's ``slopes`` over
    the modes m. A short mode's own ridge is so light that its solve would restore a slice of noise
    which the long modes had all but removed. Modes of like ``weights`` lend nothing: that would
    cost true slices.

    >>> weights = jnp.array([8.0, 1.0])
    >>> [r.tolist() for r in borrowed_ridges(jnp.ones((1, 1)), weights, weights[:, None])]
    [[[0.0]], [[6.0]]]
    """
    shares = jnp.stack([core * along(slope, m, core.ndim) for m, slope in enumerate(slopes)])
    excess = jnp.maximum(1 - 2 * weights[:, None] / weights[None, :], 0)
    weighted = matmul(excess, shares.reshape(core.ndim, -1)).reshape(-1, *core.shape)
    return [matmul(unfold(weighted[n], n).conj(), unfold(core, n).T) for n in range(core.ndim)]
