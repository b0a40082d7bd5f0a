"""A noise level for each slice: the noise at an entry is σ Π_n s_n[i_n].

A number for each slice of each mode is held as one (N, longest mode) table, padded with zeros,
which keeps the compiled program short.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.constants import DAMPING, JOINT_DAMPING, LEAST_INFORMATION, NEGLIGIBLE
from irtd_jax.observations import Observations
from irtd_jax.observations.base import Sampling, itself
from irtd_jax.tucker import Factors
from irtd_jax.updates.noise import degrees_of_freedom


def stacked(vectors: Sequence[Array]) -> Array:
    """The table of one vector (I_n,) for each mode."""
    longest = max(map(len, vectors))
    return jnp.stack([jnp.pad(vector, (0, longest - len(vector))) for vector in vectors])


def unstacked(table: Array, shape: Sequence[int]) -> list[Array]:
    """The inverse of `stacked`."""
    return [table[mode, :length] for mode, length in enumerate(shape)]


def slice_table(data: Observations, array: Any, of: Callable = itself) -> Array:
    """The table of ``of(array)`` summed over each slice."""
    return stacked(data.slice_sums(array, of))


def product(data: Observations, logs: Array) -> Array:
    """Π_n exp(logs[n, i_n]) at each entry."""
    return data.at_entries(unstacked(jnp.exp(logs), data.shape))


def _mean(table: Array, weights: Array) -> Array:
    total = jnp.sum(weights, axis=1, keepdims=True)
    return jnp.sum(weights * table, axis=1, keepdims=True) / jnp.where(total > 0, total, 1)


def safe_log(table: Array) -> Array:
    """The logarithm, and zero where there is none."""
    return jnp.log(jnp.where(table > 0, table, 1))


def unevenness(logs: Array, information: Array) -> Array:
    """For each mode, how much more its slices' log variances scatter than chance allows, (N,).

    It is Bartlett's statistic, 2 log(arithmetic mean / geometric mean), which one loud slice also
    moves. ``information`` is the inverse variance of each log.

    >>> logs = jnp.log(jnp.array([[1.0, 1.0], [1.0, 9.0]]))
    >>> [round(x, 2) for x in unevenness(logs, jnp.full((2, 2), 1e6)).tolist()]
    [-0.0, 1.02]
    """
    known = information > 0
    centred = jnp.where(known, jnp.minimum(logs - _mean(logs, information), 60), 0)
    scatter = 2 * safe_log(_mean(jnp.exp(centred), information))[:, 0]
    count, total = jnp.sum(known, axis=1, dtype=logs.dtype), jnp.sum(information, axis=1)
    chance = 1.3 * (count + 4 * jnp.sqrt(count)) / (total + 1e-6)
    return jnp.where(total > LEAST_INFORMATION * count, scatter - chance, 0)


def credible(logs: Array, information: Array) -> Array:
    """Log variances shrunk toward their mode's mean by the evidence; zero if there is none."""
    excess = jnp.maximum(unevenness(logs, information), 0)[:, None]
    share = jnp.clip(excess / NEGLIGIBLE - 1, 0, 1)
    trust = excess * information / (excess * information + 1)
    return share * trust * (logs - _mean(logs, information))


def row_leverages(factors: Factors) -> Array:
    """The table of ‖A_n[i]‖², which sums to R_n along an orthonormal factor."""
    return stacked([jnp.sum(factor**2, axis=1) for factor in factors])


