"""New slices against a fixed model: one row solve for each, under the prior that the fit shows."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irtd_jax.branching import when
from irtd_jax.constants import MEAN_SHARE, REWEIGHTINGS, SUSPECT
from irtd_jax.observations import Given
from irtd_jax.observations.base import inverse_root
from irtd_jax.tucker import Tucker, kept_definite, matmul
from irtd_jax.updates import tails
from irtd_jax.updates.gauge import peaks_at_one
from irtd_jax.updates.scales import safe_log


class Rows(NamedTuple):
    """The new slices' part of a model."""

    factor: Array  # (I, R)
    covariances: Array  # (I, R, R)
    scales: Array  # (I,)


def _prior(factor: Array) -> tuple[Array, Array]:
    """The mean and the precision of a row like those of ``factor``."""
    mean, moments = jnp.mean(factor, axis=0), matmul(factor.T, factor) / len(factor)
    unused = jnp.diag(jnp.where(jnp.diag(moments) > 0, 0, 1).astype(factor.dtype))
    return mean, jnp.linalg.inv(
        kept_definite(moments) - MEAN_SHARE * jnp.outer(mean, mean) + unused
    )


@functools.partial(jax.jit, static_argnames="mode")
def projected(
    new: Given, model: Tucker, scales: Sequence[Array], deviation: Any, limit: Any, *, mode: int
) -> Rows:
    """a_i = (ΦᵀW_iΦ + σ²Λ)⁻¹ (ΦᵀW_i y_i + σ²Λμ) for each slice i of ``new`` along ``mode``.

    W_i holds the noise scales. A slice with a miss beyond ``limit`` deviations, or in a mode that
    has scales, also finds its own noise level and discounts its far values.
    """
    raw, order = new.observe(), len(scales)
    core, *scales = (jnp.asarray(array, raw.dtype) for array in (model.core, *scales))
    # In each slice's own unit, with columns of one size, nothing is lost in float32.
    divided = [
        jnp.asarray(a, raw.dtype) / s[:, None] for a, s in zip(model.factors, scales, strict=True)
    ]
    (core, factors), sizes = peaks_at_one(core, divided)
    unit = jnp.max(jnp.abs(core)) + jnp.finfo(raw.dtype).tiny
    core, noise = core / unit, jnp.maximum(deviation / unit, 1e-6).astype(raw.dtype)
    mean, precision = _prior(factors[mode])

    ones = jnp.ones(raw.shape[mode], raw.dtype)
    divisors = [ones if n == mode else 1 / scales[n] for n in range(order)]
    values = raw.values * (raw.scale / unit) * raw.at_entries(divisors)
    least, scaled = jnp.min(scales[mode]), jnp.ptp(scales[mode]) > 0

    def by_slice(vector: Array) -> Array:
        return raw.at_entries([vector if n == mode else divisors[n] ** 0 for n in range(order)])

    def with_rows(rows: Array) -> list[Array]:
        return [*factors[:mode], rows, *factors[mode + 1 :]]

    def misses(rows: Array, spreads: Array) -> Array:
        residual = raw.reweighted(values, raw.mask).residual(core, with_rows(rows))
        return residual * inverse_root(raw.mask) / (noise * by_slice(spreads))

    def solved(weights: Array, spreads: Array) -> Rows:
        blank = with_rows(jnp.zeros((len(ones), len(mean)), raw.dtype))
        grams, targets = raw.reweighted(values, weights).row_equations(core, blank, mode)
        variances, own = (noise * spreads) ** 2, jnp.where(scaled, spreads, 1)
        pull = variances / own**2
        inverses = jnp.linalg.inv(kept_definite(grams) + pull[:, None, None] * precision[None])
        targets += (pull * own)[:, None] * matmul(precision, mean)[None]
        rows = matmul(inverses, targets[:, :, None])[:, :, 0]
        return Rows(rows, variances[:, None, None] * inverses, spreads)

    def reweighted(_: Array, rows: Rows) -> Rows:
        squares = jnp.minimum(jnp.abs(misses(rows.factor, rows.scales)), tails.FAR) ** 2
        kernel = jnp.sign(raw.mask) * jnp.exp(-squares / 4)
        variances = tails.from_moments(
            *(raw.slice_sums(k)[mode] for k in (kernel * squares, kernel))
        )
        spreads = jnp.maximum(rows.scales * jnp.sqrt(variances), least)
        discounts = tails.discounts(
            jnp.sqrt(squares + 1e-30) * by_slice(rows.scales / spreads), limit / SUSPECT
        )
        return solved(raw.mask * discounts, spreads)

    def carefully(plain: Rows) -> Rows:
        logs = raw.slice_sums(safe_log(jnp.abs(values) / noise))[mode]
        typical = tails.TYPICAL * jnp.exp(logs / jnp.maximum(raw.sampling.counts[mode], 1))
        start = Rows(0 * plain.factor, plain.covariances, jnp.maximum(typical, least))
        found = jax.lax.fori_loop(0, REWEIGHTINGS, reweighted, start)
        return jax.tree.map(
            lambda a, b: jnp.where(doubtful.reshape(-1, *[1] * (a.ndim - 1)), a, b), found, plain
        )

    plain = solved(raw.mask, ones)
    far = (jnp.abs(misses(plain.factor, ones)) > limit).astype(raw.dtype)
    doubtful = scaled | (raw.slice_sums(far)[mode] > 0)
    rows, size = when(jnp.any(doubtful), carefully, plain), sizes[mode]
    return Rows(
        rows.factor * size[None], rows.covariances * jnp.outer(size, size)[None], rows.scales
    )
