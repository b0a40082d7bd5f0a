"""PARAFAC2 as a source for CP's sweep (Kiers, ten Berge and Bro, J. Chemometrics 13, 1999).

Slice k is X_k ≈ P_k M_k, where P_k has orthonormal columns and M_k = B diag(c_k) Aᵀ. At fixed P_k,

> ‖X_k − P_k M_k‖² = ‖X_k − P_k P_kᵀ X_k‖² + ‖P_kᵀ X_k − M_k‖²,

so the stack (K, R, J) of the P_kᵀ X_k has the CP model with the factors C, B and A.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import Part
from irtd_jax.engine.source import Source
from irtd_jax.execution import linalg
from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.least_squares import LeastSquares
from irtd_jax.likelihoods.working import Working
from irtd_jax.observations.base import Sampling
from irtd_jax.observations.compressed import Complete
from irtd_jax.tucker import Tucker, expand, inner, kept_definite, matmul

SCORES, MIXING, LOADINGS = range(3)  # the factors' numbers


class Matrices(Source):
    """Matrices that share their columns. Its ``data`` has only the stack's shape and sampling."""

    values: Array  # (K, L, J), zero where missing
    mask: Array | None  # (K, L, J), or None if only whole rows are missing

    @classmethod
    def of(cls, values: Array, mask: Array, rank: int, holes: bool, fitted: bool = False) -> Self:
        """From ``values`` of unit RMS. A column with no value is left out, unless the loadings are
        already ``fitted``."""
        one, columns = jnp.ones((), values.dtype), jnp.maximum(jnp.max(mask, axis=(0, 1)), fitted)
        seen = jnp.max(mask, axis=(1, 2)), jnp.ones(rank, values.dtype), columns
        sampling = Sampling(jnp.sum(mask), one, jnp.stack([*map(jnp.sum, seen)]), seen)
        blank = jnp.zeros([*map(len, seen)], values.dtype)
        data = Complete(blank, blank == 0, one, sampling, None, False, (), 0 * one)
        return cls(
            data, LeastSquares(), (SCORES, MIXING, LOADINGS), values, mask if holes else None
        )

    def linearised(self, part: Part) -> tuple[Working, Likelihood]:
        data = self.projected(Tucker(part.core, part.factors), self.deviation(part.error))[0]
        return part.likelihood.linearised(data, part)

    def deviation(self, error: Array) -> Array:
        """The noise's, from the RMS ``error`` of a model whose rows have each fitted R values."""
        if self.mask is None:
            return error
        total, rank = self.data.sampling.total, self.data.shape[MIXING]
        spare = jnp.sum(jnp.maximum(jnp.sum(self.mask, axis=2) - rank, 0))
        return error * jnp.sqrt(total / jnp.maximum(spare, total / 10))

    def projected(self, model: Tucker, deviation: Array) -> tuple[Complete, Array]:
        """The stack of the P_kᵀ X_k, and the P_k, for a ``model`` and the noise about it."""
        weights, (scores, mixing, loadings) = model
        # Each product below has the square of the model's condition number. On the model's
        # principal axes it is graded, so that rounding in the strong ones spares the weak.
        axes = linalg.svd(matmul(mixing * weights[None], loadings.T))[0]
        graded = Tucker(weights, [scores, matmul(axes.T, mixing), loadings])
        values = self.values if self.mask is None else self._filled(graded, deviation)
        bases = matmul(procrustes(values, graded), axes.T)
        stack = matmul(bases.mT, values)
        outside = values - matmul(bases, stack)  # a difference of norms would cancel in float32
        return dataclasses.replace(self.data, values=stack, floor=inner(outside, outside)), bases  # type: ignore[call-arg, return-value]

    def _filled(self, model: Tucker, deviation: Array) -> Array:
        """The values, with each hole at its mean given the rest of its row.

        The rows of P_k have the second moment I / L_k. As their prior, that keeps a row which
        says little from running away, as it would under least squares.
        """
        mask, sampling, rank = jnp.asarray(self.mask), self.data.sampling, len(model.core)
        ridges = deviation**2 * jnp.sum(jnp.max(mask, axis=2), axis=1, keepdims=True) + 1e-18
        slices = expand(*model).mT * sampling.seen[LOADINGS][None, :, None]  # M_kᵀ
        pairs = (slices[..., None] * slices[..., None, :]).reshape(*slices.shape[:2], -1)
        grams = kept_definite(matmul(mask, pairs).reshape(*mask.shape[:2], rank, rank))
        grams += ridges[..., None, None] * np.eye(rank, dtype=mask.dtype)[None, None]
        means = linalg.solve(grams, matmul(self.values, slices)[..., None])[..., 0]
        return self.values + (1 - mask) * matmul(means, slices.mT)


def procrustes(values: Array, model: Tucker) -> Array:
    """For each slice, the P_k (L, R) that brings the ``model`` nearest to it: U Vᵀ, from the SVD
    of X_k M_kᵀ.

    >>> model = Tucker(jnp.ones(1), [jnp.ones((1, 1))] * 3)
    >>> (5 * procrustes(jnp.array([[[3.0], [-4.0]]]), model)).round().tolist()
    [[[3.0], [-4.0]]]
    """
    weights, (scores, mixing, loadings) = model
    # A score of zero would leave its direction to chance, and so could never rise again.
    scores = jnp.maximum(scores, float(jnp.finfo(scores.dtype).eps) ** (2 / 3)) * weights[None]
    left, _, right = linalg.svd(
        matmul(matmul(values, loadings), scores[..., None] * mixing.T[None])
    )
    return matmul(left, right)
