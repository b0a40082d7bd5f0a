"""Tucker algebra: unfoldings, mode products and the HOSVD (the paper's section II)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax import back_end

# Float32 products default to TF32 on GPUs and bfloat16 on TPUs, which would change the answers.
PRECISION = jax.lax.Precision.HIGHEST

Factors = Sequence[Array]


class Tucker(NamedTuple):
    """The tensor ``core ×_1 factors[0] ... ×_N factors[N-1]``, which TensorLy accepts as it is.

    ``core`` has shape (R_1, ..., R_N) and ``factors[n]`` has shape (I_n, R_n).

    >>> core, factors = Tucker(jnp.ones((1, 1)), [jnp.ones((3, 1)), jnp.ones((2, 1))])
    >>> expand(core, factors).shape
    (3, 2)
    """

    core: Array
    factors: Factors

    def resized(self, rank: Sequence[int]) -> "Tucker":
        """The model with slices cut off, or zeros added, up to ``rank``, on host or device."""

        def fitted(array: Array, shape: Sequence[int]) -> Array:
            array = array[tuple(map(slice, shape))]
            room = [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)]
            return array.__array_namespace__().pad(array, room)

        factors = [fitted(a, (len(a), size)) for a, size in zip(self.factors, rank, strict=True)]
        return Tucker(fitted(self.core, rank), factors)


def matmul(left: Array, right: Array) -> Array:
    """``left @ right`` at full precision on every device."""
    return jnp.matmul(left, right, precision=PRECISION)


def inner(left: Array, right: Array) -> Array:
    """Re Σ conj(left) · right, for two tensors of one shape."""
    return jnp.sum((left.conj() * right).real)


def squared(array: Array) -> Array:
    """|x|² of each entry, real or complex, with a slope at zero too.

    >>> squared(jnp.array([3 + 4j])).tolist()
    [25.0]
    """
    return array.real**2 + array.imag**2 if array.dtype.kind == "c" else array**2


def hermitian(matrices: Array) -> Array:
    """The conjugate transpose Aᴴ, which for real matrices is Aᵀ."""
    return matrices.conj().mT


def other_modes(order: int, mode: int) -> tuple[int, ...]:
    """Every mode but ``mode``."""
    return tuple(k for k in range(order) if k != mode)


def along(vector: Array, mode: int, order: int) -> Array:
    """``vector`` shaped to broadcast along ``mode`` of a tensor with ``order`` modes."""
    return jnp.expand_dims(vector, other_modes(order, mode))


def unfold(tensor: Array, mode: int) -> Array:
    """The matrix (I_mode, rest) whose columns are the mode's fibres, the last index fastest.

    The paper lets the first index run fastest. That permutes the columns and changes no result.

    >>> unfold(jnp.zeros((2, 3, 4)), 1).shape
    (3, 8)
    """
    return jnp.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def fold(matrix: Array, mode: int, shape: Sequence[int]) -> Array:
    """The inverse of `unfold`.

    >>> fold(jnp.zeros((3, 8)), 1, (2, 3, 4)).shape
    (2, 3, 4)
    """
    rest = [shape[k] for k in other_modes(len(shape), mode)]
    return jnp.moveaxis(matrix.reshape(shape[mode], *rest), 0, mode)


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """``tensor ×_mode matrix``: each fibre along the mode times ``matrix`` (J, I_mode).

    >>> mode_product(jnp.ones((2, 3, 4)), jnp.ones((5, 3)), 1).shape
    (2, 5, 4)
    """
    chex.assert_shape(matrix, (None, tensor.shape[mode]))
    if mode == tensor.ndim - 1:
        return jnp.tensordot(tensor, matrix, (mode, 1), precision=PRECISION)
    return jnp.moveaxis(jnp.tensordot(matrix, tensor, (1, mode), precision=PRECISION), 0, mode)


def expand(core: Array, factors: Factors, skip: int | None = None) -> Array:
    """``core ×_n factors[n]`` over every mode but ``skip``: from (R_1..R_N) to (I_1..I_N).

    >>> expand(jnp.ones((2, 2)), [jnp.ones((3, 2)), jnp.ones((1, 2))]).tolist()
    [[4.0], [4.0], [4.0]]
    """
    for mode in reversed(_cheapest_first(factors, skip)):
        core = mode_product(core, factors[mode], mode)
    return core


def expanded(model: Tucker) -> np.ndarray:
    """A model's dense tensor, on the host, where a new rank costs no compile."""
    tensor = np.asarray(model.core)
    for factor in model.factors:
        tensor = np.tensordot(tensor, np.asarray(factor), (0, 1))
    return tensor.astype(np.promote_types(tensor.dtype, float))


def project(tensor: Array, factors: Factors, skip: int | None = None) -> Array:
    """``tensor ×_n factors[n]ᴴ`` over every mode but ``skip``: the adjoint of `expand`.

    >>> project(jnp.ones((3, 2)), [jnp.ones((3, 1)), jnp.ones((2, 1))]).tolist()
    [[6.0]]
    """
    for mode in _cheapest_first(factors, skip):
        tensor = mode_product(tensor, hermitian(factors[mode]), mode)
    return tensor


