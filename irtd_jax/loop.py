"""The iteration loop that `solve`, `step` and the driver share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.constants import KNEE, LARGEST_SIGNAL, SUSPECT
from irtd_jax.fit import Fit, History, Status
from irtd_jax.methods.state import State
from irtd_jax.observations import Observations
from irtd_jax.updates.noise import degrees_of_freedom
from irtd_jax.updates.row_beliefs import inverses


def grow_if_due(data: Observations, state: State) -> State:
    """Let the method add slices, if it has asked to."""
    return jax.lax.cond(state.due, lambda: state.method.begin_round(data, state), lambda: state)


def empty_history(state: State, length: int) -> History:
    """Room for ``length`` iterations."""
    numbers = jnp.zeros(length, state.core.dtype)
    return History(numbers, numbers, jnp.zeros((length, len(state.rank)), state.rank.dtype))


def iterate(
    data: Observations, state: State, history: History, tol: Array, stop: Any
) -> tuple[State, History]:
    """Iterate until the fit ends, wants to grow, is refused or reaches iteration ``stop``.

    ``history`` is a ring: iteration t is written to row t modulo its length.
    """

    def unfinished(carry: tuple[State, History]) -> Array:
        state = carry[0]
        return ~state.done & ~state.due & ~state.refused & (state.iteration < stop)

    def once(carry: tuple[State, History]) -> tuple[State, History]:
        row = jax.lax.rem(carry[0].iteration, jnp.int32(len(history.error)))
        state = carry[0].method.iterate(data, carry[0], tol)
        error = state.noise_unit * jnp.sqrt(state.squared_error / data.sampling.total)
        record = zip(carry[1], (state.objective, error, state.rank), strict=True)
        return state, History(*(jax.lax.dynamic_update_index_in_dim(*r, row, 0) for r in record))

    return jax.lax.while_loop(unfinished, once, (state, history))


def run(data: Observations, state: State, tol: Array, max_iter: int) -> tuple[State, History]:
    """The whole fit. Growth has a loop of its own, or `vmap` would pay for it every iteration."""

    def unfinished(carry: tuple[State, History]) -> Array:
        return ~carry[0].done & (carry[0].iteration < max_iter)

    def one_round(carry: tuple[State, History]) -> tuple[State, History]:
        return iterate(data, grow_if_due(data, carry[0]), carry[1], tol, max_iter)

    return jax.lax.while_loop(unfinished, one_round, (state, empty_history(state, max_iter)))


def final_status(state: State, held: Any) -> Any:
    """The status of a fit that has stopped; ``held`` says whether it stands at ``max_rank``."""
    where = jnp.where if isinstance(state.status, jax.Array) else np.where
    capped = where(
        (state.status == Status.CONVERGED.value) & held, Status.MAX_RANK.value, state.status
    )
    return where(state.done, capped, Status.MAX_ITER.value)


def as_fit(state: State, status: Any, history: History) -> Fit:
    """The result that a state stands for, still padded."""
    deviation = (state.variance + 1e-36) ** 0.5  # a root has no slope at zero
    xp, noise = state.core.__array_namespace__(), state.noise
    robust = xp.asarray(False) if noise is None else noise.knee < np.inf
    limit = xp.where(state.detailed & ~robust, LARGEST_SIGNAL, SUSPECT * KNEE)
    limit, scales = limit.astype(state.core.dtype), [xp.ones_like(a[:, 0]) for a in state.factors]
    if noise is not None:
        knee = xp.where(robust, noise.knee, 0) * noise.spread / deviation
        limit, scales = xp.maximum(limit, SUSPECT * knee), state.by_mode(noise.scales)
    return Fit(
        core=state.core * state.scale,
        factors=list(state.factors),
        rank=state.rank,
        status=status,
        iterations=state.iteration,
        noise_std=state.noise_unit * deviation,
        history=history,
        ordered=state.ordered,
        strength=state.method.reported_strength,
        noise_scales=scales,
        row_covariances=state.solves and _row_covariances(state),
        robust=robust,
        outlier_limit=limit,
    )


def _row_covariances(state: State) -> list[Array]:
    xp, lengths = state.core.__array_namespace__(), [len(factor) for factor in state.factors]
    rank = state.rank.astype(state.core.dtype)
    sizes = xp.asarray(lengths, dtype=rank.dtype)
    # The rows' free numbers stand for the core's too.
    inflation = xp.maximum(degrees_of_freedom(rank, sizes) / xp.sum(rank * sizes), 1)
    covariances = [state.core]
    for precisions, basis in zip(state.solves.precisions, state.solves.bases, strict=True):
        inverse = inverses(precisions, after=covariances[-1]) * (state.solves.variance * inflation)
        with jax.default_matmul_precision("highest"):
            covariances.append(basis.T[None] @ inverse @ basis[None])
    return covariances[1:]
