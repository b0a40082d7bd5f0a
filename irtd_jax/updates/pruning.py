"""Removing slices. Shapes are fixed inside ``jit``, so live slices go first, then zeros."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.tucker import Factors, Tucker, along
from irtd_jax.updates.surrogate import slice_energies


def live_slices(rank: Array, capacity: tuple[int, ...]) -> list[Array]:
    """For each mode, which of its ``capacity`` slices are in use.

    >>> live_slices(jnp.array([1, 2]), (2, 2))[0].tolist()
    [True, False]
    """
    return [jnp.arange(size, dtype=rank.dtype) < rank[n] for n, size in enumerate(capacity)]


def truncate(core: Array, factors: Factors, rank: Array) -> Tucker:
    """Zero every slice, and its factor column, past ``rank``."""
    live = live_slices(rank, core.shape)
    for mode, kept in enumerate(live):
        core = jnp.where(along(kept, mode, core.ndim), core, 0)
    columns = zip(live, factors, strict=True)
    return Tucker(core, tuple(jnp.where(kept[None], factor, 0) for kept, factor in columns))


def prune(
    core: Array, factors: Factors, ratio: ArrayLike, floor: ArrayLike
) -> tuple[Tucker, Array]:
    """Remove the slices with e[n][i] below max_i e[n][i] / ``ratio``, or not above ``floor``.

    Each mode keeps at least one. Returns the model, in the same shapes, and its rank (N,).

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
