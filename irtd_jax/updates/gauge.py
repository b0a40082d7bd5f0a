"""Fixing the freedom in a Tucker model: orthonormal factors and an all-orthogonal core.

Neither changes the tensor. By Hadamard's inequality the rotation cannot raise the log-sum, and it
sorts the slices, so that the weakest can be cut off the end.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.observations.base import take
from irtd_jax.tucker import Factors, Tucker, expand, gram, kept_definite, matmul
from irtd_jax.updates.pruning import live_slices


def normalise(core: Array, factors: Factors, rank: Array, seen: Sequence[Array]) -> Tucker:
    """The same tensor, with factors orthonormal over the ``seen`` rows and slices in falling order.

    Slices past ``rank`` are zero, and stay so.

    >>> one = jnp.ones(2)
    >>> core, _ = normalise(jnp.ones((2, 2)), [jnp.eye(2)] * 2, jnp.array([2, 2]), [one, one])
    >>> abs(core).round(3).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """
    core, bases = normalising(core, factors, rank, seen)
    return Tucker(core, tuple(map(matmul, factors, bases)))


def normalising(core: Array, factors: Factors, rank: Array, seen: Sequence[Array]) -> Tucker:
    """`normalise`'s core, and the matrices (R, R) that it multiplies the factors by."""
    # The modes' small matrices share one batch, which keeps the compiled program short.
    size = max(core.shape)
    identity = np.eye(size, dtype=core.dtype)[None]

    def stacked(matrices: Sequence[Array]) -> Array:
        return jnp.stack([jnp.pad(matrix, (0, size - len(matrix))) for matrix in matrices])

    def unstacked(batch: Array) -> list[Array]:
        return [batch[mode, :length, :length] for mode, length in enumerate(core.shape)]

    # QR by Cholesky. Unlike Householder's, it has a derivative at a zero column.
    overlaps = stacked(
        [matmul(a.T, a * rows[:, None]) for a, rows in zip(factors, seen, strict=True)]
    )
    vanished = overlaps < jnp.finfo(core.dtype).tiny ** 0.5
    overlaps = jnp.where(vanished & (identity > 0), 1, overlaps)
    overlaps = kept_definite(overlaps, max(map(len, factors)))
    lower = jax.lax.linalg.cholesky(overlaps, symmetrize_input=False)
    core = expand(core, unstacked(lower.mT))

    # Negative eigenvalues keep the unused slices last and apart from the live ones.
    unused = jnp.arange(size, dtype=rank.dtype)[None, None, :] >= rank[:, None, None]
    grams = stacked([gram(core, mode) for mode in range(core.ndim)]) / (jnp.sum(core**2) + 1e-15)
    places = jnp.arange(size, dtype=core.dtype)[None, None, :]
    rotations = _eigenvectors(identity * jnp.where(unused, 1 + places, 0) - grams)
    bases = jax.lax.linalg.triangular_solve(
        lower, rotations, left_side=True, lower=True, transpose_a=True
    )
    return Tucker(expand(core, unstacked(rotations.mT)), unstacked(bases))


def peaks_at_one(core: Array, factors: Factors) -> tuple[Tucker, list[Array]]:
    """The same tensor with each column divided by its largest size; and those sizes.

    Columns that are orthonormal in mixed units are of very unlike sizes in each slice's own.
    """
    sizes = [jnp.max(jnp.abs(factor), axis=0) for factor in factors]
    factors = [a / jnp.where(s > 0, s, 1)[None] for a, s in zip(factors, sizes, strict=True)]
    return Tucker(expand(core, [jnp.diag(size) for size in sizes]), factors), sizes


def graded_qr(core: Array, factors: Factors, rank: Array, seen: Sequence[Array]) -> Tucker:
    """The same tensor with orthonormal factors, from factors whose rows differ hugely in size.

    Householder's QR, with the largest rows first, keeps each row's own digits where Cholesky's
    would keep those of the largest. Derivatives hold the triangle fixed: `normalise` afterwards.

    >>> rows = jnp.array([[1.0, 2.0], [1e9, 1e9], [3.0, 1.0]])
    >>> seen = [jnp.ones(3), jnp.ones(2)]
    >>> model = graded_qr(jnp.eye(2), [rows, jnp.eye(2)], jnp.array([2, 2]), seen)
    >>> bool(jnp.allclose(expand(*model), rows, rtol=1e-5))
    True
    """
    bases, triangles = [], []
    for factor, live, rows in zip(factors, live_slices(rank, core.shape), seen, strict=True):
        fixed = jax.lax.stop_gradient(factor * rows[:, None])
        order = jnp.argsort(-jnp.max(jnp.abs(fixed), axis=1))
        basis, triangle = jnp.linalg.qr(take(fixed, order))
        live &= jnp.diag(triangle) != 0
        basis = jnp.zeros_like(basis).at[order].set(jnp.where(live[None], basis, 0))
        triangle = jnp.where(live[:, None], triangle, np.eye(len(live), dtype=core.dtype))
        # What is left of the factor: its unseen rows, and its tangent.
        bases.append(basis + jax.lax.linalg.triangular_solve(triangle, factor - fixed))
        triangles.append(triangle)
    return Tucker(expand(core, triangles), tuple(bases))


@jax.custom_jvp
def _eigenvectors(matrices: Array) -> Array:
    return jax.lax.linalg.eigh(matrices, symmetrize_input=False)[0]


@_eigenvectors.defjvp
def _eigenvectors_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule divides by zero at a repeated eigenvalue, where any basis will do.
    vectors, values = jax.lax.linalg.eigh(primals[0], symmetrize_input=False)
    gaps = values[..., None, :] - values[..., :, None]
    apart = jnp.abs(gaps) > 100 * jnp.finfo(gaps.dtype).eps * jnp.abs(values[..., None, :]) + 1e-20
    mixing = matmul(vectors.mT, matmul(tangents[0], vectors))
    return vectors, matmul(vectors, jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0) * mixing)


def squared_distance(old: Tucker, new: Tucker, energies: Sequence[Array], seen: Factors) -> Array:
    """‖old − new‖² to first order, for two normalised models; ``energies`` are the old slices'.

    Expanding the square would cancel below 1e-3 in float32, so each part is a difference itself.
    """
    triples = list(zip(old.factors, new.factors, seen, strict=True))
    overlaps = [matmul(after.T, before * rows[:, None]) for before, after, rows in triples]
    total = jnp.sum((new.core - expand(old.core, overlaps)) ** 2)
    for (before, after, rows), overlap, energy in zip(triples, overlaps, energies, strict=True):
        total += jnp.sum((before - matmul(after, overlap)) ** 2 * rows[:, None] * energy[None])
    return total


def aligned(model: Tucker, reference: Factors, live: Sequence[Array]) -> Tucker:
    """The same tensor, in the one basis whose projection on ``reference`` is the identity."""
    changes = []
    for factor, target, used in zip(model.factors, reference, live, strict=True):
        empty = ~used | (jnp.sum(target**2, axis=0) < 0.5)
        padding = jnp.diag(empty.astype(factor.dtype))
        changes.append(
            jnp.linalg.solve(matmul(target.T, target) + padding, matmul(target.T, factor) + padding)
        )
    pairs = zip(model.factors, changes, strict=True)
    factors = tuple(matmul(factor, jnp.linalg.inv(change)) for factor, change in pairs)
    return Tucker(expand(model.core, changes), factors)
