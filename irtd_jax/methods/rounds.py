"""`Auto`'s search for the rank: propose slices, let them prove themselves, stop when none does."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.constants import (
    AMPLE,
    CALM,
    FALL,
    FIRST_FALL,
    LEAST_RIDGE,
    LEAST_START,
    LONG_LIST,
    LONG_LIST_AMPLE,
    MOST_START,
    PATIENCE,
    PROMISING,
    RAMP,
    SCARCE,
    TRUSTED,
    WARM_UP,
)
from irtd_jax.methods.state import State, status_after
from irtd_jax.observations import Observations
from irtd_jax.observations.base import Sampling
from irtd_jax.observations.dense import Dense
from irtd_jax.status import Status
from irtd_jax.tucker import Tucker, inner, other_modes
from irtd_jax.updates import noise
from irtd_jax.updates.growth import propose, typed_key
from irtd_jax.updates.pruning import truncate
from irtd_jax.updates.scales import row_leverages
from irtd_jax.updates.surrogate import slice_energies


class Round(NamedTuple):
    """Where `Auto` stands in its rounds of growth."""

    due: Array  # the next step begins by proposing slices
    age: Array  # iterations since slices were last added
    best: Array  # the largest sum of ranks that a round has begun with
    variance: Array  # the noise variance when this round began
    key: Array
    first: Array  # the iteration at which the search began
    doubt: Array  # the last round's residual was not of one Gaussian noise
    suspect: Array  # the data's own slices are of very unlike sizes
    alarm: Array  # the next round starts again, under uneven noise
    patient: Array  # held-out entries will judge the doubt, so it raises no alarm


def opened(state: State, key: Array, due: bool) -> State:
    """A blank state, with a search that has had no round yet."""
    zero, no = jnp.zeros((), np.int32), jnp.zeros((), bool)
    search = Round(no | due, zero, zero, state.variance, key, state.iteration, no, no, no, no)
    return state._replace(search=search)


def is_starting(state: State) -> Array:
    """Whether the search has yet to iterate."""
    return state.iteration == state.search.first


def is_stalled(state: State) -> Array:
    """Whether the last round failed to halve the residual, which may then be all noise."""
    return state.variance >= state.search.variance / 2


def has_grown(state: State) -> Array:
    """Whether slices have been added since the start."""
    return state.iteration - state.search.first > state.search.age


def mean_model(data: Observations, capacity: tuple[int, ...]) -> tuple[Tucker, Array]:
    """The constant tensor at rank 1 if the data's mean is clearly not zero, else rank 0."""
    sampling = data.sampling
    mean = jnp.sum(data.targets) / sampling.total
    used = mean**2 * sampling.total > 25 * (1 - mean**2)
    heights = jnp.where(used, jax.lax.rsqrt(sampling.lengths), 0)
    factors = [
        heights[mode] * jnp.broadcast_to(jnp.eye(1, size, dtype=data.dtype), (length, size))
        for mode, (length, size) in enumerate(zip(data.shape, capacity, strict=True))
    ]
    corner = jnp.where(used, mean * jnp.prod(jnp.sqrt(sampling.lengths)), 0)
    core = jnp.pad(corner.reshape([1] * len(capacity)), [(0, size - 1) for size in capacity])
    return Tucker(core, factors), jnp.full(len(capacity), used, np.int32)


def is_scarce(state: State, sampling: Sampling) -> Array:
    """Whether the data is near the sampling limit, where what is not yet modelled counts as noise
    and would kill true slices at birth. The more is unexplained, the sooner that happens."""
    rank = jnp.minimum(jnp.maximum(state.rank, LEAST_START), sampling.lengths.astype(np.int32))
    unexplained = jnp.where(state.search.best > 0, jnp.maximum(1, 5 * state.search.variance), 1)
    return sampling.total < SCARCE * unexplained * noise.degrees_of_freedom(rank, sampling.lengths)


def ramp(state: State, sampling: Sampling) -> Array:
    """The share of the penalty in force: from a fifth to all of it after growth on scarce data."""
    share = jnp.minimum(0.2 + 0.8 / RAMP * state.search.age.astype(state.core.dtype), 1)
    return jnp.where(is_scarce(state, sampling), share, 1)


def has_spike(state: State, sampling: Sampling) -> Array:
    """Whether every mode gives a direction to little more than one slice."""
    room = 1 - state.rank.astype(state.core.dtype) / sampling.lengths
    return jnp.all(1 - jnp.max(row_leverages(state.factors), axis=1) <= room / 3 + 1e-3)


def least_variance(state: State, sampling: Sampling) -> Array:
    """The least σ² that the penalty assumes, where a spare slice could fit the data exactly.

    Without noise the penalty would vanish with the residual, and leave the holes to that slice.
    """
    free = noise.degrees_of_freedom(state.rank, sampling.lengths)
    falling = FIRST_FALL * state.search.variance * FALL ** state.search.age.astype(state.core.dtype)
    least = jnp.maximum(falling, LEAST_RIDGE * jnp.finfo(state.core.dtype).eps)
    scarce = (sampling.total < TRUSTED * free) | has_spike(state, sampling)
    return jnp.where(scarce & (sampling.fraction < 1), least, 0)


def is_long_list(data: Observations) -> bool:
    """Whether `LONG_LIST` applies."""
    return data.listed and data.values.size > LONG_LIST


