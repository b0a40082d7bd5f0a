"""The iteration loop that `solve`, `step` and the driver share."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.selection.run import Run
from irtd_jax.status import STRETCH, History


def grow_if_due(sources: Sources, state: State) -> State:
    """Let the method add slices, if it has asked to."""
    return jax.lax.cond(state.due, lambda: state.method.begin_round(sources, state), lambda: state)


def empty_history(state: State, length: int) -> History:
    """Room for ``length`` iterations. The error has a column for each source."""
    rows = (jnp.zeros((length, *each.shape), each.dtype) for each in _record(state))
    return History(*rows)


def _record(state: State) -> tuple[Array, Array, Array]:
    return state.objective, jnp.stack([noise.error for noise in state.noises]), state.rank


def iterate(
    sources: Sources, state: State, history: History, tol: Array, stop: ArrayLike
) -> tuple[State, History]:
    """Iterate until the fit ends, wants to grow, is refused or reaches iteration ``stop``.

    ``history`` is a ring: iteration t is written to row t modulo its length.
    """

    def unfinished(carry: tuple[State, History]) -> Array:
        state = carry[0]
        return ~state.done & ~state.due & ~state.refused & (state.iteration < stop)

    def once(carry: tuple[State, History]) -> tuple[State, History]:
        row = jax.lax.rem(carry[0].iteration, jnp.int32(len(history.error)))
        state = carry[0].method.iterate(sources, carry[0], tol)
        record = zip(carry[1], _record(state), strict=True)
        return state, History(*(jax.lax.dynamic_update_index_in_dim(*r, row, 0) for r in record))

    return jax.lax.while_loop(unfinished, once, (state, history))


def advance(
    sources: Sources, run: Run, history: History, tol: Array, stop: ArrayLike
) -> tuple[Run, History]:
    """Grow if that is due, `iterate`, and let the run decide what comes next."""
    seen = run.training(sources)
    state, history = iterate(
        seen, grow_if_due(seen, run.running), history, run.tolerance(tol), stop
    )
    return run.reviewed(sources, state), history


def whole_fit(sources: Sources, run: Run, tol: Array, max_iter: int) -> tuple[State, History]:
    """`advance` to the end. Growth has this loop of its own, or `vmap` would pay for it in every
    iteration."""

    def unfinished(carry: tuple[Run, History]) -> Array:
        return ~carry[0].done & (carry[0].iteration < max_iter)

    def one_stretch(carry: tuple[Run, History]) -> tuple[Run, History]:
        stop = (carry[0].iteration // STRETCH + 1) * STRETCH
        return advance(sources, *carry, tol, jnp.minimum(stop, max_iter))

    start = run, empty_history(run.state, max_iter)
    run, history = jax.lax.while_loop(unfinished, one_stretch, start)
    return run.state, history
