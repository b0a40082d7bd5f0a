"""Removing slices. Shapes are fixed inside ``jit``, so live slices go first, then zeros."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from irtd_jax.aliases import Core, Scalar
from irtd_jax.tucker import Factors, Tucker, along
from irtd_jax.updates.surrogate import slice_energies


def live_slices(rank: Int[Array, " N"], capacity: tuple[int, ...]) -> list[Bool[Array, " _R"]]:
    """For each mode, a flag for each slice of a padded core: true for the first R_n.

    Args:
        rank: (R_1, ..., R_N), as an array.
        capacity: The padded core's shape.

    >>> live_slices(jnp.array([1, 2]), (2, 2))[0].tolist()
    [True, False]
    """
    return [jnp.arange(size, dtype=rank.dtype) < rank[n] for n, size in enumerate(capacity)]


def truncate(core: Core, factors: Factors, rank: Int[Array, " N"]) -> Tucker:
    """The model with every slice and factor column past a rank set to zero, in the same shapes.

    Args:
        core: X, of shape (R_1, ..., R_N).
        factors: A_n, of shape (I_n, R_n), for each mode.
        rank: How many slices each mode keeps, of shape (N,).

    >>> truncate(jnp.eye(2), [jnp.eye(2)] * 2, jnp.array([1, 2])).core.tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """
    live = live_slices(rank, core.shape)
    for mode, kept in enumerate(live):
        core = jnp.where(along(kept, mode, core.ndim), core, 0)
    columns = zip(live, factors, strict=True)
    return Tucker(core, tuple(jnp.where(kept[None], factor, 0) for kept, factor in columns))


def prune(
    core: Core, factors: Factors, ratio: Scalar, floor: Scalar
) -> tuple[Tucker, Int[Array, " N"]]:
    """Remove the core's weak slices and their factor columns. Each mode keeps at least one.

    Args:
        core: X, of shape (R_1, ..., R_N).
        factors: A_n, of shape (I_n, R_n), for each mode.
        ratio: A slice is removed if its energy e[n][i] is below its mode's largest over this.
        floor: It is also removed if its energy is not above this.

    Returns:
        The model in the same shapes, with the kept slices first, and its rank (N,).

    >>> prune(jnp.diag(jnp.array([0.01, 1.0])), [jnp.eye(2)] * 2, 100.0, 0.0)[1].tolist()
    [1, 1]
    """
    counts, moved = [], []
    for mode, energy in enumerate(slice_energies(core)):
        kept = (energy >= jnp.max(energy) / ratio) & (energy > floor)
        kept = kept.at[jnp.argmax(energy)].set(True)
        order = jnp.argsort(~kept, stable=True)
        core = jnp.take(core, order, axis=mode, mode="clip")
        moved.append(jnp.take(factors[mode], order, axis=1, mode="clip"))
        counts.append(jnp.sum(kept, dtype=jnp.int32))
    rank = jnp.stack(counts)
    return truncate(core, moved, rank), rank
