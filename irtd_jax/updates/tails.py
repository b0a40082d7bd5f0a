"""Wrong values and heavy tails: a weight that falls once a miss is past a knee.

A miss z is the residual in units of the spread, which is the deviation of the bulk of them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.constants import CLUSTERED, KNEE
from irtd_jax.observations import Observations

TYPICAL = 1.887  # a Gaussian's deviation over the geometric mean of its sizes
FAR = 1e6  # larger misses are cut to this, so that their powers stay finite


def discounts(misses: Array, knee: ArrayLike) -> Array:
    """w = 1 / (1 + (z / knee)⁴). A far value's pull w z and its share w z² of the noise vanish.

    >>> [round(w, 2) for w in discounts(jnp.array([0.0, 2.0, 4.0, 40.0]), 4.0).tolist()]
    [1.0, 0.94, 0.5, 0.0]
    """
    ratio = jnp.minimum(jnp.abs(misses), FAR) / knee
    return jnp.where(ratio < FAR / 100, 1 / (1 + ratio**4), 0)


def bulk_variance(squares: Array, evidence: Array) -> Array:
    """The variance of the bulk, from squared misses whose unit is roughly right.

    Under the kernel exp(−z²/4), a Gaussian of variance v has the second moment 2v / (2 + v).

    >>> z = np.random.default_rng(0).normal(size=10**5) * 1.5
    >>> z[:20_000] = 100
    >>> round(float(bulk_variance(jnp.asarray(z**2), jnp.ones(len(z)))) ** 0.5, 1)
    1.5
    """
    kernel = evidence * jnp.exp(-squares / 4)
    variance = from_moments(jnp.sum(kernel * squares), jnp.sum(kernel))
    return jnp.where(jnp.sum(evidence) > 0, variance, 1)


def from_moments(second: Array, total: Array) -> Array:
    """`bulk_variance` from its two sums. It is at most 18, as when the kernel holds no miss."""
    moment = jnp.minimum((second + 2e-3) / (total + 1e-3), 1.8)
    return 2 * moment / (2 - moment)


def untied(data: Observations) -> Array:
    """False for a zero, and for the least and the greatest value, where values pile up.

    A model can match such a pile exactly, which says nothing of the noise on the other values:
    dry days must not make every shower an outlier.
    """
    values, seen = data.values, data.mask > 0
    low, high = jnp.min(jnp.where(seen, values, np.inf)), jnp.max(jnp.where(seen, values, -np.inf))
    return (values != 0) & (values > low) & (values < high)


def isolating_knee(data: Observations, misses: Array) -> Array:
    """The knee past which large misses stand alone.

    An edge or a rush hour leaves large misses side by side, and a wrong value does not. So the knee
    goes well above the highest octave of misses whose neighbours are large too.
    """
    octaves = np.arange(2, 5, dtype=misses.dtype)  # labels of the misses from 1, 2 and 4 knees
    sizes = jnp.floor(jnp.log2(jnp.maximum(jnp.abs(misses) / KNEE, 0.5))) + 2
    labels = jnp.where(data.mask > 0, sizes, 0)
    clustered = jnp.zeros(len(octaves), bool)
    for mode in range(len(data.shape)):
        own, following = (part[..., None] for part in data.neighbours(labels, mode))
        axes = tuple(range(own.ndim - 1))
        levels = np.expand_dims(octaves, axes)
        paired = (own > 0) & (following > 0)
        inside, large = paired & (own == levels), paired & (following >= levels)
        pairs, firsts, seconds, both = (
            jnp.sum(flags, axis=axes, dtype=misses.dtype)
            for flags in (paired, inside, large, inside & large)
        )
        chance = firsts * seconds / jnp.maximum(pairs, 1)
        clustered |= both - chance > CLUSTERED * firsts + 3 * jnp.sqrt(chance + 1)
    return KNEE * jnp.max(jnp.where(clustered, 2**octaves, 1))
