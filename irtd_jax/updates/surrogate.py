"""The group penalty, the objective, and the surrogate that majorises it (section IV).

The paper's penalty is g = log. Any concave g has the same surrogate, with g′ in place of 1 / e.
"""

from collections.abc import Sequence

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.penalties import LOG_SUM, Penalty
from irtd_jax.tucker import Factors, along, inner, other_modes, squared

EPSILON = 1e-10

# For each mode, a multiplier for each slice's term: 0 switches a slice off. None is all ones.
Multipliers = Sequence[ArrayLike] | None


def slice_energies(core: Array) -> list[Array]:
    """e[n][i] = ‖X_(n,i)‖², the squared norm of slice i along mode n.

    >>> [e.tolist() for e in slice_energies(jnp.array([[1.0, 2.0], [0.0, 0.0]]))]
    [[5.0, 0.0], [1.0, 4.0]]
    """
    return [jnp.sum(squared(core), axis=other_modes(core.ndim, mode)) for mode in range(core.ndim)]


def log_sum(
    core: Array,
    multipliers: Multipliers = None,
    epsilon: ArrayLike = EPSILON,
    penalty: Penalty = LOG_SUM,
) -> Array:
    """Σ_n Σ_i log(e[n][i] + ε), or the same sum of another ``penalty`` g.

    >>> float(log_sum(jnp.eye(2)))
    0.0
    """
    terms = zip(multipliers or [1] * core.ndim, slice_energies(core), strict=True)
    return jnp.sum(jnp.concatenate([w * penalty.value(energy + epsilon) for w, energy in terms]))


def weights(
    core: Array,
    multipliers: Multipliers = None,
    epsilon: ArrayLike = EPSILON,
    penalty: Penalty = LOG_SUM,
) -> Array:
    """D[i_1, ..., i_N] = Σ_n g′(e[n][i_n] + ε), shaped like the core. For the log, g′ = 1 / e.

    >>> weights(jnp.eye(2)).tolist()
    [[2.0, 2.0], [2.0, 2.0]]
    """
    terms = zip(multipliers or [1] * core.ndim, slice_energies(core), strict=True)
    return outer_sum([penalty.slope(energy + epsilon) * w for w, energy in terms])


def outer_sum(vectors: Sequence[Array]) -> Array:
    """The tensor Σ_n vectors[n][i_n]."""
    first, *rest = (along(vector, mode, len(vectors)) for mode, vector in enumerate(vectors))
    return sum(rest, first)


def log_sum_surrogate(core: Array, anchor: Array) -> Array:
    """f(X | X_t) = ⟨X, D∗X⟩ + c, which is at least `log_sum` and equals it at X_t = ``anchor``.

    The paper's constant c drops a term ε / (e + ε) for each slice. It is kept here.

    >>> float(log_sum_surrogate(jnp.eye(2), jnp.eye(2)))
    0.0
    """
    chex.assert_equal_shape([core, anchor])
    return inner(squared(core) - squared(anchor), weights(anchor)) + log_sum(anchor)


def objective(
    penalty: Array, residual: Array, factors: Factors, lambda1: ArrayLike, lambda2: ArrayLike
) -> Array:
    """penalty + λ1 ‖residual‖² + λ2 Σ_n ‖A_n‖², where the residual is O∗(Y − X×A).

    With `log_sum` as the penalty this is the objective L; with `log_sum_surrogate`, it is Q.

    >>> float(objective(log_sum(jnp.eye(2)), jnp.ones(3), [jnp.eye(2)] * 2, 0.5, 1.0))
    5.5
    """
    sizes = sum(inner(factor, factor) for factor in factors)
    return penalty + lambda1 * inner(residual, residual) + lambda2 * sizes
