"""Fitting a Tucker model of a given rank, which needs no search.

The first round proposes every slice from the residual. A later one only looks for ordered modes,
and offers again any slice that the penalty has removed.
"""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import Model
from irtd_jax.engine.problem import Easing
from irtd_jax.engine.search import Search
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.likelihoods.working import Working
from irtd_jax.observations import Observations
from irtd_jax.observations.base import Sampling
from irtd_jax.searches.rules import SEARCH
from irtd_jax.structures.full_core import TuckerProblem, tied
from irtd_jax.structures.survival import LEAST_VARIANCE
from irtd_jax.structures.variational import WARM_UP
from irtd_jax.tucker import Tucker
from irtd_jax.updates import noise
from irtd_jax.updates.growth import Proposal, propose

NO_GROWTH = 2**30  # a `GivenRank.best` that no round can pass


class GivenRank(Search):
    """It has all that a search has but the choice of slices, which `SliceSearch` adds: the
    protection of new slices, and the tests of when a round and the fit have ended."""

    best: Array  # the largest sum of ranks that a round has begun with, but for the first

    PROBATION = WARM_UP

    @classmethod
    def first_fields(cls, model: Model) -> tuple:
        return (jnp.zeros((), np.int32),)

    def easing(self, sources: Sources, state: State) -> Easing:
        sampling, dtype = sources[0].data.sampling, self.variances[0].dtype
        age = self.age.astype(dtype)
        ramp = jnp.minimum(0.2 + 0.8 / SEARCH.ramp_length * age, 1)
        # Without noise the penalty would vanish with the residual, and leave the holes to any
        # slice that can fit the data exactly.
        falling = SEARCH.first_fall * self.variances[0] * SEARCH.fall**age
        least = jnp.maximum(falling, LEAST_VARIANCE * jnp.finfo(dtype).eps)
        exact = sampling.total < SEARCH.trusted * noise.degrees_of_freedom(
            state.rank, sampling.lengths
        )
        concentrations = state.structure.concentrations(state.own_model().factors)
        exact |= has_spike(concentrations, state.rank, sampling)
        exact |= not sources[0].data.direct  # a spare slice may hide from the operator
        share = jnp.where(self.is_scarce(state, sampling), ramp, 1)
        return Easing(share, self.ranks.least, jnp.where(exact & (sampling.share < 1), least, 0))

    def is_scarce(self, state: State, sampling: Sampling) -> Array | bool:
        """Whether the data is near the sampling limit, where what is not yet modelled counts as
        noise and would kill true slices at birth. The more is unexplained, the sooner that is."""
        if not state.noises[0].likelihood.QUADRATIC:  # Newton's model of the gain is too rough
            return True
        lengths = sampling.lengths
        rank = jnp.minimum(jnp.maximum(state.rank, SEARCH.least_start), lengths.astype(np.int32))
        needed = SEARCH.needed(self.variances[0] * (self.best > 0))
        return sampling.total < needed * noise.degrees_of_freedom(rank, lengths)

    def judged(
        self,
        problem: TuckerProblem,
        old: State,
        new: State,
        change: Array,
        report: None,
        tol: Array,
    ) -> tuple[State, Array]:
        (before,), (now,), sampling, age = old.noises, new.noises, problem.sampling, self.age + 1
        # The change is measured against the fit's own standard error, or else against rounding.
        free = noise.degrees_of_freedom(new.rank, sampling.lengths)
        error, change = now.variance * free, change - noise.resolution(sampling.total)
        # Real data can drift for long where nothing is observed, with no gain in the fit.
        gain = (now.error - before.error) / now.deviation
        gain *= (now.error + before.error) / now.deviation * sampling.total
        if not problem.arrays[0].direct:  # what the operator hardly sees, the penalty alone moves
            costs = problem.cost(*new.model.cores) - problem.cost(*old.model.cores)
            gain += costs / now.variance
        idle = (jnp.abs(gain) <= tol**2 * free) & (age > SEARCH.longest_round)
        steady = jnp.all(new.rank == old.rank) & (problem.easing.share == 1)
        steady &= ~new.structure.is_warming_up(self.age)
        settled = steady & ((change <= tol**2 * error) | idle) & (tol > 0)
        calm = settled | (steady & (change <= SEARCH.calm**2 * error))

        gained = jnp.sum(new.rank, dtype=np.int32) > self.best + (self.best >> 5)
        hopeful = gained | ~self.is_stalled(new, 0)  # less noise may uncover a weaker component
        due = (calm & hopeful) | (gained & (age >= SEARCH.longest_round))
        return new.searching(due=due, age=age, settled=settled), settled & ~hopeful

    def moved(self, sources: Sources, workings: Sequence[Working], state: State) -> State:
        """Add the residual's leading directions, and step the core along it."""
        (working,), starting, (core, factors) = workings, state.is_starting, state.own_model()
        best = jnp.where(starting, 0, jnp.maximum(self.best, jnp.sum(state.rank, dtype=np.int32)))
        search = self.replace(due=np.False_, best=best, variances=(state.noises[0].variance,))
        wanted, ample = search.wanted(working.data, state), state.averaged is not None
        known = working.data, working.residual, factors, state.rank
        proposal = propose(*known, wanted, self.round_key(state), ample, self.ranks.whole)
        rank = search.admitted(working, state, proposal, wanted)
        added = starting | jnp.any(rank > state.rank)
        core += jnp.where(added, proposal.length, 0) * proposal.direction
        lipschitz = jnp.where(starting, 2 / proposal.length, state.structure.lipschitz)
        return state.replace(
            model=tied(search.within(Tucker(core, proposal.factors), rank), state.modes[0], rank),
            structure=state.structure.replace(lipschitz=lipschitz),
            search=search.replace(age=jnp.where(added, 0, self.age), settled=self.settled & ~added),
        )

    def wanted(self, data: Observations, state: State) -> Array:
        """The rank (N,) up to which this round proposes slices."""
        return jnp.maximum(self.room(data, state), state.rank)

    def admitted(self, working: Working, state: State, proposal: Proposal, wanted: Array) -> Array:
        """The rank (N,) up to which they are taken."""
        return wanted

    def within(self, model: Tucker, rank: Array) -> Tucker:
        """The proposed ``model`` without the slices past the `admitted` ``rank``."""
        return model

    def room(self, data: Observations, state: State) -> Array:
        """The highest rank (N,) that the capacity, the data and the user allow."""
        room = jnp.minimum(
            np.array(state.capacity, np.int32), data.sampling.lengths.astype(np.int32)
        )
        return jnp.minimum(room, self.ranks.most)

    def has_lingered(self, source: int) -> Array:
        return ~self.due & (self.age >= SEARCH.longest_round)

    def reopened(self, may_grow: bool) -> Self:
        return Search.reopened(self, may_grow).replace(
            best=0 * self.best + NO_GROWTH * (not may_grow)
        )


def has_spike(concentrations: Array, rank: Array, sampling: Sampling) -> Array:
    """Whether every mode gives a direction to little more than one slice, by the table of a
    structure's ``concentrations``."""
    room = 1 - rank.astype(sampling.lengths.dtype) / sampling.lengths
    return jnp.all(1 - jnp.max(concentrations, axis=1) <= room / 3 + 1e-3)
