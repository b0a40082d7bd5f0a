"""Statistics of each slice: sums, leverages, and how much their variances differ.

A number for each slice of each mode is held as one (N, longest mode) table, padded with zeros,
which keeps the compiled program short.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.likelihoods.working import Iterate
from irtd_jax.observations import Observations
from irtd_jax.observations.base import Sampling, itself
from irtd_jax.tucker import Factors, mode_product, squared
from irtd_jax.updates.noise import degrees_of_freedom

# Slices whose log variances scatter by less than this (deviations 13% apart) gain nothing from
# scales. From twice this they get them in full.
NEGLIGIBLE = 0.06
LEAST_INFORMATION = 3  # in a mode's typical slice: about six spare values
SHORT_MODE = 4
GAUSSIAN_OVER_GEOMETRIC = 1.887  # a Gaussian's deviation over the geometric mean of its sizes


def stacked(vectors: Sequence[Array]) -> Array:
    """The table of one vector (I_n,) for each mode."""
    longest = max(map(len, vectors))
    rows = [jnp.concatenate([v, np.zeros(longest - len(v), v.dtype)]) for v in vectors]
    return jnp.concatenate(rows).reshape(len(rows), longest)


def unstacked(table: Array, shape: Sequence[int]) -> list[Array]:
    """The inverse of `stacked`."""
    flat, longest = table.ravel(), table.shape[1]
    return [flat[mode * longest : mode * longest + length] for mode, length in enumerate(shape)]


def slice_table(data: Observations, array: Any, of: Callable = itself) -> Array:
    """The table of ``of(array)`` summed over each slice."""
    return stacked(data.slice_sums(array, of))


def product(data: Observations, logs: Array) -> Array:
    """Π_n exp(logs[n, i_n]) at each entry."""
    return data.at_entries(unstacked(jnp.exp(logs), data.shape))


def times_rows(factors: Factors, logs: Array) -> list[Array]:
    """Each factor's row i times exp(logs[n, i])."""
    rows = unstacked(jnp.exp(logs), [len(factor) for factor in factors])
    return [factor * row[:, None] for factor, row in zip(factors, rows, strict=True)]


def typical_size(values: Array) -> Array:
    """A robust deviation, from the geometric mean of the sizes that are not zero.

    Unlike a median it needs no sort, so it is as cheap on a mesh.

    >>> round(float(typical_size(jnp.asarray(np.random.default_rng(0).normal(0, 3, 10**5)))), 1)
    3.0
    """
    sizes = jnp.abs(values)
    count = jnp.sum(values != 0, dtype=sizes.dtype)
    return GAUSSIAN_OVER_GEOMETRIC * jnp.exp(jnp.sum(safe_log(sizes)) / jnp.maximum(count, 1))


def informative(data: Observations) -> Array:
    """1 for each observation, but 0 for a zero and for the least and the greatest value.

    Values pile up there. A model can match a pile exactly, which says nothing of the noise on the
    others: dry days must not make every shower an outlier.
    """
    values, seen = data.values.real, data.mask > 0
    low, high = jnp.min(jnp.where(seen, values, np.inf)), jnp.max(jnp.where(seen, values, -np.inf))
    return (seen & (data.values != 0) & (values > low) & (values < high)).astype(data.dtype)


def mode_means(table: Array, weights: Array) -> Array:
    """The weighted mean (N, 1) of each mode's slices."""
    total = jnp.sum(weights, axis=1, keepdims=True)
    return jnp.sum(weights * table, axis=1, keepdims=True) / jnp.where(total > 0, total, 1)


def safe_log(table: Array) -> Array:
    """The logarithm, and zero where there is none."""
    return jnp.log(jnp.where(table > 0, table, 1))


