"""New slices against a fixed model: one row solve for each, under the prior that the fit shows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.analysis.explained import explained_among, explained_share
from irtd_jax.execution import linalg
from irtd_jax.execution.branching import when
from irtd_jax.execution.program import program
from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.additive import AdditiveCounts
from irtd_jax.likelihoods.slice_statistics import GAUSSIAN_OVER_GEOMETRIC, safe_log
from irtd_jax.likelihoods.working import Model, Working
from irtd_jax.observations import Given
from irtd_jax.observations.base import inverse_root
from irtd_jax.observations.even import by_row
from irtd_jax.tucker import Tucker, inner, kept_definite, matmul
from irtd_jax.updates import multiplicative
from irtd_jax.updates.gauge import peaks_at_one

REWEIGHTINGS = 16  # each can lower a slice's deviation some threefold
MULTIPLICATIONS = 300  # each gains little where terms overlap
MEAN_SHARE = 0.99  # of the mean row that the prior is sure of, so that it stays proper
# A slice's zeros count as so many values toward its noise level. A model can match any number of
# them exactly, which says nothing of the noise on its events.
MOST_ZEROS = 3


class Rows(NamedTuple):
    """The new slices' part of a model."""

    factor: Array  # (I, R)
    covariances: Array  # (I, R, R)
    scales: Array  # (I,)
    kept: Array | bool = True  # for each value, whether it was no outlier
    # The normal equations without the prior and over σ²: (I, R, R) and (I, R).
    equations: tuple[Array, ...] = ()


def _prior(factor: Array, offsets: Any = False) -> tuple[Array, Array]:
    """The mean and the precision of a row like those of ``factor``. The columns of ``offsets``
    (R,) that are constant stay so."""
    mean, moments = jnp.mean(factor, axis=0), matmul(factor.T, factor.conj()) / len(factor)
    unused = jnp.diag(jnp.where(jnp.diag(moments).real > 0, 0, 1).astype(factor.dtype))
    covariance = kept_definite(moments) - MEAN_SHARE * jnp.outer(mean, mean.conj()) + unused
    free = ~(offsets & (jnp.max(jnp.abs(factor - mean[None]), axis=0) <= 1e-4 * jnp.abs(mean)))
    covariance = jnp.where(jnp.outer(free, free), covariance, 1e-16 * jnp.diag(jnp.diag(moments)))
    return mean, linalg.inverse(covariance)


