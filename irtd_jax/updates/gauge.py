"""Fixing the freedom in a Tucker model: orthonormal factors and an all-orthogonal core.

Neither changes the tensor. By Hadamard's inequality the rotation cannot raise the log-sum, and it
sorts the slices, so that the weakest can be cut off the end.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution import linalg
from irtd_jax.observations.base import take
from irtd_jax.tucker import (
    Factors,
    Tucker,
    along,
    expand,
    gram,
    hermitian,
    kept_definite,
    matmul,
    mode_product,
    squared,
)
from irtd_jax.updates.pruning import live_slices


def normalise(
    core: Array, factors: Factors, rank: Array, seen: Sequence[Array], whole: Sequence[int] = ()
) -> Tucker:
    """The same tensor, with factors orthonormal over the ``seen`` rows and slices in falling order.

    Slices past ``rank`` are zero, and stay so. The modes that stay ``whole`` have diagonal
    factors, and get the identity.

    >>> one = jnp.ones(2)
    >>> core, _ = normalise(jnp.ones((2, 2)), [jnp.eye(2)] * 2, jnp.array([2, 2]), [one, one])
    >>> abs(core).round(3).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """
    core, bases = normalising(core, factors, rank, seen, whole)
    return Tucker(core, tuple(map(matmul, factors, bases)))


def normalising(
    core: Array,
    factors: Factors,
    rank: Array,
    seen: Sequence[Array],
    whole: Sequence[int] = (),
    fixed: Sequence[int] = (),
) -> Tucker:
    """`normalise`'s core, and the matrices (R, R) that it multiplies the factors by.

    The ``fixed`` modes keep their factors.
    """
    diagonals = {mode: jnp.diag(factors[mode]) for mode in whole}
    for mode, diagonal in diagonals.items():
        core = core * along(diagonal, mode, core.ndim)
    bases = {mode: jnp.diag(1 / diagonal) for mode, diagonal in diagonals.items()}
    bases |= {mode: jnp.eye(core.shape[mode], dtype=core.dtype) for mode in fixed}
    if not (modes := [mode for mode in range(core.ndim) if mode not in bases]):
        return Tucker(core, [bases[mode] for mode in range(core.ndim)])

    size, real = max(core.shape[mode] for mode in modes), core.real.dtype
    identity = np.eye(size, dtype=real)[None]

    stacked = functools.partial(_batch, size=size)
    unstacked = functools.partial(_unbatched, modes=modes, shape=core.shape)

    def transformed(core: Array, batch: Array) -> Array:
        for mode, matrix in unstacked(hermitian(batch)).items():
            core = mode_product(core, matrix, mode)
        return core

    # QR by Cholesky. Unlike Householder's, it has a derivative at a zero column.
    overlaps = stacked(
        [matmul(hermitian(factors[n]), factors[n] * seen[n][:, None]) for n in modes]
    )
    vanished = overlaps.real < jnp.finfo(real).tiny ** 0.5
    overlaps = jnp.where(vanished & (identity > 0), 1, overlaps)
    overlaps = kept_definite(overlaps, max(map(len, factors)))
    lower, inverse = linalg.cholesky(overlaps)
    core = transformed(core, lower)

    # Negative eigenvalues keep the unused slices last and apart from the live ones.
    ranks = take(rank, np.array(modes)) if bases else rank
    unused = jnp.arange(size, dtype=rank.dtype)[None, None, :] >= ranks[:, None, None]
    grams = stacked([gram(core, mode) for mode in modes]) / (jnp.sum(squared(core)) + 1e-15)
    places = jnp.arange(size, dtype=real)[None, None, :]
    rotations = eigh(identity * jnp.where(unused, 1 + places, 0) - grams)[1]
    bases |= unstacked(matmul(hermitian(inverse), rotations))
    return Tucker(transformed(core, rotations), [bases[mode] for mode in range(core.ndim)])


def peaks_at_one(core: Array, factors: Factors) -> tuple[Tucker, list[Array]]:
    """The same tensor with each column divided by its largest size; and those sizes.

    Columns that are orthonormal in mixed units are of very unlike sizes in each slice's own.
    """
    sizes = [jnp.max(jnp.abs(factor), axis=0) for factor in factors]
    factors = [a / jnp.where(s > 0, s, 1)[None] for a, s in zip(factors, sizes, strict=True)]
    if core.ndim == 1:
        return Tucker(math.prod(sizes, start=core), factors), sizes
    return Tucker(expand(core, [jnp.diag(size) for size in sizes]), factors), sizes


def graded_qr(
    core: Array,
    factors: Factors,
    rank: Array,
    seen: Sequence[Array],
    whole: Sequence[int] = (),
    fixed: Sequence[int] = (),
) -> Tucker:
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
    for mode, (factor, live) in enumerate(zip(factors, live_slices(rank, core.shape), strict=True)):
        if mode in (*whole, *fixed):
            identity = jnp.eye(len(live), dtype=factor.dtype)
            bases.append(identity if mode in whole else factor)
            triangles.append(factor if mode in whole else identity)
            continue
        frozen = jax.lax.stop_gradient(factor * seen[mode][:, None])
        order = jnp.argsort(-jnp.max(jnp.abs(frozen), axis=1))
        basis, triangle = linalg.qr(take(frozen, order))
        live &= jnp.diag(triangle) != 0
        basis = jnp.zeros_like(basis).at[order].set(jnp.where(live[None], basis, 0))
        triangle = jnp.where(live[:, None], triangle, np.eye(len(live), dtype=core.dtype))
        # What is left of the factor: its unseen rows, and its tangent.
        inverse = linalg.divided_by_triangle(triangle, jnp.eye(len(live), dtype=core.dtype))
        bases.append(basis + matmul(factor - frozen, inverse))
        triangles.append(triangle)
    return Tucker(expand(core, triangles), tuple(bases))


@jax.custom_jvp
def eigh(matrices: Array) -> tuple[Array, Array]:
    """`linalg.eigh`, with a derivative that is finite at a repeated eigenvalue."""
    return tuple(linalg.eigh(matrices))


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    # JAX's own rule divides by zero at a repeated eigenvalue, where any basis will do.
    values, vectors = eigh(*primals)
    gaps = values[..., None, :] - values[..., :, None]
    apart = jnp.abs(gaps) > 100 * jnp.finfo(gaps.dtype).eps * jnp.abs(values[..., None, :]) + 1e-20
    mixing = matmul(hermitian(vectors), matmul(tangents[0], vectors))
    turn = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0).astype(mixing.dtype) * mixing
    return (values, vectors), (jnp.diagonal(mixing, 0, -2, -1).real, matmul(vectors, turn))


def squared_distance(old: Tucker, new: Tucker, energies: Sequence[Array], seen: Factors) -> Array:
    """‖old − new‖² to first order, for two normalised models; ``energies`` are the old slices'.

    Expanding the square would cancel below 1e-3 in float32, so each part is a difference itself.
    """
    triples = list(zip(old.factors, new.factors, seen, strict=True))
    overlaps = [matmul(hermitian(after), before * rows[:, None]) for before, after, rows in triples]
    total = jnp.sum(squared(new.core - expand(old.core, overlaps)))
    for (before, after, rows), overlap, energy in zip(triples, overlaps, energies, strict=True):
        total += jnp.sum(squared(before - matmul(after, overlap)) * rows[:, None] * energy[None])
    return total


def coefficients(factor: Array, basis: Array, live: Array) -> Array:
    """The matrix C (R, R) for which ``basis`` C is nearest to ``factor``, over the live columns."""
    empty = ~live | (jnp.sum(squared(basis), axis=0) < 0.5)
    padding = jnp.diag(empty.astype(factor.dtype))
    own, crossed = (matmul(hermitian(basis), right) + padding for right in (basis, factor))
    return linalg.solve(kept_definite(own), crossed)


def aligning(
    model: Tucker, reference: Factors, live: Sequence[Array], fixed: Sequence[int] = ()
) -> Tucker:
    """The core, and the matrices (R, R) to multiply the factors by, in the one basis whose
    projection on ``reference`` is the identity. The ``fixed`` modes keep their own."""
    core, size = model.core, max(model.core.shape)
    modes = [mode for mode in range(core.ndim) if mode not in fixed]
    changes = {n: jnp.eye(core.shape[n], dtype=core.dtype) for n in fixed}
    inverses = dict(changes)
    if modes:
        own, crossed = (
            _batch([matmul(hermitian(reference[n]), right[n]) for n in modes], size)
            for right in (reference, model.factors)
        )
        used = jnp.stack([jnp.pad(live[n], (0, size - len(live[n]))) for n in modes])
        padding = np.eye(size, dtype=bool)[None] & ~(used[:, None] & (own.real >= 0.5))
        batch = matmul(linalg.inverse(kept_definite(own + padding)), crossed + padding)
        # They are nearly unitary, so the normal equations lose nothing.
        inverse = linalg.solve(matmul(hermitian(batch), batch), hermitian(batch))
        changes |= _unbatched(batch, modes, core.shape)
        inverses |= _unbatched(inverse, modes, core.shape)
    ordered = ([each[n] for n in range(core.ndim)] for each in (changes, inverses))
    return Tucker(expand(core, next(ordered)), tuple(next(ordered)))


def _batch(matrices: Sequence[Array], size: int) -> Array:
    """The modes' small matrices as one batch, which keeps the compiled program short."""
    return jnp.stack([jnp.pad(matrix, (0, size - len(matrix))) for matrix in matrices])


def _unbatched(batch: Array, modes: Sequence[int], shape: Sequence[int]) -> dict[int, Array]:
    return {n: batch[k, : shape[n], : shape[n]] for k, n in enumerate(modes)}


def upright(core: Array, factors: Factors) -> Tucker:
    """The core, and each factor's column phases (R,), that make each column's largest entry
    positive. That fixes the last freedom, so that nearby data gives nearby factors.

    It runs on the device or on the host, wherever its arrays are.

    >>> upright(jnp.ones((1, 1)), [-jnp.ones((2, 1)), jnp.ones((2, 1))]).core.tolist()
    [[-1.0]]
    """
    xp, phases = core.__array_namespace__(), []
    for mode, factor in enumerate(factors):
        largest = xp.take_along_axis(factor, xp.argmax(abs(factor), axis=0)[None], axis=0)[0]
        largest = xp.where(largest == 0, 1, largest)
        phases.append((largest / abs(largest)).conj())
        core = core * phases[-1].conj().reshape([-1 if n == mode else 1 for n in range(core.ndim)])
    return Tucker(core, phases)
