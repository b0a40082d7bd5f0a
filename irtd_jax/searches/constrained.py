"""The search for a Tucker model under constraints.

From a random start such a fit stalls. So the free fit comes first and finds the rank. Its factors
are then turned toward the constraints, and the sweeps go on under them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.problem import Easing
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.execution.branching import when
from irtd_jax.likelihoods.working import Working
from irtd_jax.searches.given_rank import NO_GROWTH, GivenRank
from irtd_jax.searches.rules import SEARCH
from irtd_jax.searches.slices import free_search
from irtd_jax.status import Status
from irtd_jax.structures.constrained import Constrained, constraints_of
from irtd_jax.structures.full_core import FullCore
from irtd_jax.tucker import Tucker, expand, inner
from irtd_jax.updates import noise, rotation
from irtd_jax.updates.growth import typed_key

FREE_TOL = 0.03  # the free fit is only a start, whatever the tolerance
POWER_STEPS = 12  # for a new term
# Of the data's energy, that a new term must explain. On exact data a smaller residual is only the
# slow end of the iteration.
LEAST_GAIN = 1e-4
_FREE_FIELDS = [field.name for field in dataclasses.fields(GivenRank)]  # type: ignore[arg-type]


class ConstrainedSearch(GivenRank):
    """Both phases of the fit. What it inherits serves the second."""

    bound: Array  # whether the constraints are in force
    ended: Array  # whether the present phase has converged
    free_deviation: Array  # the noise's, when the free fit ended

    def tried(
        self, iterate: Callable[[State, Array], State], sources: Sources, state: State, tol: Array
    ) -> State:
        def free() -> State:
            return _back_in(state, iterate(_freed(sources, state), jnp.maximum(tol, FREE_TOL)))

        new = jax.lax.cond(self.bound, lambda: iterate(state, tol), free)
        # Neither phase ends the fit by itself: `moved` decides what follows.
        ended = new.status == Status.CONVERGED.value
        new = new.replace(status=jnp.where(ended, Status.RUNNING.value, new.status))
        return new.searching(ended=ended, due=new.due | ended)

    def easing(self, sources: Sources, state: State) -> Easing:
        # The free fit has chosen the slices, so each is treated as if it had been asked for.
        return GivenRank.easing(self, sources, state)._replace(asked=state.rank)

    def moved(self, sources: Sources, workings: Sequence[Working], state: State) -> State:
        """A round of the free search; the turn to the constraints; or one more slice under them."""
        state = state.searching(due=np.False_)

        def grown() -> State:
            free = _freed(sources, state)
            return _back_in(state, free.search.moved(sources, workings, free))

        def free() -> State:
            new = jax.lax.cond(self.ended, lambda: state, grown)
            return when(new.search.settled, lambda new: _turned(sources, new), new)

        new = jax.lax.cond(self.bound, lambda: _widened(sources, workings[0], state), free)
        return new.searching(ended=np.False_)

    def concluded(self, sources: Sources, state: State) -> State:
        return when(~self.bound, lambda state: _turned(sources, state), state)

    def is_presentable(self, state: State) -> Array:
        return self.bound

    def reopened(self, may_grow: bool) -> Self:
        search, no = GivenRank.reopened(self, may_grow), self.bound & False
        return search.replace(bound=no, ended=no) if may_grow else search  # only the free fit grows


def under_constraints(state: State, nonnegative_core: bool) -> State:
    """The first state of a free fit, as the first phase of a constrained one."""
    no, free = jnp.zeros((), bool), (vars(state.search)[name] for name in _FREE_FIELDS)
    search = ConstrainedSearch(*free, no, no, state.noises[0].deviation)  # type: ignore[call-arg]
    return state.replace(
        structure=Constrained(state.structure.lipschitz, nonnegative_core), search=search
    )


def _freed(sources: Sources, state: State) -> State:
    """The same tensor in HOSVD form, as a fit without the constraints."""
    search = free_search(state.search.ranks)(*(vars(state.search)[name] for name in _FREE_FIELDS))
    structure = FullCore(state.structure.lipschitz)
    return structure.gauge(sources, state.replace(structure=structure, search=search))[0]


def _back_in(state: State, free: State) -> State:
    """The inverse of `_freed`, for a ``free`` fit that has moved on from ``state``."""
    structure = state.structure.replace(lipschitz=free.structure.lipschitz)
    return free.replace(structure=structure, search=state.search.replace(**vars(free.search)))


def _turned(sources: Sources, state: State) -> State:
    """The free fit, turned toward the constraints and then projected on them."""
    state, (source,) = jax.lax.stop_gradient(state), sources
    projections = {mode: each.projected for mode, each in constraints_of(state).items()}
    signed, model = state.structure.nonnegative_core, _freed(sources, state).own_model()
    core, factors = rotation.turned(
        model, source.data.sampling.seen, projections, source.symmetry.leader, signed
    )
    factors = [projections[n](a) if n in projections else a for n, a in enumerate(factors)]
    constrained = np.isin(np.arange(core.ndim), list(projections))
    rank = jnp.where(constrained, jnp.maximum(state.rank, state.search.ranks.least), state.rank)
    state = _restarted(
        sources, state, Tucker(jnp.maximum(core, 0) if signed else core, factors), rank
    )
    return state.searching(bound=np.True_, free_deviation=state.noises[0].deviation)


def _widened(sources: Sources, working: Working, state: State) -> State:
    """One more slice in each mode, if the residual is still above the free fit's and holds a term
    of rank one that the constraints allow."""
    data, search, (own,), shape = working.data, state.search, state.noises, state.capacity
    sampling, one = data.sampling, jnp.ones((1,) * len(shape), data.dtype)
    vectors = _leading_term(sources, working, state)
    slope = jnp.maximum(jnp.sum(data.adjoint(working.residual, vectors)), 0)
    weight = slope / (jnp.sum(data.normal(one, vectors)) + 1e-30)

    # The constraints can cost the fit no more than its degrees of freedom, if they are true.
    free = noise.degrees_of_freedom(state.rank, sampling.lengths)
    added = (1 - (search.free_deviation / own.deviation) ** 2) * sampling.total > free
    needed = jnp.max(
        noise.penalty_weights(own.variance, state.rank, sampling, state.method.strength)
    )
    added &= weight * slope > needed.clip(LEAST_GAIN * sampling.total)
    room = jnp.minimum(np.array(shape, np.int32), search.ranks.most)
    added &= jnp.all(state.rank < room) & (search.best < NO_GROWTH)

    def widened(state: State) -> State:
        (core, factors), rank = state.own_model(), state.rank
        places = [jnp.arange(size) == rank[n] for n, size in enumerate(shape)]
        core += weight * expand(one, [place.astype(data.dtype)[:, None] for place in places])
        parts = zip(factors, vectors, places, strict=True)
        factors = [jnp.where(place[None], new, old) for old, new, place in parts]
        return _restarted(sources, state, Tucker(core, factors), rank + 1)

    return when(added, widened, state)


def _leading_term(sources: Sources, working: Working, state: State) -> tuple[Array, ...]:
    """A unit column (I_n, 1) for each mode, by projected power steps on the residual."""
    data, constraints, shared = working.data, constraints_of(state), sources[0].symmetry.shared
    one, key = jnp.ones((1,) * len(data.shape), data.dtype), typed_key(state.search.key)

    def sharpened(_: Any, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
        for mode in state.priors:
            column = data.row_products(working.residual, one, vectors, mode)
            column = constraints[mode].projected(column) if mode in constraints else column
            column *= jax.lax.rsqrt(inner(column, column) + 1e-30)
            vectors = shared([*vectors[:mode], column, *vectors[mode + 1 :]])
        return vectors

    start = [
        jax.random.uniform(jax.random.fold_in(key, n), (length, 1), data.dtype) ** 4 / length**0.5
        for n, length in enumerate(data.shape)
    ]
    return jax.lax.fori_loop(0, POWER_STEPS, sharpened, shared(start))


def _restarted(sources: Sources, state: State, model: Tucker, rank: Array) -> State:
    """The state at ``model``, which must settle before it asks for another round."""
    state, search = state.structure.gauge(sources, state.with_model(model, rank))[0], state.search
    best = jnp.maximum(search.best, jnp.sum(rank, dtype=np.int32))
    age, zeros = jnp.full_like(search.age, SEARCH.ramp_length), (0 * search.variances[0],)
    return state.searching(settled=np.False_, best=best, variances=zeros, age=age)
