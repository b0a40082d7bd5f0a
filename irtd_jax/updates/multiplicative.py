"""Multiplicative updates of a CP model of Poisson rates (Chi and Kolda, SIMAX 33, 2012).

Each count y is shared among the terms in proportion to their rates there. An entry of a factor then
becomes the counts that it was given, over its exposure. Only counts above zero are ever read.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution import linalg
from irtd_jax.observations import Observations
from irtd_jax.observations.even import by_row
from irtd_jax.tucker import Tucker, inner, kept_definite, matmul

LEAST_RATE = 1e-18  # whose square float32 can hold
# α, which a gamma prior adds to each entry's counts. Without it, a zero could never be left.
PSEUDO_COUNT = 1e-3
# The share ε of the exposure that is spread evenly over the holes too, in units of a typical
# count's relative noise. Without it, a term can grow without bound where nothing is observed.
SPREAD = 0.1


def poisson_deviance(y: Array, rates: Array) -> Array:
    """2 [y log(y / μ) − y + μ], entry by entry.

    >>> poisson_deviance(jnp.array([0.0, 2.0]), jnp.array([1.5, 2.0])).tolist()
    [3.0, 0.0]
    """
    # log1p keeps the small difference of large counts, which float32 would otherwise lose.
    return 2 * (y * jnp.log1p(jnp.maximum((y - rates) / rates, -1 + 1e-7)) - (y - rates))


def total_deviance(data: Observations, model: Tucker) -> Array:
    """Σ w `poisson_deviance` over every observed cell, plus 2ε Σ (w̄ − w) μ over all the cells."""
    rates = rates_at(data, model)
    own = inner(data.mask, poisson_deviance(data.values, rates))
    if data.even:
        return own + 2 * data.unlisted(model, rates)
    hidden = inner(model.factors[0], _even_exposures(data, model, 0)) - inner(data.mask, rates)
    return own + 2 * _spread(data) * hidden


def row_counts(data: Observations, model: Tucker, mode: int) -> tuple[Array, Array]:
    """For each entry a of a factor, its exposure s = Σ w φ and its counts a Σ w φ y / μ, both
    (I, R). The sums run over its slice, and φ is the rate's slope in a. In s, the weights w have
    the share ε of w̄."""
    ratios = data.targets / rates_at(data, model)
    counts = model.factors[mode] * data.stored.row_products(ratios, *model, mode)
    exposures = data.exposures(*model, mode)
    if not data.even:
        exposures += _spread(data) * (_even_exposures(data, model, mode) - exposures)
    return exposures, counts


def _even_exposures(data: Observations, model: Tucker, mode: int) -> Array:
    """Σ w̄ φ, (I, R), for the weights w̄ of rank one that give each slice the sum that it has."""
    totals = data.slice_sums(data.mask) if data.weighted else data.sampling.counts
    pairs = enumerate(zip(totals, model.factors, strict=True))
    means = (matmul(own / data.sampling.total, a) for n, (own, a) in pairs if n != mode)
    return jnp.outer(totals[mode], math.prod(means, start=model.core))


def _spread(data: Observations) -> Array:
    """ε. The typical count is that of the cell of a random event."""
    return SPREAD * jnp.sqrt((jnp.sum(data.targets) + 1) / (inner(data.targets, data.values) + 1))


def updated_rows(exposures: Array, counts: Array, mean: Array) -> Array:
    """(counts + α) / (s + α / ā), the mode of each entry's posterior. With no observation it is
    ā, its column's ``mean`` (R,)."""
    return mean[None] * (counts + PSEUDO_COUNT) / (mean[None] * exposures + PSEUDO_COUNT)


def row_covariances(
    data: Observations,
    model: Tucker,
    mode: int,
    mean: Array,
    variance_ratio: Callable[[Array], Array],
) -> Array:
    """The sandwich estimate H⁻¹ J H⁻¹ (I, R, R), for counts whose variance is a multiple of μ.

    H = Σ w φ φᵀ y / μ² is the Poisson information, and J has that `variance_ratio` in each
    term. An entry with no counts has none, so it is given the variance of one count.
    """
    rates, rows = rates_at(data, model), model.factors[mode]
    # In the unit of one count, all are of one size. An unseen row's is its column's mean.
    units = mean[None] / (mean[None] * data.exposures(*model, mode) + 1)
    ridge = (units / (units + rows + LEAST_RATE)) ** 2 + (units == 0)
    squares = units[:, :, None] * units[:, None]

    def information(weights: Array) -> Array:
        grams = data.stored.reweighted(data.values, weights).row_equations(*model, mode)[0]
        own = kept_definite(by_row(grams) * squares)
        return own + ridge[:, None] * np.eye(len(mean), dtype=mean.dtype)[None]

    weights = curvatures(data, rates)
    inverse = linalg.inverse(information(weights))
    return squares * matmul(inverse, matmul(information(weights * variance_ratio(rates)), inverse))


def occupied_lengths(data: Observations) -> Array:
    """(N,): the slices of each mode that hold a count above zero. Only those can fit any noise."""
    totals = data.stored.slice_sums(data.targets)
    return jnp.stack([jnp.maximum(jnp.sum(jnp.sign(own)), 1) for own in totals])


def rates_at(data: Observations, model: Tucker) -> Array:
    """μ, laid out like the stored values, and never quite zero."""
    return jnp.maximum(data.stored.fitted(*model), LEAST_RATE)


def curvatures(data: Observations, rates: Array) -> Array:
    """w y / μ², the second derivative of −log p in each rate."""
    return data.targets / jnp.maximum(rates, LEAST_RATE**0.5) ** 2
