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

from irtd_jax.methods.state import State
from irtd_jax.observations import Observations

MOST_TERMS = 2000


def _unknowns(state: State) -> tuple:
    return state.core, state.factors, state.curvature, state.variance


def _with_unknowns(state: State, unknowns: tuple) -> State:
    names = ("core", "factors", "curvature", "variance")
    return state._replace(**dict(zip(names, unknowns, strict=True)))


def differentiable(data: Observations, method: Any, solution: State) -> State:
    """``solution``, unchanged, but with its derivatives in ``data`` and ``method`` attached."""
    unknowns = _attach(data, method, solution)
    return _with_unknowns(solution, unknowns)._replace(method=method, scale=data.scale)


@jax.custom_jvp
def _attach(data: Observations, method: Any, solution: State) -> tuple:
    return _unknowns(solution)


@_attach.defjvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    data, method, solution = primals

    def iteration(unknowns: tuple, data: Observations, method: Any) -> tuple:
        state = _with_unknowns(solution, unknowns)._replace(method=method)
        return _unknowns(method._fixed_point_map(data, state, solution))

    found = _unknowns(solution)
    _, push = jax.jvp(functools.partial(iteration, found), (data, method), tangents[:2])
    _, feedback = jax.linearize(lambda unknowns: iteration(unknowns, data, method), found)

    def settle(vector: tuple) -> tuple:
        return jax.tree.map(jnp.subtract, vector, feedback(vector))

    return _attach(*primals), jax.lax.custom_linear_solve(settle, push, _neumann, _neumann)


def _neumann(operator: Callable, target: Any) -> Any:
    """Solve (I − J) x = b as b + Jb + J²b + ..., which converges as fast as the fit did."""

    def size(tree: Any) -> Array:
        return jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree)]))

    def unfinished(carry: tuple) -> Array:
        total, term, count = carry
        tolerance = jnp.finfo(size(term).dtype).eps ** 0.5 / 10
        return (size(term) > tolerance * size(total)) & (count < MOST_TERMS)

    def add_term(carry: tuple) -> tuple:
        total, term, count = carry
        term = jax.tree.map(jnp.subtract, term, operator(term))
        return jax.tree.map(jnp.add, total, term), term, count + 1

    return jax.lax.while_loop(unfinished, add_term, (target, target, 0))[0]
