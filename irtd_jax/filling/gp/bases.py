"""The bases: the DCT along an ordered mode, a rotation of variables, and none for samples."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from irtd_jax.filling.structure.layout import Kind, Kinds
from irtd_jax.tucker import mode_product
from irtd_jax.updates.cosines import dct, inverse_dct

Array = TypeVar("Array", np.ndarray, jax.Array)


class Prior(NamedTuple):
    """N(mean, U S Uᵀ).

    ``bases[n]`` is (I_n, I_n) with a basis vector in each column, or None for samples and for the
    DCT. ``spectrum`` has the data's shape, but length 1 along samples. So has ``mean``, the
    samples' mean, or it is 0 if there are none.
    """

    bases: Sequence[np.ndarray | None]
    spectrum: np.ndarray
    mean: np.ndarray


def product(tensor: Array, matrix: np.ndarray, mode: int) -> Array:
    """``tensor ×_mode matrix``, in the tensor's own namespace."""
    if isinstance(tensor, jax.Array):
        return mode_product(tensor, jnp.asarray(matrix), mode)
    before, length, after = tensor.shape[:mode], tensor.shape[mode], tensor.shape[mode + 1 :]
    if math.prod(after) == 1:
        return (tensor.reshape(-1, length) @ matrix.T).reshape(*before, -1, *after)
    return (matrix @ tensor.reshape(-1, length, math.prod(after))).reshape(*before, -1, *after)


def transform(values: Array, prior: Prior, kinds: Kinds, inverse: bool = False) -> Array:
    """The coefficients z = Uᵀ x, or with ``inverse`` the values x = U z."""
    from scipy import fft

    for mode, basis in enumerate(prior.bases):
        if basis is not None:
            values = product(values, basis if inverse else basis.T, mode)
        elif kinds[mode] == Kind.ORDERED and isinstance(values, jax.Array):
            along_last = (inverse_dct if inverse else dct)(jnp.moveaxis(values, mode, -1))
            values = jnp.moveaxis(along_last, -1, mode)
        elif kinds[mode] == Kind.ORDERED:
            values = (fft.idct if inverse else fft.dct)(values, axis=mode, norm="ortho")
    return values
