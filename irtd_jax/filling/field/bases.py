"""The field's bases: the DCT along an ordered mode, a rotation of variables, none for samples."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.tucker import along, mode_product


class Kind(enum.IntEnum):
    """What a mode is to the field."""

    SAMPLES = 0  # independent slices: no basis and a flat spectrum
    VARIABLES = 1  # the eigenvectors of the slices' covariance
    ORDERED = 2  # the DCT, and a spectrum that is smooth in log frequency


Kinds = tuple[Kind, ...]


class Field(NamedTuple):
    """``bases[n]`` is (I_n, I_n) with a basis vector in each column, or None for samples and for
    a DCT by FFT. ``spectrum`` has the data's shape, but length 1 along samples. So has ``mean``,
    the samples' mean, or it is 0 if there are none."""

    bases: Sequence[Array | None]
    spectrum: Array
    mean: Array


def analyse(values: Array, field: Field, kinds: Kinds) -> Array:
    """The coefficients z = Uᵀ x."""
    for mode, basis in enumerate(field.bases):
        if basis is not None:
            values = mode_product(values, basis.T, mode)
        elif kinds[mode] == Kind.ORDERED:
            values = jnp.moveaxis(dct(jnp.moveaxis(values, mode, -1)), -1, mode)
    return values


def synthesise(core: Array, field: Field, kinds: Kinds) -> Array:
    """The values x = U z."""
    for mode, basis in reversed(list(enumerate(field.bases))):
        if basis is not None:
            core = mode_product(core, basis, mode)
        elif kinds[mode] == Kind.ORDERED:
            core = jnp.moveaxis(inverse_dct(jnp.moveaxis(core, mode, -1)), -1, mode)
    return core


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
