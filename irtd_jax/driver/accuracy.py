"""``max_error``: a rank just large enough for a relative error on the observed values."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.driver import capacity, programs
from irtd_jax.driver.runner import Runner
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.tucker import inner, squared


def relative_error(sources: Sources, state: State) -> Array:
    """‖y − x‖ / ‖y‖ over the observations, each under its weight."""
    data = sources[0].data
    errors = squared(data.values - data.fitted(*state.part().tucker) / data.scale)
    return jnp.sqrt(inner(data.mask, errors) / data.sampling.total)


def smallest_fit(runner: Runner, sources: Sources, state: State, target: float) -> State:
    """From the fit that found its own rank: raise the rank until the error is within ``target``,
    then take slices away, the weakest first, while it stays so."""
    job = runner.job
    free = np.array([mode not in job.ranks.whole for mode in range(len(job.shape))])

    def at(state: State, wanted: Array | np.ndarray) -> State:
        rank = np.asarray(wanted)
        rank = np.where(free, np.minimum(rank, np.prod(rank, dtype=float) // rank), rank)
        rank = rank.astype(np.int32)
        shape = tuple(
            map(max, state.capacity, capacity.fitting(rank.tolist(), runner.joint.ceiling))
        )
        kept = np.minimum(state.rank, rank)
        state = runner.resized(state.resized(kept.tolist()), shape).with_rank(kept)
        ranks = job.ranks.replace(least=rank, most=rank)
        state = state.reopened(may_grow=False).searching(ranks=ranks, due=np.any(kept < rank))
        return runner.converge(sources, state, job.tol)

    def is_enough(state: State) -> bool:
        return bool(programs.call(relative_error, sources, state) <= target)

    state = at(state, state.rank)
    while not is_enough(state):
        wider = at(
            state, np.minimum(state.rank + np.maximum(2, state.rank // 2), runner.joint.ceiling)
        )
        if wider.rank.sum() <= state.rank.sum():
            return wider
        state = wider
    while modes := np.flatnonzero(free & (state.rank > 1)).tolist():
        last = {
            n: np.linalg.norm(np.take(state.model.cores[0], state.rank[n] - 1, n)) for n in modes
        }
        mode = min(modes, key=last.__getitem__)
        smaller = at(state, state.rank - (np.arange(len(free)) == mode))
        if is_enough(smaller):
            state = smaller
        else:
            free[mode] = False
    return at(state, state.rank)  # so that the last row solves and the history are its own
