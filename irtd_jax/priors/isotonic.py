"""Unimodal regression, from the isotonic regression of every prefix and every suffix.

Pooling adjacent violators takes I steps in sequence. Here blocks are merged in pairs, all at once,
so the work is I log² I, in log² I steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution.branching import bounded_while
from irtd_jax.observations.base import take


def is_unimodal(column: Array) -> Array:
    """Whether ``column`` (I,) is non-negative, and never rises once it has fallen."""
    steps = jnp.diff(jnp.pad(column, 1))
    fallen = jnp.cumsum(steps < 0, dtype=np.int32) > 0
    return jnp.all(column >= 0) & ~jnp.any(fallen & (steps > 0))


@jax.jit
def unimodal_regression(column: Array) -> Array:
    """The nearest column (I,) that `is_unimodal`."""
    (rising, falling), (before, after) = _prefix_isotonic(jnp.stack([column, column[::-1]]))
    left = jnp.arange(len(column), dtype=np.int32) < jnp.argmax(before + after[::-1])
    # A later value can only pool the earlier ones downward.
    rising = jax.lax.cummin(jnp.where(left, rising, np.inf), reverse=True)
    return jnp.where(left, rising, jax.lax.cummin(jnp.where(left, np.inf, falling[::-1])))


def _prefix_isotonic(rows: Array) -> tuple[Array, Array]:
    """For the non-negative rising fit to each prefix of each of the ``rows`` (n, I): its last value
    (n, I), and its squared norm (n, I + 1), the empty prefix first. The larger that norm, the
    smaller the error."""
    last, starts = _last_runs(rows)
    last, length = jnp.maximum(last, 0), rows.shape[1]

    def doubled(_: Array, chain: tuple[Array, Array]) -> tuple[Array, Array]:
        """Pointer jumping: each prefix adds the runs before its last."""
        norms, earlier = chain
        return norms + take(norms, earlier), take(earlier, earlier)

    norms = (jnp.arange(1, rows.size + 1, dtype=np.int32) - starts).astype(last.dtype) * last**2
    chain = jnp.pad(norms, (1, 0)), jnp.pad(jnp.where(starts % length > 0, starts, 0), (1, 0))
    norms = jax.lax.fori_loop(0, length.bit_length(), doubled, chain)[0][1:]
    return last.reshape(rows.shape), jnp.pad(norms.reshape(rows.shape), ((0, 0), (1, 0)))


def _last_runs(rows: Array) -> tuple[Array, Array]:
    """For each place of the flattened ``rows`` (n, I): the largest mean of a run that ends there,
    and where that run starts. It is the last run of the prefix's rising fit."""
    values, places = rows.ravel(), jnp.arange(rows.size, dtype=np.int32)
    columns, after = places % rows.shape[1], jnp.cumsum(rows, axis=1).ravel()
    before, ends = after - values, (columns + 1).astype(rows.dtype)

    def merged(_: Array, carry: tuple) -> tuple:
        """From blocks of the length ``half``, each with its own rising ``fit``, to their pairs."""
        last, starts, fit, half = carry
        pairs, right = places - (columns & 2 * half - 1), columns & half > 0
        begins = (columns & half - 1 == 0) | (fit > jnp.roll(fit, 1))
        runs = jax.lax.cummax(jnp.where(begins, places, 0))
        # Each run as a line through the cumulative sums. It raises the mean of a later run, and so
        # is pooled with it, if that one ends below the line.
        intercepts = take(before, runs) - fit * (take(ends, runs) - 1)

        def bisected(search: tuple[Array, Array]) -> tuple[Array, Array]:
            first, step = search
            tried = first - step
            pooled = after <= take(intercepts, tried) + take(fit, tried) * ends
            return first - step * pooled, step >> 1

        search = jnp.where(right, pairs + half - 1, half - 1), half >> 1
        first = take(runs, bounded_while(lambda s: s[1] > 0, bisected, search, levels)[0])
        mean = (after - take(before, first)) / jnp.maximum(places + 1 - first, 1).astype(fit.dtype)
        better = right & (mean > last)
        last, starts = jnp.where(better, mean, last), jnp.where(better, first, starts)
        # The pair's fit pools the blocks' at one level: the least on which the right one now ends.
        level = jnp.full_like(last, np.inf).at[pairs].min(jnp.where(right, last, np.inf))
        level = take(level, pairs)
        fit = jnp.where(right, jnp.maximum(fit, level), jnp.minimum(fit, level))
        return last, starts, fit, 2 * half

    start, levels = (values, places, values, jnp.int32(1)), (rows.shape[1] - 1).bit_length()
    return jax.lax.fori_loop(0, levels, merged, start)[:2]
