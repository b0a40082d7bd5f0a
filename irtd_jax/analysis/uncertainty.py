"""How far a Tucker model's value may be off, from the covariances of its factor rows."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.tucker import (
    Factors,
    Tucker,
    design_rows,
    entry_chunk,
    matmul,
    other_modes,
    values_at,
)


def rows_at(arrays: Sequence[Array], index: Array) -> list[Array]:
    """Each mode's row of ``arrays`` at one ``index`` (N,), as (1, ...); NaN if out of range."""
    return [
        array.at[index[n, None]].get(mode="fill", wrap_negative_indices=False)
        for n, array in enumerate(arrays)
    ]


def standard_errors(
    core: Array, factors: Factors, covariances: Sequence[Array], indices: Array
) -> Array:
    """√(Σ_n φ_nᵀ C_n[i_n] φ_n) at (m, N) ``indices``, where φ_n is the value's slope in row i_n.

    >>> one, variances = jnp.ones((1, 1)), [jnp.full((1, 1, 1), v) for v in (9.0, 16.0)]
    >>> standard_errors(one, [one, one], variances, jnp.array([[0, 0]])).tolist()
    [5.0]
    """
    size = jnp.max(jnp.abs(core)) + jnp.finfo(core.dtype).tiny  # its square may not be finite

    def one(index: Array) -> Array:
        rows, variance = rows_at(factors, index), jnp.zeros((), size.dtype)
        for mode, covariance in enumerate(rows_at(covariances, index)):
            slope = design_rows(core / size, rows, mode)[0]
            variance += jnp.sum(slope * matmul(covariance[0], slope.conj())).real
        return size * jnp.sqrt(jnp.maximum(variance, 0))

    if not len(indices):
        return jnp.zeros(0, size.dtype)
    return jax.lax.map(one, indices, batch_size=entry_chunk(core.shape))


def noise_at(deviation: Array, scales: Sequence[Array], indices: Array) -> Array:
    """The noise's ``deviation`` times the slices' ``scales``, at (m, N) ``indices``."""
    rows = jax.vmap(lambda index: jnp.concatenate(rows_at(scales, index)))(indices)
    return deviation * jnp.prod(rows, axis=1)


def slice_uncertainty(
    model: Tucker, covariances: Sequence[np.ndarray], scales: Sequence[np.ndarray], noise: float
) -> list[np.ndarray]:
    """For each mode, the variance (I_n,) that each row's posterior gives its slice's values, over
    the data's: the model's own and that of the ``noise``. Each slice counts in its scale.

    It runs on the host, and builds nothing dense.
    """
    exact, size = np.promote_types(model.core.dtype, float), abs(model.core).max() or 1
    core: Any = model.core.astype(exact) / size
    order = len(scales)
    factors: Any = [
        a.astype(exact) / s[:, None] for a, s in zip(model.factors, scales, strict=True)
    ]
    moments = [a.T @ a.conj() / len(a) for a in factors]

    def gram(mode: int) -> np.ndarray:
        """The mean of φ φᴴ over a slice, for the gradient φ in its row."""
        others = other_modes(order, mode)
        if core.ndim == 1:
            return math.prod((moments[n] for n in others), start=np.outer(core, core.conj()))
        part = core
        for n in others:
            part = np.moveaxis(np.tensordot(part, moments[n], (n, 0)), -1, n)
        return np.tensordot(part, core.conj(), (others, others))

    grams, means = [*map(gram, range(order))], [a.mean(axis=0, keepdims=True) for a in factors]
    mean = values_at(Tucker(core, means), np.zeros((1, order), int))[0]
    variance = np.sum(grams[0] * moments[0]).real - abs(mean) ** 2 + (noise / size) ** 2
    return [
        np.tensordot(own, gram, 2).real / s**2 / max(variance, 1e-30)
        for own, gram, s in zip(covariances, grams, scales, strict=True)
    ]