def heteroscedasticity(logs: Array, information: Array) -> Array:
    """For each mode, how much more its slices' log variances scatter than chance allows, (N,).

    It is Bartlett's statistic, 2 log(arithmetic mean / geometric mean), which one loud slice also
    moves. ``information`` is the inverse variance of each log.

    >>> logs = jnp.log(jnp.array([[1.0, 1.0], [1.0, 9.0]]))
    >>> [round(x, 2) for x in heteroscedasticity(logs, jnp.full((2, 2), 1e6)).tolist()]
    [-0.0, 1.02]
    """
    known = information > 0
    centred = jnp.where(known, jnp.minimum(logs - mode_means(logs, information), 60), 0)
    scatter = 2 * safe_log(mode_means(jnp.exp(centred), information))[:, 0]
    count, total = jnp.sum(known, axis=1, dtype=logs.dtype), jnp.sum(information, axis=1)
    chance = 1.3 * (count + 4 * jnp.sqrt(count)) / (total + 1e-6)
    return jnp.where(total > LEAST_INFORMATION * count, scatter - chance, 0)


def credible(logs: Array, information: Array) -> Array:
    """Log variances shrunk toward their mode's mean by the evidence; zero if there is none."""
    excess = jnp.maximum(heteroscedasticity(logs, information), 0)[:, None]
    share = jnp.clip(excess / NEGLIGIBLE - 1, 0, 1)
    trust = excess * information / (excess * information + 1)
    return share * trust * (logs - mode_means(logs, information))


def row_leverages(factors: Factors) -> Array:
    """The table of ‖A_n[i]‖², which sums to R_n along an orthonormal factor."""
    return stacked([jnp.sum(squared(factor), axis=1) for factor in factors])


def _noise_leverages(model: Iterate) -> Array:
    """`row_leverages`, but for short modes those in the regression that gives the longest mode's
    rows. A short mode's factor is nearly square, so its own leverages are all alike."""
    core, factors = model.core, model.factors
    rows, longest = (
        [jnp.sum(squared(a), axis=1) for a in factors],
        int(np.argmax([*map(len, factors)])),
    )
    for mode, factor in enumerate(factors):
        if core.ndim > 2 and mode != longest and len(factor) <= SHORT_MODE:
            energies = jnp.moveaxis(
                squared(mode_product(core, factor, mode)), (mode, longest), (0, 1)
            )
            energies = jnp.sum(energies, axis=tuple(range(2, core.ndim)))
            shares = jnp.sum(energies / (jnp.sum(energies, axis=0, keepdims=True) + 1e-18), axis=1)
            rows[mode] = shares * jnp.sum(rows[mode]) / (jnp.sum(shares) + 1e-18)
    return stacked(rows)


def free_numbers(model: Iterate, sampling: Sampling) -> Array:
    """The degrees of freedom that the model takes from these observations."""
    if model.spent is None:
        return degrees_of_freedom(model.rank, sampling.lengths)
    return jnp.sum(model.spent)


def absorbed_share(model: Iterate, counts: Array, sampling: Sampling) -> Array:
    """The share of each slice's noise that the model takes up, so that its residual lacks it.

    A slice pays for its own row, and for the rest of the model as far as it leads its mode. Without
    this, a variable that is fitted closely would gain weight until it is fitted exactly.
    """
    rank, leverages = model.rank, _noise_leverages(model)
    sizes = rank.astype(counts.dtype)[:, None]
    if (spent := model.spent) is None:
        row, in_mode = sizes, sizes * (sampling.lengths[:, None] - sizes)
    else:
        row, in_mode = (spent / sampling.lengths)[:, None], spent[:, None]
    rest = free_numbers(model, sampling) - in_mode
    own = jnp.where(jnp.all(rank > 0), row + rest * leverages / jnp.maximum(sizes, 1), 0)
    share = own / jnp.maximum(counts, 1e-3)
    # Missing values raise the share in proportion only while it is small.
    complete = jnp.minimum(share * jnp.minimum(sampling.fraction, 1), 1)
    return jnp.minimum(share / (share + 1 - complete + 1e-6), 1)