def absorbed_share(leverages: Array, rank: Array, counts: Array, sampling: Sampling) -> Array:
    """The share of each slice's noise that the model takes up, so that its residual lacks it.

    A slice pays for its own row, and for the rest of the model as far as it leads its mode. Without
    this, a variable that is fitted closely would gain weight until it is fitted exactly.
    """
    sizes = rank.astype(counts.dtype)[:, None]
    rest = degrees_of_freedom(rank, sampling.lengths) - sizes * (sampling.lengths[:, None] - sizes)
    own = jnp.where(jnp.all(rank > 0), sizes + rest * leverages / jnp.maximum(sizes, 1), 0)
    share = own / jnp.maximum(counts, 1e-3)
    # Missing values raise the share in proportion only while it is small.
    complete = jnp.minimum(share * jnp.minimum(sampling.fraction, 1), 1)
    return jnp.minimum(share / (share + 1 - complete + 1e-6), 1)


def from_weights(data: Observations) -> Array:
    """The log deviations that the user's weights give to whole slices."""
    counts = stacked(data.sampling.counts)

    def logs(found: Array) -> tuple[Array, Array]:
        means = slice_table(data, data.mask * product(data, 2 * found)) / jnp.maximum(counts, 1)
        return -safe_log(means), counts / 2

    return _mode_by_mode(logs, jnp.zeros_like(counts), np.ones(len(counts), bool))


def from_sizes(data: Observations, known: Array, wanted: Array) -> Array:
    """The log sizes of the slices of the ``wanted`` modes, beyond the ``known`` log units."""
    present = jnp.sign(jnp.abs(data.values) * jnp.sign(data.mask))
    counts = slice_table(data, present)

    def logs(found: Array) -> tuple[Array, Array]:
        sizes = safe_log(jnp.abs(data.values) * product(data, -known - found))
        # The log of a squared Gaussian has the variance π² / 2.
        return 2 * slice_table(data, present * sizes) / jnp.maximum(counts, 1), counts / 4.93

    return _mode_by_mode(logs, jnp.zeros_like(counts), wanted)


def _mode_by_mode(logs: Callable, zeros: Array, wanted: Any) -> Array:
    def one_mode(found: Array, chosen: Any) -> tuple[Array, None]:
        return jnp.where((chosen & wanted)[:, None], credible(*logs(found)) / 2, found), None

    return jax.lax.scan(one_mode, zeros, np.eye(len(zeros), dtype=bool))[0]


def beyond(logs: Array, reach: Array) -> Array:
    """The part of each log that lies outside ± ``reach``."""
    return logs - jnp.clip(logs, -reach, reach)


def refined(
    data: Observations,
    logs: Array,
    squares: Array,
    evidence: Array,
    leverages: Array,
    rank: Array,
    ignored: Array,
) -> Array:
    """The log deviations ``logs``, moved toward what the residual shows.

    ``squares`` are the squared misses in units of their present deviation, and each counts as much
    as its ``evidence``. A Gaussian of variance v has E exp(−z²/4) = (1 + v/2)^−½, which gives each
    slice's v from however far away, and lets no value count for more than one.
    The first ``ignored`` (N, 1) of each log, either way, is left out.
    """
    losses = -jnp.expm1(-squares / 4)
    counts = slice_table(data, evidence)
    means = slice_table(data, evidence * losses) / (counts + 0.5)
    absorbed = absorbed_share(leverages, rank, counts, data.sampling)
    errors = safe_log(jnp.expm1(-2 * jnp.log1p(-means)) / jnp.maximum(1 - absorbed, 0.02))

    total = jnp.sum(evidence) + 1e-6
    noise = jnp.sum(evidence * (losses - jnp.sum(evidence * losses) / total) ** 2) / total
    slope = jnp.sum(evidence * (1 - losses) * squares / 4) / total
    information = counts * jnp.maximum(1 - absorbed, 0.02) * slope**2 / (noise + 1e-3)
    errors -= _mean(errors, information)
    wanted = beyond(credible(2 * logs + errors, information) / 2, ignored)
    damping = min(DAMPING, JOINT_DAMPING / len(logs))
    moved = logs + damping * jnp.maximum(1 - absorbed, 0.2) * (wanted - logs)
    return jnp.where(jnp.any(wanted != 0, axis=1, keepdims=True), moved, 0)
