"""The field's bases: the DCT along an ordered mode, a rotation of variables, none for samples."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from irtd_jax.tucker import mode_product
from irtd_jax.updates.cosines import dct, inverse_dct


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
