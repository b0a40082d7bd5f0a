"""The group penalty, the objective, and the surrogate that majorises it (section IV).

The paper's penalty is g = log. Any concave g has the same surrogate, with g′ in place of 1 / e.
"""

from collections.abc import Sequence

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from irtd_jax.aliases import Core, Scalar
from irtd_jax.penalties import LOG_SUM, Penalty
from irtd_jax.tucker import Factors, along, inner, other_modes, squared

EPSILON = 1e-10

# For each mode, a multiplier for each slice's term: 0 switches a slice off. None is all ones.
Multipliers = Sequence[ArrayLike] | None


def slice_energies(core: Core) -> list[Float[Array, " _R"]]:
    """The energies e[n][i] = ‖X_(n,i)‖²: the squared norm of each slice i along each mode n.

    Args:
        core: X, of shape (R_1, ..., R_N).

    >>> [e.tolist() for e in slice_energies(jnp.array([[1.0, 2.0], [0.0, 0.0]]))]
    [[5.0, 0.0], [1.0, 4.0]]
    """
    return [jnp.sum(squared(core), axis=other_modes(core.ndim, mode)) for mode in range(core.ndim)]


def log_sum(
    core: Core,
    multipliers: Multipliers = None,
    epsilon: Scalar = EPSILON,
    penalty: Penalty = LOG_SUM,
) -> Float[Array, ""]:
    """The group penalty Σ_n Σ_i w[n][i] g(e[n][i] + ε), with e from `slice_energies`.

    Args:
        core: X, of shape (R_1, ..., R_N).
        multipliers: w[n], a number or (R_n,) for each mode. 0 leaves a slice out. None is all ones.
        epsilon: ε, which keeps the logarithm of an empty slice finite.
        penalty: g. The default is the paper's logarithm.

    >>> float(log_sum(jnp.eye(2)))
    0.0
    """
    terms = zip(multipliers or [1] * core.ndim, slice_energies(core), strict=True)
    return jnp.sum(jnp.concatenate([w * penalty.value(energy + epsilon) for w, energy in terms]))


def weights(
    core: Core,
    multipliers: Multipliers = None,
    epsilon: Scalar = EPSILON,
    penalty: Penalty = LOG_SUM,
) -> Float[Array, "*rank"]:
    """The surrogate's weights D[i_1, ..., i_N] = Σ_n w[n][i_n] g′(e[n][i_n] + ε).

    For the logarithm, g′(e) = 1 / e. D is shaped like the core.

    Args:
        core: X, of shape (R_1, ..., R_N).
        multipliers: w[n], a number or (R_n,) for each mode. 0 leaves a slice out. None is all ones.
        epsilon: ε, which keeps the logarithm of an empty slice finite.
        penalty: g. The default is the paper's logarithm.

    >>> weights(jnp.eye(2)).tolist()
    [[2.0, 2.0], [2.0, 2.0]]
    """
    terms = zip(multipliers or [1] * core.ndim, slice_energies(core), strict=True)
    return outer_sum([penalty.slope(energy + epsilon) * w for w, energy in terms])


def outer_sum(vectors: Sequence[Float[Array, " _R"]]) -> Float[Array, "*rank"]:
    """The tensor T[i_1, ..., i_N] = Σ_n v_n[i_n], from ``vectors`` v_n of shape (R_n,).

    >>> outer_sum([jnp.ones(2), jnp.ones(2)]).tolist()
    [[2.0, 2.0], [2.0, 2.0]]
    """
    first, *rest = (along(vector, mode, len(vectors)) for mode, vector in enumerate(vectors))
    return sum(rest, first)


def log_sum_surrogate(core: Core, anchor: Core) -> Float[Array, ""]:
    """The majoriser f(X | X_t) = ⟨X, D∗X⟩ + c: at least `log_sum`, and equal to it at X_t.

    The paper's constant c drops a term ε / (e + ε) for each slice. It is kept here.

    Args:
        core: X, of shape (R_1, ..., R_N).
        anchor: X_t, of the same shape, at which the `weights` D are taken.

    >>> float(log_sum_surrogate(jnp.eye(2), jnp.eye(2)))
    0.0
    """
    chex.assert_equal_shape([core, anchor])
    return inner(squared(core) - squared(anchor), weights(anchor)) + log_sum(anchor)


def objective(
    penalty: Float[Array, ""],
    residual: Inexact[Array, "..."],
    factors: Factors,
    lambda1: Scalar,
    lambda2: Scalar,
) -> Float[Array, ""]:
    """The paper's objective: penalty + λ1 ‖O∗(Y − X×A)‖² + λ2 Σ_n ‖A_n‖².

    Args:
        penalty: The value of `log_sum`, for the objective L, or of `log_sum_surrogate`, for Q.
        residual: O∗(Y − X×A), of any shape.
        factors: A_n, of shape (I_n, R_n), for each mode.
        lambda1: λ1, the weight of the data.
        lambda2: λ2, the weight of the factors' norms.

    >>> float(objective(log_sum(jnp.eye(2)), jnp.ones(3), [jnp.eye(2)] * 2, 0.5, 1.0))
    5.5
    """
    sizes = sum(inner(factor, factor) for factor in factors)
    return penalty + lambda1 * inner(residual, residual) + lambda2 * sizes
