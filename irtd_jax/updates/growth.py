"""Adding slices: the directions in which the residual is largest. The start is the first round."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irtd_jax.execution import linalg
from irtd_jax.observations import Observations
from irtd_jax.observations.base import take
from irtd_jax.observations.dense import gram_times
from irtd_jax.tucker import Factors, hermitian, inner, matmul, mode_product, squared
from irtd_jax.updates.coupled_solve import solved
from irtd_jax.updates.pruning import live_slices

SPARSE = 0.01  # the share observed, below which a few large entries can capture a power iteration
SPARSE_SWEEPS = 8  # of that iteration on such data, whose first directions are mostly noise
LONGEST_EXACT_MODE = 256  # above this, no I_n × I_n matrix is built


class Proposal(NamedTuple):
    """Wider factors, and the step along the residual that they allow."""

    factors: tuple[Array, ...]
    direction: Array  # the residual's projection, shaped like the core
    length: Array  # of the best step along it; about 1 / p


def typed_key(words: Array) -> Array:
    """The key of two 32-bit words, which means the same whichever generator is JAX's default."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def leading_directions(covariance: Callable | None, like: Array, key: Array) -> Array:
    """The leading eigenvectors of an `Observations.row_covariance`, shaped ``like`` a factor."""
    length, count = like.shape
    if covariance is not None and length <= LONGEST_EXACT_MODE:
        return linalg.eigh(-covariance(None))[1][:, :count]
    # Large negative eigenvalues take places in the block, so it has some to spare.
    block = jax.random.normal(key, (length, min(length, count + 8)), like.dtype)
    if covariance is None:
        return block[:, :count]

    def multiply(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = linalg.qr(pair[1])[0]
        return basis, covariance(basis)

    basis, image = jax.lax.fori_loop(0, 8, multiply, (block, block))
    return matmul(basis, linalg.eigh(-matmul(hermitian(basis), image))[1][:, :count])


def propose(
    data: Observations,
    residual: Array,
    factors: Factors,
    rank: Array,
    grown: Array,
    key: Array,
    ample: bool = False,
    whole: Sequence[int] = (),
) -> Proposal:
    """Widen orthonormal ``factors`` from ``rank`` to ``grown`` columns, within their capacity.

    With ``ample`` dense data, only the first mode's directions are sought in the whole residual.
    The modes that stay ``whole`` keep their factors.
    """
    capacity = tuple(factor.shape[1] for factor in factors)
    old, wanted = live_slices(rank, capacity), live_slices(grown, capacity)
    # A split mode starts from random directions.
    sweeps: Any = 5 if data.split else 1 if ample else 2
    (cells, guide), sparse = data.on_cells(residual), data.sampling.fraction < SPARSE
    long_list = data.listed and max(data.shape) > LONGEST_EXACT_MODE
    if long_list:
        # On very sparse data a power iteration collapses onto a few large entries and heavy rows.
        limit = jnp.sqrt(inner(residual, residual) / data.sampling.total)
        clipped = jnp.sign(residual) * jnp.minimum(jnp.abs(residual), limit)
        guide = jnp.where(sparse, clipped, residual)
        sweeps = jnp.where(sparse & (limit > 0.3), SPARSE_SWEEPS, sweeps)  # much left to find

    def widened(mode: int, columns: Array) -> Array:
        if mode in whole:
            return factors[mode]
        factor, kept, seen = factors[mode], old[mode][None], data.sampling.seen[mode][:, None]
        if long_list:
            new = jnp.where(wanted[mode][None] & ~kept, columns, 0)
            columns = jnp.where(sparse, _evened(new, factor), columns)
        basis = linalg.qr(jnp.where(kept, factor, columns) * seen)[0]
        return jnp.where(kept, factor, jnp.where(wanted[mode][None], basis * seen, 0))

    def sharpen(sweep: Array, carry: Any) -> Any:
        # A power step of each mode against the others. It finds what one unfolding alone cannot.
        bases = tuple(widened(mode, columns) for mode, columns in enumerate(carry[0]))
        source = jnp.where(sweep < sweeps, guide, residual) if long_list else guide
        core = cells.adjoint(source, bases)

        def images() -> list[Array]:
            return [cells.row_products(guide, core, bases, mode) for mode in range(core.ndim)]

        return jax.lax.cond(sweep < sweeps, images, lambda: carry[0]), bases, core

    guesses: list[Array] = []
    narrowed = None
    for mode, size in enumerate(capacity):
        if mode in whole:
            guesses.append(factors[mode])
            continue
        if narrowed is None:
            covariance = cells.row_covariance(guide, mode)
        else:
            covariance = functools.partial(gram_times, narrowed, mode=mode)
        directions = leading_directions(covariance, factors[mode], jax.random.fold_in(key, mode))
        guesses.append(take(directions, jnp.maximum(jnp.arange(size) - rank[mode], 0), axis=1))
        if ample and mode == 0 and data.split is None:
            # Any component lies along these directions, and they hold little of the noise.
            narrowed = mode_product(guide, hermitian(widened(0, guesses[0])), 0)
    start = (guesses, tuple(factors), jnp.zeros(capacity, data.values.dtype))
    _, bases, direction = jax.lax.fori_loop(0, sweeps + 1, sharpen, start)
    if not data.direct:
        # The best core along these bases, scaled as if its mean gain held for all of it.
        slope = data.adjoint(residual, bases)
        move = solved(lambda core: data.normal(core, bases), slope, lambda rest: rest, 0.01)
        direction = move * (inner(move, slope) / (inner(move, move) + 1e-30))
    bend = inner(direction, data.normal(direction, bases))
    length = jnp.where(bend > 0, inner(direction, direction) / bend, 1 / data.sampling.fraction)
    return Proposal(bases, direction, length)


def _evened(columns: Array, factor: Array) -> Array:
    """What ``columns`` add to ``factor``, with the heaviest rows scaled down."""
    columns = columns - matmul(factor, matmul(hermitian(factor), columns))
    columns = columns / (jnp.max(jnp.abs(columns), axis=0, keepdims=True) + 1e-30)
    columns = columns * jax.lax.rsqrt(jnp.sum(squared(columns), axis=0, keepdims=True) + 1e-30)
    sizes = jnp.sum(squared(columns), axis=1, keepdims=True)
    return columns * jax.lax.rsqrt(sizes + jnp.mean(sizes) + 1e-30)
