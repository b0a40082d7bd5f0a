"""The search for a Tucker rank: propose slices, let them prove themselves, stop when none does."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import RankRange
from irtd_jax.engine.state import State
from irtd_jax.likelihoods.working import Working
from irtd_jax.observations import Observations
from irtd_jax.penalties import Penalty
from irtd_jax.searches.given_rank import GivenRank
from irtd_jax.searches.rules import SEARCH
from irtd_jax.structures.full_core import is_long_list
from irtd_jax.tucker import Tucker, inner, other_modes
from irtd_jax.updates import noise
from irtd_jax.updates.growth import Proposal
from irtd_jax.updates.pruning import truncate
from irtd_jax.updates.surrogate import slice_energies


class SliceSearch(GivenRank):
    """Greedy growth in rounds, each followed by iterations that prune."""

    def wanted(self, data: Observations, state: State) -> Array:
        rank, sampling, (own,) = state.rank, data.sampling, state.noises
        room = self.room(data, state)
        ample = SEARCH.long_list_ample if is_long_list(data) else SEARCH.ample
        sizes = np.arange(SEARCH.least_start + 1, SEARCH.most_start + 1, dtype=np.int32)[:, None]
        freedom = noise.degrees_of_freedom(jnp.minimum(sizes, room[None]), sampling.lengths)
        start = SEARCH.least_start + jnp.sum(ample * freedom <= sampling.total, dtype=np.int32)
        cautious = own.likelihood.discounts & jnp.logical_not(self.is_scarce(state, sampling))
        start = jnp.where(cautious | (not data.direct), SEARCH.cautious_start, start)
        step = jnp.where(state.is_starting, start - rank, jnp.maximum(2, rank >> 1))
        # A smaller step where that one would leave too little residual to estimate the noise by.
        steps = jnp.minimum(step[None], np.array([[0], [1], [2], [3], [2**20]], np.int32))
        wanted = jnp.maximum(jnp.minimum(rank[None] + steps, room[None]), 1)
        share = jnp.where(state.is_starting, *SEARCH.most_freedom).astype(data.dtype)
        share = jnp.where(own.variance < noise.FINEST**2, 1, share)  # there is no noise
        fits = noise.degrees_of_freedom(wanted, sampling.lengths) <= share * sampling.total
        wanted = jnp.max(jnp.where(fits[:, None], wanted, 1), axis=0)
        return jnp.maximum(jnp.minimum(jnp.maximum(wanted, self.ranks.least), room), rank)

    def admitted(self, working: Working, state: State, proposal: Proposal, wanted: Array) -> Array:
        """Up to the last slice that promises to survive; on scarce data, all."""
        data: Any = working.data
        (factors, direction, length), sampling = proposal, data.sampling
        remaining = data.energy(working.residual) - length * inner(direction, direction)
        variance = noise.noise_variance(jnp.maximum(remaining, 0), wanted, sampling)
        variance = jnp.maximum(variance, working.least_variance)
        weights = noise.penalty_weights(variance, wanted, sampling, state.method.strength)
        needed = list(_admission(state.method.penalty, data.dtype) * weights)
        if state.averaged is not None:
            # Under the mask's mean, a slice that holds a few large entries would run away. So each
            # must stand out from the residual's size where it lies.
            local = data.local_energies(working.residual, factors) / sampling.fraction
            sizes = wanted.astype(data.dtype)
            expected = variance * jnp.prod(sizes) / sizes + jnp.finfo(data.dtype).tiny
            for n in range(local.ndim):
                needed[n] *= jnp.maximum(
                    jnp.sum(local, other_modes(local.ndim, n)) / expected[n], 1
                )
        last_promising = [
            jnp.max(jnp.where(length * energy > needed[mode], jnp.arange(1, len(energy) + 1), 1))
            for mode, energy in enumerate(slice_energies(direction))
        ]
        rank = jnp.maximum(state.rank, jnp.stack(last_promising).astype(np.int32))
        rank = jnp.maximum(rank, jnp.minimum(self.ranks.least, wanted))
        return jnp.where(self.is_scarce(state, sampling), wanted, rank)

    def within(self, model: Tucker, rank: Array) -> Tucker:
        return truncate(*model, rank)


def _admission(penalty: Penalty, dtype: np.dtype) -> Array:
    """The energy x that a proposed slice must show: a share of the least that g keeps.

    A slice of least-squares amplitude a shrinks to the t that solves a = t (1 + g′(t²)). Some
    penalties keep a little of any slice, so the bar is never under the log's.
    """
    energies = jnp.asarray(np.geomspace(1e-4, 1e8, 121), dtype)
    least = jnp.min(energies * (1 + penalty.slope(energies)) ** 2)
    return SEARCH.promising * jnp.maximum(least, 4)


def free_search(ranks: RankRange) -> type[GivenRank]:
    """The search of a Tucker fit without constraints."""
    return GivenRank if ranks.given else SliceSearch
