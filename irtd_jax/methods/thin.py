"""Starting the fit of a thin list, whose rows count as uncertain (`updates.row_beliefs`)."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from irtd_jax.constants import SEED_SHARE
from irtd_jax.methods.rounds import is_warming_up, reopened
from irtd_jax.methods.state import State
from irtd_jax.observations.base import Sampling
from irtd_jax.tucker import along
from irtd_jax.updates.row_beliefs import Belief, in_basis
from irtd_jax.updates.surrogate import slice_energies


def doubting(state: State, sampling: Sampling) -> State:
    """A state on the host, filled up with random slices, whose rows now count as uncertain.

    The residual's leading directions would not do: on thin data they lie in a few heavy rows.
    """
    rng, dtype = np.random.default_rng(np.asarray(state.search.key)), state.core.dtype
    rank = np.minimum(state.core.shape, sampling.lengths).astype(np.int32)
    core, factors = np.zeros_like(state.core), [np.array(factor) for factor in state.factors]
    for factor, seen, old, new in zip(factors, sampling.seen, state.rank, rank, strict=True):
        columns = np.hstack([factor[:, :old], rng.normal(size=(len(factor), new - old))])
        factor[:, old:new] = np.linalg.qr(columns * np.asarray(seen)[:, None])[0][:, old:]
    core[tuple(map(slice, rank))] = rng.normal(size=rank)
    core[tuple(map(slice, state.rank))] = 0
    energy = SEED_SHARE * float(state.variance) * np.prod(sampling.lengths, dtype=float)
    core *= np.sqrt(energy / max(np.sum(core**2), 1))
    zeros: list[Any] = [np.zeros((size, size), dtype) for size in core.shape]
    parts: Any = {"core": state.core + core, "factors": tuple(factors), "rank": rank}
    state = reopened(state._replace(**parts), may_grow=False)
    search = state.search._replace(age=np.int32(0), due=np.False_)
    return state._replace(beliefs=tuple(Belief(z, z) for z in zeros), search=search)


def kept_alive(state: State, sampling: Sampling) -> State:
    """During the warm-up, weak slices are scaled back up, which makes it a power iteration."""
    core, beliefs, warming = state.core, list(state.beliefs), is_warming_up(state)
    energy = SEED_SHARE * state.variance * jnp.prod(sampling.lengths)
    for mode in range(core.ndim):
        own = slice_energies(core)[mode]
        wanted = energy / state.rank[mode].astype(core.dtype) / jnp.where(own > 0, own, 1)
        gains = jnp.sqrt(jnp.where(warming, jnp.maximum(wanted, 1), 1))
        core *= along(gains, mode, core.ndim)
    # The rows' doubt does not grow with them.
    growths = zip(slice_energies(state.core), slice_energies(core), strict=True)
    for mode, (before, after) in enumerate(growths):
        shrink = jnp.sqrt(before / jnp.where(after > 0, after, 1))
        beliefs[mode] = in_basis(beliefs[mode], jnp.diag(shrink))
    return state._replace(core=core, beliefs=tuple(beliefs))
