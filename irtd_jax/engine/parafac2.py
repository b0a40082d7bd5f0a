"""PARAFAC2 as a source for CP's sweep (Kiers, ten Berge and Bro, J. Chemometrics 13, 1999).

Slice k is X_k ≈ P_k B diag(c_k) Aᵀ, where P_k has orthonormal columns. At fixed P_k,

> ‖X_k − P_k B diag(c_k) Aᵀ‖² = ‖X_k − P_k P_kᵀ X_k‖² + ‖P_kᵀ X_k − B diag(c_k) Aᵀ‖²,

so the stack (K, R, J) of the P_kᵀ X_k has the CP model with the factors C, B and A.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from irtd_jax.engine.model import Part
from irtd_jax.engine.source import Source
from irtd_jax.execution import linalg
from irtd_jax.likelihoods.least_squares import LeastSquares
from irtd_jax.likelihoods.working import Working
from irtd_jax.observations.base import Sampling
from irtd_jax.observations.compressed import Complete
from irtd_jax.tucker import Tucker, expand, inner, matmul

SCORES, MIXING, LOADINGS = range(3)  # the factors' numbers


@dataclasses.dataclass(frozen=True)
class Aligned(LeastSquares):
    """Least squares that remembers each P_k, with which the holes are filled."""

    bases: Any = None  # (K, L, R)


class Matrices(Source):
    """Matrices that share their columns. Its ``data`` has only the stack's shape and sampling."""

    values: Array  # (K, L, J), with a first guess at the holes, and zero in rows that a slice lacks
    holes: Array | None  # (K, L, J): true where a row that was observed in part lacks a value

    @classmethod
    def of(
        cls, values: Array, mask: Array, rank: int, holes: bool, every_column: bool = False
    ) -> Self:
        """From ``values`` of unit RMS and their ``mask``. A column with no value is left out,
        unless ``every_column`` has its loadings already."""
        one, rows = jnp.ones((), values.dtype), jnp.max(mask, axis=2, keepdims=True)
        columns = jnp.maximum(jnp.max(mask, axis=(0, 1)), every_column)
        seen = jnp.max(rows, axis=(1, 2)), jnp.ones(rank, values.dtype), columns
        sampling = Sampling(jnp.sum(mask), one, jnp.stack([*map(jnp.sum, seen)]), seen)
        blank = jnp.zeros([*map(len, seen)], values.dtype)
        data = Complete(blank, blank == 0, one, sampling, None, False, (), 0 * one)
        lacking = rows * columns[None, None] > mask if holes else None
        return cls(data, Aligned(), (SCORES, MIXING, LOADINGS), values, lacking)

    def filled(self, guesses: Array) -> Self:
        """The slices with other values in their holes."""
        if self.holes is None:
            return self
        return self.replace(values=jnp.where(self.holes, guesses, self.values))

    def projected(self, model: Tucker, bases: Array) -> tuple[Complete, Array]:
        """The stack of the P_kᵀ X_k, and the P_k. Holes take the ``model``'s values under the
        last ``bases``, unless those are still zero."""
        values = self.values
        if self.holes is not None:
            guesses = matmul(bases, expand(*model))
            values = jnp.where(self.holes & jnp.any(bases != 0), guesses, values)
        bases = procrustes(values, model)
        stack = matmul(bases.mT, values)
        outside = values - matmul(bases, stack)  # a difference of norms would cancel in float32
        return dataclasses.replace(self.data, values=stack, floor=inner(outside, outside)), bases  # type: ignore[call-arg, return-value]

    def linearised(self, part: Part) -> tuple[Working, Aligned]:
        law: Any = part.likelihood
        data, bases = self.projected(Tucker(part.core, part.factors), law.bases)
        return law.linearised(data, part)[0], Aligned(bases)


def procrustes(values: Array, model: Tucker) -> Array:
    """For each slice, the P_k (L, R) that brings the ``model`` nearest to it: U Vᵀ, from the SVD
    of X_k A diag(c_k) Bᵀ.

    >>> model = Tucker(jnp.ones(1), [jnp.ones((1, 1))] * 3)
    >>> print(procrustes(jnp.array([[[3.0], [-4.0]]]), model).ravel())
    [ 0.6 -0.8]
    """
    weights, (scores, mixing, loadings) = model
    # A score of zero would leave its direction to chance, and so could never rise again.
    least = float(jnp.finfo(scores.dtype).eps) ** (2 / 3)
    # The product has the square of the model's condition number. On the model's principal axes
    # its columns are graded, so that rounding in the strong ones spares the weak.
    mixing = mixing * weights[None]
    axes = linalg.svd(matmul(mixing, loadings.T))[0]
    turned = jnp.maximum(scores, least)[:, :, None] * matmul(mixing.T, axes)[None]
    left, _, right = linalg.svd(matmul(matmul(values, loadings), turned))
    return matmul(left, matmul(right, axes.T))