@program("mode")
def projected(
    new: Given,
    model: Tucker,
    scales: Sequence[Array],
    deviation: ArrayLike,
    limit: ArrayLike,
    offsets: ArrayLike,
    *,
    mode: int,
) -> Rows:
    """a_i = (ΦᵀW_iΦ + σ²Λ)⁻¹ (ΦᵀW_i y_i + σ²Λμ) for each slice i of ``new`` along ``mode``.

    W_i holds the noise scales. A slice with a residual beyond ``limit`` deviations, or in a mode
    that has scales, also finds its own noise level and discounts its far values, unless that leaves
    the larger absolute error: those values were then the signal.
    """
    raw, order = new.observe(), len(scales)
    core, scales = (
        jnp.asarray(model.core, raw.values.dtype),
        [jnp.asarray(s, raw.dtype) for s in scales],
    )
    # In each slice's own unit, with columns of one size, nothing is lost in float32.
    divided = [
        jnp.asarray(a, core.dtype) / s[:, None] for a, s in zip(model.factors, scales, strict=True)
    ]
    (core, factors), sizes = peaks_at_one(core, divided)
    unit = jnp.max(jnp.abs(core)) + jnp.finfo(raw.dtype).tiny
    core, noise = core / unit, jnp.maximum(deviation / unit, 1e-6).astype(raw.dtype)
    mean, precision = _prior(factors[mode], offsets)

    ones = jnp.ones(raw.shape[mode], raw.dtype)
    divisors = [ones if n == mode else 1 / scales[n] for n in range(order)]
    values = raw.values * (raw.scale / unit) * raw.at_entries(divisors)
    least, scaled = jnp.min(scales[mode]), jnp.ptp(scales[mode]) > 0

    def by_slice(vector: Array) -> Array:
        return raw.at_entries([vector if n == mode else divisors[n] ** 0 for n in range(order)])

    zeros = jnp.sign(raw.mask) * (raw.values == 0)
    pile = by_slice(jnp.maximum(raw.slice_sums(zeros)[mode] / MOST_ZEROS, 1))
    evidence = jnp.sign(raw.mask) / jnp.where(zeros > 0, pile, 1)

    def with_rows(rows: Array) -> list[Array]:
        return [*factors[:mode], rows, *factors[mode + 1 :]]

    def errors(rows: Array, levels: Array) -> Array:
        residual = raw.reweighted(values, raw.mask).residual(core, with_rows(rows))
        return residual * inverse_root(raw.mask) / (noise * by_slice(levels))

    def solved(weights: Array, levels: Array) -> Rows:
        blank = with_rows(jnp.zeros((len(ones), len(mean)), core.dtype))
        grams, targets = raw.reweighted(values, weights).row_equations(core, blank, mode)
        grams = by_row(grams)
        variances, own = (noise * levels) ** 2, jnp.where(scaled, levels, 1)
        pull = variances / own**2
        inverses = linalg.inverse(kept_definite(grams) + pull[:, None, None] * precision[None])
        equations = grams / variances[:, None, None], targets / variances[:, None]
        targets += (pull * own)[:, None] * matmul(precision, mean)[None]
        rows, kept = matmul(inverses, targets[:, :, None])[:, :, 0], weights > raw.mask / 2
        return Rows(rows, variances[:, None, None] * inverses, levels, kept, equations)

    def reweighted(_: Array, rows: Rows) -> Rows:
        # Under the kernel exp(−z²/4), a Gaussian of variance v has the second moment 2v / (2 + v),
        # whatever far values lie beside it.
        squares = jnp.minimum(jnp.abs(errors(rows.factor, rows.scales)), 1e6) ** 2
        kernel = evidence * jnp.exp(-squares / 4)
        second, total = (raw.slice_sums(k)[mode] for k in (kernel * squares, kernel))
        moment = jnp.minimum((second + 2e-3) / (total + 1e-3), 1.8)
        levels = jnp.maximum(rows.scales * jnp.sqrt(2 * moment / (2 - moment)), least)
        # The IRLS weight is a half at 0.7 of the limit, and falls as the fourth power.
        ratios = squares * by_slice(rows.scales / levels) ** 2 / (limit**2 / 2)
        return solved(raw.mask / (1 + jnp.minimum(ratios, 1e12) ** 2), levels)

    def carefully(plain: Rows) -> Rows:
        logs, counts = (raw.slice_sums(x)[mode] for x in (safe_log(abs(values) / noise), evidence))
        typical = GAUSSIAN_OVER_GEOMETRIC * jnp.exp(logs / jnp.maximum(counts, 1))
        start = plain._replace(factor=0 * plain.factor, scales=jnp.maximum(typical, least))
        found = jax.lax.fori_loop(0, REWEIGHTINGS, reweighted, start)
        whole = solved(raw.mask, jnp.where(unusual, found.scales, 1))
        robust, usual = (raw.slice_sums(abs(errors(x.factor, ones)))[mode] for x in (found, whole))
        discounts = by_slice((unusual & (robust <= usual)).astype(raw.dtype)) > 0
        return solved(jnp.where(discounts, raw.mask * found.kept, raw.mask), whole.scales)

    plain = solved(raw.mask, ones)
    far = (jnp.abs(errors(plain.factor, ones)) > limit).astype(raw.dtype)
    unusual = scaled | (raw.slice_sums(far)[mode] > 0)
    rows, size = when(jnp.any(unusual), carefully, plain), sizes[mode]
    covariances, inverse = (
        rows.covariances * jnp.outer(size, size)[None],
        1 / jnp.where(size > 0, size, 1),
    )
    grams, targets = rows.equations
    equations = grams * jnp.outer(inverse, inverse)[None], targets * inverse[None]
    return rows._replace(
        factor=rows.factor * size[None], covariances=covariances, equations=equations
    )


