"""The noise level, and the penalty that follows from it."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.observations.base import Sampling

FINEST = 3e-4  # no noise counts as less than this share of its value: float32 could not follow


def degrees_of_freedom(rank: Array, lengths: Array) -> Array:
    """Π R_n + Σ R_n (I_n − R_n): the free numbers in a Tucker model. ``rank`` is (..., N).

    For a ``rank`` (..., 1) they are those of a CP model, R (Σ I_n − N + 1), but no more than
    a matrix of rank R has: its components can be mixed without changing it.

    >>> float(degrees_of_freedom(jnp.array([3, 4, 5]), jnp.full(3, 32.0)))
    394.0
    """
    # Methods and not functions, so that NumPy arrays stay on the host.
    rank, lengths = rank.astype(lengths.dtype), lengths.reshape(*[1] * (rank.ndim - 1), -1)
    if rank.shape[-1] < lengths.shape[-1]:
        rows = lengths.max(axis=-1)
        columns, rank = lengths.prod(axis=-1) / rows, rank[..., 0]
        unfolded = rank.clip(max=rows).clip(max=columns)
        most = unfolded * (rows + columns - unfolded)
        return (rank * (1 + (lengths - 1).sum(axis=-1))).clip(max=most)
    return rank.prod(axis=-1) + (rank * (lengths - rank).clip(0)).sum(axis=-1)


def noise_variance(squared_error: Array, rank: Array, sampling: Sampling) -> Array:
    """σ² = RSS / max(M − dof, M / 10)."""
    spare = sampling.total - degrees_of_freedom(rank, sampling.lengths)
    return squared_error / jnp.maximum(spare, sampling.total / 10)


def resolution(total: Array) -> Array:
    """The energy that rounding alone leaves in ``total`` observations of unit RMS."""
    return total * (20 * jnp.finfo(total.dtype).eps) ** 2


def penalty_weights(variance: Array, rank: Array, sampling: Sampling, strength: ArrayLike) -> Array:
    """w_n = κ σ² (√I_n + √J_n)² / 4, with J_n the product of the other ranks; shape (N,).

    A slice then survives if it is √κ times the largest singular value that noise would give.
    """
    return variance * penalty_slopes(rank, sampling, strength) + resolution(sampling.total)


def penalty_slopes(rank: Array, sampling: Sampling, strength: ArrayLike) -> Array:
    """`penalty_weights` for each unit of σ²."""
    lengths, rank = sampling.lengths, rank.astype(sampling.lengths.dtype)
    edge = (jnp.sqrt(lengths) + jnp.sqrt(jnp.prod(rank) / rank)) ** 2
    # Noise can also open a slice in every mode at once, which matters at low rank and in matrices.
    together = jnp.sum(jnp.sqrt(jnp.minimum(lengths[:, None], lengths[None])), axis=1) ** 2
    edge = jnp.maximum(edge, together / len(rank))
    return strength * edge / 4
