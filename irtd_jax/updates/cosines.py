"""The discrete cosine transform, which diagonalises the path Laplacian of an ordered mode."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.tucker import along


def _twiddle(like: Array) -> Array:
    length = like.shape[-1]
    frequency = np.arange(length // 2 + 1)
    turn = np.exp(-0.5j * np.pi * frequency / length) * np.sqrt((1 + (frequency > 0)) / length)
    turn = turn.astype(np.promote_types(like.dtype, np.complex64))
    return along(jnp.asarray(turn), like.ndim - 1, like.ndim)


def dct(values: Array) -> Array:
    """The orthonormal DCT-II along the last axis, by one real FFT of the same length.

    That is Makhoul's reordering. `jax.scipy.fft.dct` takes a complex FFT, at twice the cost.

    >>> dct(jnp.ones(4)).round(5).tolist() == [2, 0, 0, 0]
    True
    """
    length = values.shape[-1]
    folded = jnp.concatenate([values[..., ::2], values[..., 1::2][..., ::-1]], -1)
    half = jnp.fft.rfft(folded) * _twiddle(values)
    return jnp.concatenate([half.real, -half.imag[..., 1 : (length + 1) // 2][..., ::-1]], -1)


def inverse_dct(core: Array) -> Array:
    """The inverse of `dct`."""
    length = core.shape[-1]
    mirrored = core[..., length - length // 2 :][..., ::-1]
    mirrored = jnp.concatenate([jnp.zeros_like(core[..., :1]), mirrored], -1)
    half = jax.lax.complex(core[..., : length // 2 + 1], -mirrored) * (1 / _twiddle(core))
    folded = jnp.fft.irfft(half, length)
    pairs = (length + 1) // 2
    woven = jnp.stack([folded[..., :pairs], folded[..., ::-1][..., :pairs]], -1)
    return woven.reshape(*core.shape[:-1], -1)[..., :length]