@program()
def explained(new: Given, model: Tucker, likelihood: Likelihood, kept: Array) -> Array:
    """R² of the new slices' ``model`` at their values that are ``kept``."""
    data = likelihood.observe(new, None)
    core, *factors = (jnp.asarray(a, data.values.dtype) for a in (model.core, *model.factors))
    if data.even:  # its unlisted zeros have errors too
        energy = data.energy(data.residual(core, factors))
        return explained_share(data, data.values, data.flags, energy)
    return explained_among(data, likelihood.on(data).mean(data.fitted(core, factors)), kept)


@program("mode")
def projected_by_link(
    new: Given, model: Tucker, likelihood: Likelihood, offsets: ArrayLike, *, mode: int
) -> Rows:
    """The same row solves under any other likelihood, by IRLS from the mean row."""
    data, order = likelihood.observe(new, None), len(model.factors)
    core, *factors = (jnp.asarray(array, data.dtype) for array in (model.core, *model.factors))
    (mean, precision), ones = _prior(factors[mode], offsets), jnp.ones(data.shape[mode], data.dtype)

    def with_rows(rows: Array) -> Model:
        none = jnp.zeros(order, int)
        return Model(core, (*factors[:mode], rows, *factors[mode + 1 :]), ones[0], none, none > 0)

    def solved(working: Working) -> Rows:
        grams, targets = working.data.row_equations(core, start.factors, mode)
        grams, variance = by_row(grams), working.least_variance
        if not likelihood.NORMALISED:
            variance = inner(working.residual, working.residual) / data.sampling.total + 1e-12
        inverses = linalg.inverse(kept_definite(grams) + variance * precision[None])
        rows = matmul(inverses, (targets + variance * matmul(precision, mean)[None])[:, :, None])
        equations = grams / variance, targets / variance
        return Rows(rows[:, :, 0], inverses * variance, ones, equations=equations)

    def improved(_: Array, old: Model) -> Model:
        working = likelihood.linearised(data, old)[0]
        return likelihood.stepped(data, old, working, lambda w: with_rows(solved(w).factor))

    start = with_rows(ones[:, None] * mean[None])
    found = jax.lax.fori_loop(0, 3 * REWEIGHTINGS, improved, start)
    return solved(likelihood.linearised(data, found)[0])._replace(factor=found.factors[mode])


@program("mode")
def projected_counts(new: Given, model: Tucker, law: AdditiveCounts, *, mode: int) -> Rows:
    """The likeliest non-negative rows of additive counts, by multiplicative updates from the mean
    row."""
    data = law.observe(new, None)
    core, *factors = (jnp.asarray(array, data.dtype) for array in (model.core, *model.factors))
    mean, ones = jnp.mean(factors[mode], axis=0), jnp.ones(data.shape[mode], data.dtype)

    def with_rows(rows: Array) -> Tucker:
        return Tucker(core, [*factors[:mode], rows, *factors[mode + 1 :]])

    def improved(_: Array, rows: Array) -> Array:
        equations = multiplicative.row_counts(data, with_rows(rows), mode)
        return multiplicative.updated_rows(*equations, mean)

    rows = jax.lax.fori_loop(0, MULTIPLICATIONS, improved, ones[:, None] * mean[None])
    rest = with_rows(rows), mode, mean, law.variance_ratio
    return Rows(rows, multiplicative.row_covariances(data, *rest), ones)


@program()
def jointly_projected(fitted: Array, grams: Array, targets: Array) -> tuple[Array, Array]:
    """The rows (I, R) and their covariances (I, R, R), from the sums of several arrays'
    `Rows.equations`, under the prior that the ``fitted`` rows show."""
    mean, precision = _prior(fitted)
    covariances = linalg.inverse(kept_definite(grams) + precision[None])
    targets = targets + matmul(precision, mean)[None]
    return matmul(covariances, targets[:, :, None])[:, :, 0], covariances
