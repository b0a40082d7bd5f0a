"""Adding slices: the directions in which the residual is largest. The start is the first round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irtd_jax.observations import Observations
from irtd_jax.observations.base import take
from irtd_jax.tucker import Factors, inner, matmul
from irtd_jax.updates.pruning import live_slices

LONGEST_EXACT_MODE = 256  # above this, no I_n × I_n matrix is built


class Proposal(NamedTuple):
    """Wider factors, and the step along the residual that they allow."""

    factors: tuple[Array, ...]
    direction: Array  # the residual's projection, shaped like the core
    length: Array  # of the best step along it; about 1 / p


def leading_directions(
    data: Observations, residual: Array, mode: int, count: int, key: Array
) -> Array:
    """``count`` leading eigenvectors (I, count) of the residual's covariance along ``mode``."""
    length = data.shape[mode]
    covariance = data.row_covariance(residual, mode)
    if covariance is not None and length <= LONGEST_EXACT_MODE:
        return jnp.linalg.eigh(-covariance(None), symmetrize_input=False)[1][:, :count]
    # Large negative eigenvalues take places in the block, so it has some to spare.
    block = jax.random.normal(key, (length, min(length, count + 8)), data.dtype)
    if covariance is None:
        return block[:, :count]

    def multiply(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = jnp.linalg.qr(pair[1])[0]
        return basis, covariance(basis)

    basis, image = jax.lax.fori_loop(0, 8, multiply, (block, block))
    return matmul(basis, jnp.linalg.eigh(-matmul(basis.T, image))[1][:, :count])


def propose(
    data: Observations, residual: Array, factors: Factors, rank: Array, grown: Array, key: Array
) -> Proposal:
    """Widen orthonormal ``factors`` from ``rank`` to ``grown`` columns, within their capacity."""
    capacity = tuple(factor.shape[1] for factor in factors)
    old, wanted = live_slices(rank, capacity), live_slices(grown, capacity)

    def widened(mode: int, columns: Array) -> Array:
        kept, seen = old[mode][None], data.sampling.seen[mode][:, None]
        basis = jnp.linalg.qr(jnp.where(kept, factors[mode], columns) * seen)[0]
        return jnp.where(kept, factors[mode], jnp.where(wanted[mode][None], basis * seen, 0))

    def sharpen(_: Array, carry: Any) -> Any:
        # A power step of each mode against the others. It finds what one unfolding alone cannot.
        bases = tuple(widened(mode, columns) for mode, columns in enumerate(carry[0]))
        core = data.adjoint(residual, bases)
        images = [data.row_products(residual, core, bases, mode) for mode in range(core.ndim)]
        return images, bases, core

    guesses = []
    for mode, size in enumerate(capacity):
        directions = leading_directions(data, residual, mode, size, jax.random.fold_in(key, mode))
        guesses.append(take(directions, jnp.maximum(jnp.arange(size) - rank[mode], 0), axis=1))
    start = (guesses, tuple(factors), jnp.zeros(capacity, data.dtype))
    _, bases, direction = jax.lax.fori_loop(0, 3 if data.split is None else 6, sharpen, start)
    bend = inner(direction, data.normal(direction, bases))
    length = jnp.where(bend > 0, inner(direction, direction) / bend, 1 / data.sampling.fraction)
    return Proposal(bases, direction, length)
