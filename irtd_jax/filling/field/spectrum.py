"""The spectrum S, from the squared coefficients of completed data."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.filling.constants import BAND, SEPARABLE_PULL, SPECTRUM_ROUNDS
from irtd_jax.filling.field.bases import Kind, Kinds
from irtd_jax.tucker import along, matmul, mode_product, other_modes

TINY = 1e-12


def hats(length: int, dtype: np.dtype) -> Array:
    """Hat functions (bands, length) over the frequencies, which sum to 1 at each."""
    count = math.ceil(math.log(length) / BAND) + 1
    position = jnp.log1p(jnp.arange(length, dtype=dtype)) / BAND
    return jnp.maximum(1 - jnp.abs(position[None] - jnp.arange(count, dtype=dtype)[:, None]), 0)


def estimate(power: Array, count: Array, kinds: Kinds) -> Array:
    """A spectrum for ``power``, where each entry is the mean of ``count`` squared coefficients.

    It is a product of one spectrum for each mode, times a smooth correction that is pulled to 1.
    """
    modes = [mode for mode, kind in enumerate(kinds) if kind != Kind.SAMPLES]
    bands = {mode: hats(power.shape[mode], power.dtype) for mode in modes}
    power += TINY

    def sweep(_: Array, separable: Array) -> Array:
        for mode in modes:
            margin = jnp.mean(power / separable, other_modes(power.ndim, mode))
            if kinds[mode] == Kind.ORDERED:
                margin = _smooth(margin, bands[mode])
            separable *= along(margin, mode, power.ndim)
        return separable

    def correct(_: Array, spectrum: Array) -> Array:
        return spectrum * _correction(power / spectrum, count, bands)

    spectrum = jax.lax.fori_loop(0, SPECTRUM_ROUNDS, sweep, jnp.ones_like(power))
    if len(modes) > 1:
        spectrum = jax.lax.fori_loop(0, SPECTRUM_ROUNDS, correct, spectrum)
    for mode in modes:
        if kinds[mode] == Kind.ORDERED:
            margin = jnp.mean(power / spectrum, other_modes(power.ndim, mode))
            peaks = _peaks(margin, count * (power.size / len(margin)))
            spectrum *= along(peaks, mode, power.ndim)
    return spectrum


def _smooth(margin: Array, bands: Array) -> Array:
    means = (matmul(bands, margin) + TINY) / (jnp.sum(bands, axis=1) + TINY)
    return jnp.exp(matmul(jnp.log(means), bands))


def _correction(ratio: Array, count: Array, bands: dict[int, Array]) -> Array:
    sizes = count
    for mode, members in reversed(bands.items()):
        sizes = sizes * along(jnp.sum(members, axis=1), mode, ratio.ndim)
        ratio = mode_product(ratio, members, mode)
    logs = jnp.log((count * ratio + TINY) / (sizes + TINY)) * sizes / (sizes + SEPARABLE_PULL)
    for mode, members in bands.items():
        logs = mode_product(logs, members.T, mode)
    return jnp.exp(logs)


def _peaks(margin: Array, count: Array) -> Array:
    """The lines of a daily cycle or a row of windows, which the bands are too wide to hold.

    A frequency keeps its excess if chance would not give one so large among all of them.
    """
    padded = jnp.pad(margin, 1, constant_values=1)
    excess = jnp.maximum((padded[:-2] + 2 * margin + padded[2:]) / 4, 1)
    evidence = count * (excess - 1 - jnp.log(excess))  # in nats, for two coefficients in effect
    return 1 + (excess - 1) * jax.nn.sigmoid(evidence - math.log(len(margin)) - 2)
