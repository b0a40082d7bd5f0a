"""The spectrum S, from the squared coefficients of completed data."""

import functools
import math

import numpy as np

from irtd_jax.filling.gp.bases import product
from irtd_jax.filling.structure.layout import Kind, Kinds
from irtd_jax.filling.structure.slices import by_slice, rest_of

TINY = 1e-12
BAND = 0.35  # the distance between two bands, in log(1 + frequency)
SEPARABLE_PULL = 8.0  # the separable spectrum counts as this many coefficients in each band


@functools.lru_cache(maxsize=8)
def hats(length: int, dtype: np.dtype) -> np.ndarray:
    """Hat functions (bands, length) over the frequencies, which sum to 1 at each."""
    centres = np.arange(math.ceil(math.log(length) / BAND) + 1)[:, None]
    return np.maximum(1 - np.abs(np.log1p(np.arange(length)) / BAND - centres), 0).astype(dtype)


def estimate(power: np.ndarray, count: float, kinds: Kinds, rounds: int = 3) -> np.ndarray:
    """A spectrum for ``power``, where each entry is the mean of ``count`` squared coefficients.

    It is a product of one spectrum for each mode, times a smooth correction that is pulled to 1.
    A band's mean leans to its loud side, and each of the ``rounds`` removes more of that bias.
    """
    order, power = power.ndim, power + TINY
    modes = [mode for mode, kind in enumerate(kinds) if kind != Kind.SAMPLES]
    bands = {mode: hats(power.shape[mode], power.dtype) for mode in modes}
    spectrum = np.ones_like(power)
    for mode in modes * rounds:
        margin = np.mean(power / spectrum, rest_of(order, mode))
        if kinds[mode] == Kind.ORDERED:
            means = (bands[mode] @ margin + TINY) / (bands[mode].sum(axis=1) + TINY)
            margin = np.exp(np.log(means) @ bands[mode])
        spectrum *= by_slice(margin, order, mode)
    for _ in range(rounds if len(modes) > 1 else 0):
        spectrum *= _correction(power / spectrum, count, bands)
    for mode in modes:
        if kinds[mode] == Kind.ORDERED:
            margin = np.mean(power / spectrum, rest_of(order, mode))
            spectrum *= by_slice(_peaks(margin, count * power.size / len(margin)), order, mode)
    return spectrum


def _correction(ratio: np.ndarray, count: float, bands: dict[int, np.ndarray]) -> np.ndarray:
    sizes = np.asarray(count, ratio.dtype)
    for mode, members in reversed(bands.items()):
        sizes = sizes * by_slice(members.sum(axis=1), ratio.ndim, mode)
        ratio = product(ratio, members, mode)
    logs = np.log((count * ratio + TINY) / (sizes + TINY)) * sizes / (sizes + SEPARABLE_PULL)
    for mode, members in bands.items():
        logs = product(logs, members.T, mode)
    return np.exp(logs)


def _peaks(margin: np.ndarray, count: float) -> np.ndarray:
    """The lines of a daily cycle or a row of windows, which the bands are too wide to hold.

    A frequency keeps its excess if chance would not give one so large among all of them.
    """
    padded = np.pad(margin, 1, constant_values=1)
    excess = np.maximum((padded[:-2] + 2 * margin + padded[2:]) / 4, 1)
    evidence = count * (excess - 1 - np.log(excess))  # in nats, for two coefficients in effect
    return 1 + (excess - 1) / (1 + np.exp(math.log(len(margin)) + 2 - evidence))
