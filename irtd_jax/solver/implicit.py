"""Derivatives of a converged fit, by the implicit function theorem.

At a solution u = F(u, θ), so du = (I − ∂F/∂u)⁻¹ ∂F/∂θ dθ. One iteration is differentiated,
however many were run, and the discrete choices (rank, ordered modes) are held fixed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.methods.base import Method
from irtd_jax.tucker import inner, matmul

ADJOINT_STEPS = 300  # the most that the linear solve takes, so that it ends on a loose fit
ADJOINT_MEMORY = 24  # directions that it keeps, each twice the model's size

Covariances = dict[int, Array] | None


def differentiable(sources: Sources, method: Method, solution: State) -> tuple[State, Covariances]:
    """``solution`` and its row covariances, with derivatives in ``sources`` and ``method``."""
    unknowns, covariances = _attach(sources, method, solution)
    return _at(unknowns, sources, method, solution), covariances


def _at(unknowns: tuple, sources: Sources, method: Method, solution: State) -> State:
    # A likelihood that gives the state a scale of its own has only chosen a unit.
    state = solution.with_unknowns(unknowns).replace(method=method)
    return state.with_noises(scale=solution.scales_for(sources))


@jax.custom_jvp
def _attach(sources: Sources, method: Method, solution: State) -> tuple[tuple, Covariances]:
    return solution.unknowns(), solution.row_covariances()


@_attach.defjvp
@jax.numpy_dtype_promotion("standard")  # it is traced after its program
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    sources, method, solution = primals
    # The output carries its own derivative, which ``solution`` lacks, so higher ones are right too.
    attached = _attach(*primals)
    found, rebuild = _as_real_vector(attached[0])

    def iteration(vector: Array, sources: Sources, method: Method) -> tuple[Array, Covariances]:
        state = _at(rebuild(vector), sources, method, solution)
        moved = method.fixed_point_map(sources, state, solution)
        return _as_real_vector(moved.unknowns())[0], moved.row_covariances()

    # One linearisation serves both uses, so that the iteration itself is compiled only once.
    _, linear = jax.linearize(iteration, found, sources, method)
    linear = jax.jit(linear)  # or each use would trace all its equations again
    still = jax.tree.map(_no_change, tangents[:2])
    push, direct = linear(jnp.zeros_like(found), *tangents[:2])

    def feedback(vector: Array) -> tuple[Array, Covariances]:
        return linear(vector, *still)

    # As one vector: JAX cannot transpose the solve if a part of its right side is constant.
    shift = jax.lax.custom_linear_solve(lambda v: v - feedback(v)[0], push, _solve, _solve)
    covariances = direct and jax.tree.map(jnp.add, direct, feedback(shift)[1])
    return attached, (jax.jvp(rebuild, (found,), (shift,))[1], covariances)


def _no_change(tangent: Array) -> Array:
    """Zeros like ``tangent``. That of an integer or a flag holds nothing already."""
    return tangent if tangent.dtype == jax.dtypes.float0 else jnp.zeros_like(tangent)


def _as_real_vector(tree: tuple) -> tuple[Array, Callable[[Array], tuple]]:
    """The floating-point leaves of ``tree`` as one real vector, and the map back.

    The iteration conjugates, so its derivative is linear only over the reals.
    """
    leaves, structure = jax.tree.flatten(tree)
    parts = [
        (x.real, x.imag) if x.dtype.kind == "c" else (x,) if x.dtype.kind == "f" else ()
        for x in leaves
    ]
    vector, unravel = ravel_pytree(parts)

    def rebuild(vector: Array) -> tuple:
        pairs = zip(unravel(vector), leaves, strict=True)
        joined = [jax.lax.complex(*own) if len(own) == 2 else (*own, old)[0] for own, old in pairs]
        return jax.tree.unflatten(structure, joined)

    return vector, rebuild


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
