"""Factorisations and solves that never hand LAPACK a batch.

On a CPU, jaxlib splits a large batch of matrices among XLA's threads, and holds one of them while
it waits. With as many such batches at once as there are cores, none ever ends. So small systems
are solved by elimination in plain XLA operations, and LAPACK gets one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution import back_end
from irtd_jax.execution.branching import bounded_while

LARGEST_ELIMINATED = 32  # unknowns, above which LAPACK on one matrix at a time is faster

_times = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def unbatched(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """``function`` of matrices, which leading axes and ``vmap`` turn into a loop on a CPU.

    >>> jax.vmap(unbatched(jnp.linalg.inv))(jnp.array([[[2.0]], [[4.0]]])).ravel().tolist()
    [0.5, 0.25]
    """
    plain = functools.partial(function, **options)
    single = jax.custom_batching.custom_vmap(lambda *arrays: plain(*arrays))

    def looped(*arrays: Array) -> Any:
        if arrays[0].ndim == 2:
            return single(*arrays)
        if not back_end.is_cpu():
            return jax.vmap(plain)(*arrays)
        return jax.lax.map(lambda member: looped(*member), arrays)

    @single.def_vmap
    def over_members(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        pairs = zip(arrays, batched, strict=True)
        results = looped(*(a if own else jnp.broadcast_to(a, (size, *a.shape)) for a, own in pairs))
        return results, jax.tree.map(lambda _: True, results)

    # custom_vmap has no reverse mode, so derivatives are those of the plain function.
    differentiable = jax.custom_jvp(looped)
    differentiable.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return differentiable


def _by_cholesky(matrix: Array, targets: Array) -> Array:
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((lower, True), targets)


def _with_inverse(matrix: Array) -> tuple[Array, Array]:
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(lower), dtype=lower.dtype)  # custom_vmap can hold no constant
    return lower, jax.lax.linalg.triangular_solve(lower, identity, lower=True)


qr = unbatched(jnp.linalg.qr)
svd = unbatched(jnp.linalg.svd, full_matrices=False)
eigh = unbatched(jnp.linalg.eigh, symmetrize_input=False)  # reads the lower triangle
divided_by_triangle = unbatched(jax.lax.linalg.triangular_solve)  # (U, B) gives B U⁻¹
_solved_singly, _factorised = unbatched(_by_cholesky), unbatched(_with_inverse)


@jax.custom_jvp
def cholesky(matrices: Array) -> tuple[Array, Array]:
    """L and L⁻¹, for positive definite ``matrices`` (..., R, R) = L Lᴴ.

    >>> [part.tolist() for part in cholesky(jnp.array([[4.0]]))]
    [[[2.0]], [[0.5]]]
    """
    return _factorised(matrices)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    # JAX's own rule solves a batch of triangles.
    lower, inverse = cholesky(*primals)
    halved = np.tri(lower.shape[-1]) - np.eye(lower.shape[-1]) / 2
    change = _times(inverse, _times(tangents[0], inverse.conj().mT))
    change *= np.broadcast_to(halved, lower.shape).astype(lower.dtype)
    return (lower, inverse), (_times(lower, change), -_times(change, inverse))


def _eliminated(systems: Array) -> Array:
    """Gauss–Jordan elimination of [A | B], (R, R + K, I), with the batch last so that it
    vectorises. A positive definite A needs no pivoting."""
    size = len(systems)

    def clear(systems: Array, place: Array) -> tuple[Array, None]:
        def at(array: Array, axis: int) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, place, 1, axis, allow_negative_indices=False)

        row = at(systems, 0)
        row = row / at(row, 1)
        cleared = systems - at(systems, 1) * row
        return jax.lax.dynamic_update_slice_in_dim(
            cleared, row, place, 0, allow_negative_indices=False
        ), None

    return jax.lax.scan(clear, systems, jnp.arange(size, dtype=np.int32))[0][:, size:]


def _solved(matrices: Array, targets: Array) -> Array:
    count, size, _ = matrices.shape
    if size > LARGEST_ELIMINATED:
        return _solved_singly(matrices, targets)
    systems = jnp.concatenate([matrices, targets], 2)
    at_once = back_end.sizes().systems
    if count <= 2 * at_once:
        return _eliminated(systems.transpose(1, 2, 0)).transpose(2, 0, 1)
    systems = jnp.pad(systems, ((0, -count % at_once), (0, 0), (0, 0)))
    chunks = systems.reshape(-1, at_once, *systems.shape[1:])
    found = jax.lax.map(
        lambda part: _eliminated(part.transpose(1, 2, 0)).transpose(2, 0, 1), chunks
    )
    return found.reshape(-1, *targets.shape[1:])[:count]


@jax.custom_jvp
def _solve(matrices: Array, targets: Array) -> Array:
    return _solved(matrices, targets)


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # With the inverse at hand, each step of an adjoint solve costs a product and no elimination.
    solution = _solve(*primals)
    return solution, _times(inverse(primals[0]), tangents[1] - _times(tangents[0], solution))


@jax.jit
def solve(matrices: Array, targets: Array) -> Array:
    """A⁻¹B, for positive definite ``matrices`` A (..., R, R) and ``targets`` B (..., R, K).

    >>> solve(jnp.array([[2.0, 1.0], [1.0, 2.0]]), jnp.full((2, 1), 3.0)).tolist()
    [[1.0], [1.0]]
    """
    flat = (array.reshape(-1, *array.shape[-2:]) for array in (matrices, targets))
    return _solve(*flat).reshape(targets.shape)


def inverse(matrices: Array) -> Array:
    """A⁻¹, for positive definite ``matrices`` (..., R, R)."""
    identity = np.eye(matrices.shape[-1], dtype=matrices.dtype)
    return solve(matrices, jnp.broadcast_to(identity, matrices.shape))


def conjugate_gradients(
    times: Callable[[Array], Array],
    right_side: Array,
    tol: float | Array,
    most: int | Array,
    preconditioned: Callable[[Array], Array] = lambda residual: residual,
) -> Array:
    """Toward A⁻¹b, where ``times`` applies a positive definite A: at ``most`` a few steps from
    zero, until the residual is ``tol`` times b. Unlike JAX's own, its loop can have a fixed length.

    >>> conjugate_gradients(lambda x: 2 * x, jnp.ones(2), 1e-3, 4).tolist()
    [0.5, 0.5]
    """

    def inner(a: Array, b: Array) -> Array:
        return jnp.sum((a.conj() * b).real)

    def step(carry: tuple) -> tuple:
        x, residual, direction, size = carry
        image = times(direction)
        length = size / inner(direction, image)
        residual = residual - length * image
        new = inner(residual, guess := preconditioned(residual))
        return x + length * direction, residual, guess + new / size * direction, new

    size = inner(right_side, first := preconditioned(right_side))
    start = 0 * right_side, right_side, first, size
    return bounded_while(lambda carry: carry[3] > tol**2 * size, step, start, most)[0]
