"""The core update, in closed form (section IV) and by MFISTA (section V-B)."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.observations import Observations
from irtd_jax.observations.averaged import Averaged
from irtd_jax.tucker import Factors, hermitian, matmul
from irtd_jax.updates.mfista import Descent, mfista

LARGEST_CLOSED_FORM = 4096  # entries of the core; the solve costs their cube


def gradient(
    data: Observations | Averaged, residual: Array, factors: Factors, lambda1: ArrayLike
) -> Array:
    """∇f(X) = 2λ1 (O∗(X×A − Y)) ×_n A_nᵀ, from the residual O∗(Y − X×A)."""
    return -2 * lambda1 * data.adjoint(residual, factors)


def lipschitz_bound(factors: Factors, lambda1: ArrayLike) -> Array:
    """L̃ = 2λ1 Π_n λmax(A_nᵀA_n), which is at least the Lipschitz constant of ∇f.

    >>> float(lipschitz_bound([2 * jnp.eye(2), jnp.eye(3)], 0.5))
    4.0
    """
    largest = jnp.stack([jnp.linalg.eigvalsh(matmul(hermitian(a), a))[-1] for a in factors])
    return 2 * lambda1 * jnp.prod(largest)


def mfista_core(
    data: Observations | Averaged,
    residual: Array,
    core: Array,
    factors: Factors,
    weights: Array,
    *,
    lambda1: ArrayLike,
    lipschitz: ArrayLike,
    delta: ArrayLike,
    steps: int,
) -> Descent:
    """Decrease λ1 ‖O∗(Y − X×A)‖² + ⟨X, D∗X⟩ from ``core``, whose residual is given."""

    def hessian(direction: Array) -> Array:
        return 2 * lambda1 * data.normal(direction, factors)

    slope = gradient(data, residual, factors, lambda1)
    return mfista(core, slope, hessian, weights, lipschitz, delta, steps)


def check_closed_form(rank: Sequence[int]) -> None:
    """Refuse a core whose normal equations would be too large to solve."""
    if math.prod(rank) > LARGEST_CLOSED_FORM:
        raise ValueError(
            f"the closed form solves one equation for each of the core's {math.prod(rank):,} "
            f"entries {tuple(rank)}, above the limit of {LARGEST_CLOSED_FORM:,}: "
            'use core_update="mfista", or a smaller max_rank'
        )


def closed_form_core(
    data: Observations, factors: Factors, weights: Array, lambda1: ArrayLike
) -> Array:
    """x = (HᵀΣH + D / λ1)⁻¹ HᵀΣy, with H the Kronecker product of the factors."""
    check_closed_form(weights.shape)

    def column(unit: Array) -> Array:
        return data.normal(unit.reshape(weights.shape), factors).ravel()

    units = jnp.eye(weights.size, dtype=data.values.dtype)
    matrix = jax.lax.map(column, units, batch_size=max(1, 2**22 // data.values.size)).T
    matrix += jnp.diag(weights.ravel() / lambda1)
    target = data.adjoint(data.targets, factors).ravel()
    return jax.scipy.linalg.solve(matrix, target, assume_a="pos").reshape(weights.shape)
