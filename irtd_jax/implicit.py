"""Derivatives of a converged fit, by the implicit function theorem.

At a solution u = F(u, θ), so du = (I − ∂F/∂u)⁻¹ ∂F/∂θ dθ. One iteration is differentiated,
however many were run, and the discrete choices (rank, ordered modes) are held fixed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from irtd_jax.constants import ADJOINT_MEMORY, ADJOINT_STEPS
from irtd_jax.methods.state import State
from irtd_jax.observations import Observations
from irtd_jax.tucker import inner, matmul

_OF_STATE = ("core", "factors", "curvature", "variance")
_OF_NOISE = ("scales", "units", "spread", "gain")


def _unknowns(state: State) -> tuple:
    noise = state.noise and {name: getattr(state.noise, name) for name in _OF_NOISE}
    return {name: getattr(state, name) for name in _OF_STATE}, noise


def _with_unknowns(state: State, unknowns: tuple) -> State:
    return state._replace(**unknowns[0], noise=state.noise and state.noise._replace(**unknowns[1]))


def differentiable(data: Observations, method: Any, solution: State) -> State:
    """``solution``, unchanged, but with its derivatives in ``data`` and ``method`` attached."""
    unknowns = _attach(data, method, solution)
    # Under uneven noise the state has a scale of its own, which is only a choice of unit.
    scale = data.scale if solution.noise is None else solution.scale
    return _with_unknowns(solution, unknowns)._replace(method=method, scale=scale)


@jax.custom_jvp
def _attach(data: Observations, method: Any, solution: State) -> tuple:
    return _unknowns(solution)


@_attach.defjvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    data, method, solution = primals

    def iteration(unknowns: tuple, data: Observations, method: Any) -> tuple:
        state = _with_unknowns(solution, unknowns)._replace(method=method)
        return _unknowns(method.fixed_point_map(data, state, solution))

    found = _unknowns(solution)
    _, push = jax.jvp(functools.partial(iteration, found), (data, method), tangents[:2])
    _, feedback = jax.linearize(lambda unknowns: iteration(unknowns, data, method), found)

    # As one vector: JAX cannot transpose the solve if a part of its right side is constant.
    target, unravel = ravel_pytree(push)

    def settle(vector: Array) -> Array:
        return vector - ravel_pytree(feedback(unravel(vector)))[0]

    return _attach(*primals), unravel(jax.lax.custom_linear_solve(settle, target, _solve, _solve))


def _solve(operator: Callable, residual: Array) -> Array:
    """The generalised conjugate residual method, remembering its last few directions.

    Repeating the iteration itself would diverge wherever the fixed point is not attractive, and
    JAX's GMRES would compile the operator three times.
    """
    size = jnp.max(jnp.abs(residual)) + jnp.finfo(residual.dtype).tiny
    residual = residual / size
    goal = jnp.finfo(residual.dtype).eps / 100 * inner(residual, residual)

    def unfinished(carry: tuple) -> Array:
        return (inner(carry[1], carry[1]) > goal) & (carry[3] < ADJOINT_STEPS)

    def improve(carry: tuple) -> tuple:
        solution, residual, memory, count = carry
        pair = jnp.stack([residual, operator(residual)])
        pair -= matmul(matmul(memory[1], pair[1]), memory)
        pair /= jnp.sqrt(inner(pair[1], pair[1]) + jnp.finfo(pair.dtype).tiny)
        move = inner(pair[1], residual) * pair
        return (
            solution + move[0],
            residual - move[1],
            memory.at[:, count % ADJOINT_MEMORY].set(pair),
            count + 1,
        )

    start = (
        0 * residual,
        residual,
        jnp.zeros((2, ADJOINT_MEMORY, len(residual)), residual.dtype),
        0,
    )
    return size * jax.lax.while_loop(unfinished, improve, start)[0]
