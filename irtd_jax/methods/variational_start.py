"""Starting the variational fit of sparsely sampled data (`priors.variational`)."""

import jax.numpy as jnp
import numpy as np

from irtd_jax.methods.auto_state import AutoState
from irtd_jax.methods.rank_search import SEARCH
from irtd_jax.observations.base import Sampling
from irtd_jax.priors.variational import Posterior, in_basis
from irtd_jax.tucker import along
from irtd_jax.updates.surrogate import slice_energies

SEED_SHARE = 0.1  # of the noise variance, that the random slices hold during the warm-up


def widened(state: AutoState, rank: np.ndarray, sampling: Sampling) -> AutoState:
    """A state on the host, filled up to ``rank`` with random slices, with Gaussians for rows.

    The residual's leading directions would not do: on such data they lie in a few heavy rows.
    """
    rng, dtype = np.random.default_rng(np.asarray(state.search.key)), state.core.dtype
    core, factors = np.zeros_like(state.core), [np.array(factor) for factor in state.factors]
    for factor, seen, old, new in zip(factors, sampling.seen, state.rank, rank, strict=True):
        columns = np.hstack([factor[:, :old], rng.normal(size=(len(factor), new - old))])
        factor[:, old:new] = np.linalg.qr(columns * np.asarray(seen)[:, None])[0][:, old:]
    core[tuple(map(slice, rank))] = rng.normal(size=rank)
    core[tuple(map(slice, state.rank))] = 0
    energy = SEED_SHARE * float(state.variance) * np.prod(sampling.lengths, dtype=float)
    core *= np.sqrt(energy / max(np.sum(core**2), 1))
    zeros = (np.zeros((size, size), dtype) for size in core.shape)
    posteriors = tuple(Posterior(zero, zero) for zero in zeros)  # type: ignore[arg-type]
    state = state.replace(core=state.core + core, factors=tuple(factors), rank=rank)
    return state.reopened(may_grow=False).replace(posteriors=posteriors).searching(age=np.int32(0))


def kept_alive(state: AutoState, sampling: Sampling) -> AutoState:
    """During the warm-up, weak slices are scaled back up, which makes it a power iteration."""
    core, posteriors, warming = (
        state.core,
        list(state.posteriors or ()),
        SEARCH.is_warming_up(state),
    )
    energy = SEED_SHARE * state.variance * jnp.prod(sampling.lengths)
    for mode in range(core.ndim):
        own = slice_energies(core)[mode]
        wanted = energy / state.rank[mode].astype(core.dtype) / jnp.where(own > 0, own, 1)
        gains = jnp.sqrt(jnp.where(warming, jnp.maximum(wanted, 1), 1))
        core *= along(gains, mode, core.ndim)
    # The rows' variances do not grow with them.
    growths = zip(slice_energies(state.core), slice_energies(core), strict=True)
    for mode, (before, after) in enumerate(growths):
        shrink = jnp.sqrt(before / jnp.where(after > 0, after, 1))
        posteriors[mode] = in_basis(posteriors[mode], jnp.diag(shrink))
    return state.replace(core=core, posteriors=tuple(posteriors))
