"""Solving a block whose unknowns an operator couples, by preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.execution import linalg
from irtd_jax.execution.branching import bounded_while, either
from irtd_jax.observations import Observations
from irtd_jax.tucker import Factors, inner

Linear = Callable[[Array], Array]

LOOSEST = 0.01  # the share of its residual that a solve may leave: the other blocks move next
STEPS_PER_DIGIT = 8  # the most that it takes


class Coupling(NamedTuple):
    """What the rows' own Gram matrices leave out of a factor's Hessian."""

    times: Linear  # that part, times rows (I, R)
    tol: ArrayLike | None  # as for `solved`


def effort(tol: ArrayLike, like: Array) -> tuple[Array, Array]:
    """For a fit's ``tol``: the share of its residual that a solve may leave, and its most steps."""
    finest = 30 * jnp.finfo(like.dtype).eps
    share = jnp.clip(jnp.asarray(tol, finest.dtype) / 3, finest, LOOSEST)
    return share, jnp.round(-STEPS_PER_DIGIT * jnp.log10(share))


def solved(times: Linear, right_side: Array, inverse: Linear, tol: ArrayLike | None) -> Array:
    """Toward H⁻¹b, where ``times`` applies a positive definite H, and ``inverse`` a guess at H⁻¹.

    A fit's ``tol`` sets how near, since an inexact solve moves its fixed point a little. For None
    it is exact, and has a derivative.

    >>> gains = jnp.array([2.0, 4.0])
    >>> solved(lambda x: gains * x, jnp.ones(2), lambda x: x, None).round(3).tolist()
    [0.5, 0.25]
    """
    share, most = effort(0 if tol is None else tol, right_side)

    def solve(times: Linear, right_side: Array) -> Array:
        return linalg.conjugate_gradients(times, right_side, share, most, inverse)

    def transposed(times: Linear, right_side: Array) -> Array:
        return solve(lambda x: times(x.conj()).conj(), right_side.conj()).conj()

    if tol is not None:
        return solve(times, right_side)
    return jax.lax.custom_linear_solve(times, right_side, solve, transposed)


def projected_descent(
    times: Linear,
    right_side: Array,
    guess: Linear,
    step: Callable[[Array, Array, Array], Array],
    tol: ArrayLike,
) -> Array:
    """`solved` under a constraint, for real unknowns: FISTA, with restarts and backtracking.

    ``guess`` applies a matrix M that is like H. ``step(y, b − Hy, L)`` gives the allowed point that
    is best if L M stands for H about y. Zero must be allowed.
    """
    share, most = effort(tol, right_side)

    # Each point is stacked with its product by H, so that one product a step is enough.
    def advance(carry: tuple) -> tuple:
        x, y, bound, streak, _ = carry
        point = step(y[0], right_side - y[1], bound)
        z = jnp.stack([point, times(point)])
        move, ahead = z - y, z - x
        size = inner(move[0], guess(move[0])) + 1e-30
        curvature = inner(*move) / size
        lower = inner(ahead[0], x[1] + ahead[1] / 2 - right_side) <= 0
        # After a failure that the momentum did not cause, the step was too long.
        bound = jnp.maximum(curvature, jnp.where(lower | (streak > 0), 0.8, 2) * bound)
        onward = z, z + streak / (streak + 3) * ahead, streak + 1
        x, y, streak = either(lower, onward, (x, x, 0 * streak))
        return x, y, bound, streak, size * bound > share**2 * inner(x[0], right_side)

    origin, zero = jnp.zeros((2, *right_side.shape), right_side.dtype), 0 * share
    start = origin, origin, zero + 1, zero, jnp.ones((), bool)
    return bounded_while(lambda carry: carry[-1], advance, start, most)[0][0]


def conjugate_core(
    data: Observations,
    residual: Array,
    core: Array,
    factors: Factors,
    weights: Array,
    tol: ArrayLike | None,
) -> Array:
    """Toward the core that minimises the squared error plus ⟨X, D∗X⟩, for the ``weights`` D and
    orthonormal factors. An operator's gains lie too far apart for MFISTA's one step length."""
    diagonal = data.sampling.fraction + weights

    def hessian(direction: Array) -> Array:
        return data.normal(direction, factors) + weights * direction

    shortfall = data.adjoint(residual, factors) - weights * core
    return core + solved(hessian, shortfall, lambda rest: rest / diagonal, tol)
