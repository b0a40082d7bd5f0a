"""Solving a block whose unknowns an operator couples, by preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.execution import linalg
from irtd_jax.observations import Observations
from irtd_jax.tucker import Factors

Linear = Callable[[Array], Array]

LOOSEST = 0.01  # the share of its residual that a solve may leave: the other blocks move next
STEPS_PER_DIGIT = 8  # the most that it takes


class Coupling(NamedTuple):
    """What the rows' own Gram matrices leave out of a factor's Hessian."""

    times: Linear  # that part, times rows (I, R)
    tol: ArrayLike | None  # as for `solved`


def solved(times: Linear, right_side: Array, inverse: Linear, tol: ArrayLike | None) -> Array:
    """Toward H⁻¹b, where ``times`` applies a positive definite H, and ``inverse`` a guess at H⁻¹.

    A fit's ``tol`` sets how near, since an inexact solve moves its fixed point a little. For None
    it is exact, and has a derivative.

    >>> solved(lambda x: jnp.array([2.0, 4.0]) * x, jnp.ones(2), lambda x: x, None).round(3).tolist()
    [0.5, 0.25]
    """
    finest = 30 * jnp.finfo(right_side.dtype).eps
    share = jnp.clip(jnp.asarray(0 if tol is None else tol, finest.dtype) / 3, finest, LOOSEST)
    most = jnp.round(-STEPS_PER_DIGIT * jnp.log10(share))

    def solve(times: Linear, right_side: Array) -> Array:
        return linalg.conjugate_gradients(times, right_side, share, most, inverse)

    def transposed(times: Linear, right_side: Array) -> Array:
        return solve(lambda x: times(x.conj()).conj(), right_side.conj()).conj()

    if tol is not None:
        return solve(times, right_side)
    return jax.lax.custom_linear_solve(times, right_side, solve, transposed)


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