def _proposed_rank(state: State, data: Observations) -> Array:
    rank, sampling = state.rank, data.sampling
    ample = LONG_LIST_AMPLE if is_long_list(data) else AMPLE
    room = jnp.minimum(np.array(state.core.shape, np.int32), sampling.lengths.astype(np.int32))
    sizes = np.arange(LEAST_START + 1, MOST_START + 1, dtype=np.int32)[:, None]
    freedom = noise.degrees_of_freedom(jnp.minimum(sizes, room[None]), sampling.lengths)
    start = LEAST_START + jnp.sum(ample * freedom <= sampling.total, dtype=np.int32)
    wanted = jnp.where(is_starting(state), start, rank + jnp.maximum(2, rank // 2))
    return jnp.maximum(jnp.minimum(wanted, room), rank)


def grow(data: Observations, residual: Array, state: State, strength: ArrayLike) -> State:
    """Begin a round: add the residual's promising directions, and step the core along it."""
    sampling, starting = data.sampling, is_starting(state)
    best = jnp.maximum(state.search.best, jnp.sum(state.rank, dtype=np.int32))
    begun = state.search._replace(
        due=jnp.zeros((), bool), best=jnp.where(starting, 0, best), variance=state.variance
    )
    state = state._replace(search=begun)
    proposed = _proposed_rank(state, data)
    key = jax.random.fold_in(typed_key(state.search.key), state.iteration)
    ample = state.averaged is not None
    factors, direction, length = propose(
        data, residual, state.factors, state.rank, proposed, key, ample
    )

    remaining = inner(residual, residual) - length * inner(direction, direction)
    variance = noise.noise_variance(jnp.maximum(remaining, 0), proposed, sampling)
    needed: Any = 4 * PROMISING * noise.penalty_weights(variance, proposed, sampling, strength)
    if ample and isinstance(data, Dense):
        # Under the mask's mean, a slice that holds a few large entries would run away. So each
        # must stand out from the residual's size where it lies.
        local = data.local_energies(residual, factors) / sampling.fraction
        sizes = proposed.astype(data.dtype)
        expected = variance * jnp.prod(sizes) / sizes + jnp.finfo(data.dtype).tiny
        needed = [
            needed[n] * jnp.maximum(jnp.sum(local, other_modes(local.ndim, n)) / expected[n], 1)
            for n in range(local.ndim)
        ]
    last_promising = [
        jnp.max(jnp.where(length * energy > needed[mode], jnp.arange(1, len(energy) + 1), 1))
        for mode, energy in enumerate(slice_energies(direction))
    ]
    rank = jnp.maximum(state.rank, jnp.stack(last_promising).astype(np.int32))
    rank = jnp.where(is_scarce(state, sampling), proposed, rank)

    added = starting | jnp.any(rank > state.rank)
    step = jnp.where(added, length, 0) * direction
    model = truncate(state.core + step, factors, rank)
    return state._replace(
        core=model.core,
        factors=tuple(model.factors),
        rank=rank,
        curvature=jnp.where(starting, 2 / length, state.curvature),
        settled=state.settled & ~added,
        search=begun._replace(age=jnp.where(added, 0, begun.age)),
    )


def concluded(state: State) -> State:
    """After `grow`: a settled fit that gained nothing has converged."""
    state, converged = _unless_doubted(state, state.settled)
    return state._replace(status=status_after(converged, state.squared_error))


def _unless_doubted(state: State, converged: Array) -> tuple[State, Array]:
    search = state.search
    alarm = search.alarm | (converged & search.doubt & (search.suspect | ~search.patient))
    search = search._replace(alarm=alarm, due=search.due | alarm)
    return state._replace(search=search), converged & ~alarm


def resumed(state: State) -> State:
    """A state whose slices have all passed their probation."""
    return state._replace(
        search=state.search._replace(age=jnp.maximum(state.search.age, max(RAMP, WARM_UP)))
    )


def reopened(state: State, may_grow: bool) -> State:
    """A state on the host, ready to run again under another strength or on more data."""
    numbers = (np.int32(0 if may_grow else 2**30), np.int32(Status.RUNNING), np.False_)
    best, running, no = cast(tuple[Array, ...], numbers)
    fresh = state.search._replace(best=best, variance=state.variance * 0, patient=~no)
    return state._replace(status=running, settled=no, search=fresh)


def is_warming_up(state: State) -> Any:
    """Whether the slices that `thin.doubting` added are still looking for their directions."""
    return np.False_ if state.beliefs is None else state.search.age < WARM_UP


def review(
    state: State, previous: State, change: Array, sampling: Sampling, tol: Array
) -> tuple[State, Array]:
    """After an iteration that moved the tensor by √``change``: is a round due, or is it over?"""
    # The change is measured against the fit's own standard error, or else against rounding.
    error = state.variance * noise.degrees_of_freedom(state.rank, sampling.lengths)
    change = change * sampling.fraction - noise.resolution(sampling.total)
    age, best = state.search.age + 1, state.search.best
    # Real data can drift for long where nothing is observed, with no gain in the fit.
    stalled = jnp.abs(state.squared_error - previous.squared_error) <= tol**2 * error
    steady = jnp.all(state.rank == previous.rank) & (ramp(state, sampling) == 1)
    steady &= ~is_warming_up(state)
    settled = steady & ((change <= tol**2 * error) | (stalled & (age > PATIENCE))) & (tol > 0)
    calm = settled | (steady & (change <= CALM**2 * error))

    gained = jnp.sum(state.rank, dtype=np.int32) > best + best // 32
    # Less noise may uncover a weaker component.
    hopeful = gained | ~is_stalled(state)
    due = (calm & hopeful) | (gained & (age >= PATIENCE))
    state = state._replace(settled=settled, search=state.search._replace(due=due, age=age))
    return _unless_doubted(state, settled & ~hopeful)