def _cheapest_first(factors: Factors, skip: int | None) -> list[int]:
    # The largest tensor should meet an outer mode, which needs no transposed copy of it.
    last = len(factors) - 1

    def size_left(mode: int) -> float:
        length, rank = factors[mode].shape
        return rank / length * (1 if mode == last else 1.5 if mode == 0 else 4)

    return sorted((mode for mode in range(last + 1) if mode != skip), key=size_left)


def gram(tensor: Array, mode: int) -> Array:
    """``unfold(tensor, mode)`` times its conjugate transpose, of shape (I_mode, I_mode)."""
    rest = other_modes(tensor.ndim, mode)
    return jnp.tensordot(tensor, tensor.conj(), (rest, rest), precision=PRECISION)


def kept_definite(grams: Array, terms: int = 0) -> Array:
    """Gram matrices (..., R, R) with their off-diagonal shrunk by a rounding error's worth.

    Without it, rounding can make a nearly singular one indefinite, and its Cholesky factor NaN.
    Sums of many ``terms`` are rounded more.
    """
    size = grams.shape[-1]
    shrink = 1 - 2 * (size + terms**0.5) * np.finfo(grams.dtype).eps * (1 - np.eye(size))
    return grams * np.expand_dims(shrink.astype(grams.dtype), tuple(range(grams.ndim - 2)))


def hosvd(tensor: Array, rank: Sequence[int] | None = None) -> Tucker:
    """The higher-order SVD: each unfolding's leading left singular vectors, and the projection.

    ``rank`` defaults to `full_rank`, at which the decomposition is exact.

    >>> hosvd(jnp.ones((2, 3, 4)), (1, 1, 1)).core.shape
    (1, 1, 1)
    """
    factors = []
    for mode, kept in enumerate(rank or full_rank(tensor.shape)):
        matrix = unfold(tensor, mode)
        if kept <= matrix.shape[1] < matrix.shape[0]:
            vectors = jnp.linalg.svd(matrix, full_matrices=False)[0]
        else:
            vectors = jnp.linalg.eigh(gram(tensor, mode))[1][:, ::-1]
        factors.append(vectors[:, :kept])
    return Tucker(project(tensor, factors), tuple(factors))


def full_rank(shape: Sequence[int]) -> tuple[int, ...]:
    """The largest multilinear rank that a tensor of this shape can have.

    >>> full_rank((500, 20, 6))
    (120, 20, 6)
    """
    size = math.prod(shape)
    return tuple(min(length, size // length) for length in shape)


def row_kronecker(rows: Factors, skip: int) -> Array:
    """Rows of ⊗_{n≠skip} A_n at m listed entries, from their factor rows (m, R_n)."""
    others = [row for mode, row in enumerate(rows) if mode != skip]
    product, *rest = others or [jnp.ones_like(rows[skip][:, :1])]
    for row in rest:
        product = (product[:, :, None] * row[:, None, :]).reshape(len(row), -1)
    return product


def design_rows(core: Array, rows: Factors, mode: int) -> Array:
    """Rows of the paper's Φ at m listed entries, (m, R_mode)."""
    return matmul(row_kronecker(rows, mode), unfold(core, mode).T)


def entries_at(core: Array, rows: Factors) -> Array:
    """The model's values (m,) at m listed entries."""
    widest = int(np.argmax(core.shape))
    return jnp.sum(design_rows(core, rows, widest) * rows[widest], axis=1)


def sum_of_outer_products(weights: Array, rows: Factors) -> Array:
    """Σ_m weights[m] · rows[0][m] ∘ ... ∘ rows[N-1][m]: the adjoint of `entries_at`."""
    rank = [row.shape[1] for row in rows]
    widest = int(np.argmax(rank))
    total = matmul((weights[:, None] * rows[widest]).T, row_kronecker(rows, widest))
    return fold(total, widest, rank)


def entry_chunk(rank: Sequence[int]) -> int:
    """How many listed entries to handle at once, so that the work stays in the cache."""
    width = max(math.prod(rank) // min(rank), max(rank) ** 2)
    most = back_end.sizes()
    return min(most.chunk, max(64, 2 ** int(math.log2(max(1, most.work // width)))))


def values_at(model: Tucker, indices: np.ndarray) -> np.ndarray:
    """A model's values (m,) at (m, N) indices, on the host, where a new rank costs no compile."""

    def at(indices: np.ndarray) -> np.ndarray:
        first, *rest = (np.asarray(a)[i] for a, i in zip(model.factors, indices.T, strict=True))
        part = np.tensordot(first, np.asarray(model.core), 1)
        for rows in rest:
            part = np.einsum("mr...,mr->m...", part, rows)
        return part

    chunk = entry_chunk(model.core.shape)
    return np.concatenate([at(indices[k : k + chunk]) for k in range(0, len(indices), chunk)])
