"""Tucker algebra: unfoldings, mode products and the HOSVD (the paper's section II).

A core of shape (R,) stands for the diagonal one with those entries, which makes the model CP.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, Integer, Shaped

from irtd_jax.aliases import Core, Tensor
from irtd_jax.execution import back_end, linalg

# Float32 products default to TF32 on GPUs and bfloat16 on TPUs, which would change the answers.
PRECISION = jax.lax.Precision.HIGHEST

Factors = Sequence[Inexact[Array, "_I _R"]]


class Tucker(NamedTuple):
    """The Tucker model X ×_1 A_1 ... ×_N A_N, as a pair that TensorLy accepts as it is.

    Attributes:
        core: X, of shape (R_1, ..., R_N).
        factors: A_n, of shape (I_n, R_n), for each mode.

    >>> core, factors = Tucker(jnp.ones((1, 1)), [jnp.ones((3, 1)), jnp.ones((2, 1))])
    >>> expand(core, factors).shape
    (3, 2)
    """

    core: Core
    factors: Factors

    def resized(self, rank: Sequence[int]) -> "Tucker":
        """The model cut to a lower rank, or padded with zeros to a higher one.

        Args:
            rank: The new core's shape (R_1, ..., R_N).

        >>> model = Tucker(np.ones((1, 1)), [np.ones((3, 1)), np.ones((2, 1))])
        >>> model.resized((1, 2)).core.tolist()
        [[1.0, 0.0]]
        """

        def fitted(array: Array, shape: Sequence[int]) -> Array:
            array = array[tuple(map(slice, shape))]
            room = [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)]
            return array.__array_namespace__().pad(array, room)

        sizes = np.broadcast_to(rank, len(self.factors))
        factors = [fitted(a, (len(a), size)) for a, size in zip(self.factors, sizes, strict=True)]
        return Tucker(fitted(self.core, rank), factors)


def matmul(left: Inexact[Array, "... K"], right: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """The matrix product ``left @ right``, at full precision on every device.

    Args:
        left: (..., I, K).
        right: (..., K, J).

    >>> matmul(jnp.eye(2), jnp.eye(2)).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    return jnp.matmul(left, right, precision=PRECISION)


def inner(left: Tensor, right: Tensor) -> Float[Array, ""]:
    """The real inner product Re Σ conj(``left``) · ``right`` of two tensors of one shape.

    >>> float(inner(jnp.eye(2), jnp.eye(2)))
    2.0
    """
    return jnp.sum((left.conj() * right).real)


def squared(array: Tensor) -> Float[Array, "*shape"]:
    """|x|² of each entry of a real or complex ``array`` of any shape, differentiable at zero too.

    >>> squared(jnp.array([3 + 4j])).tolist()
    [25.0]
    """
    return array.real**2 + array.imag**2 if array.dtype.kind == "c" else array**2


def hermitian(matrices: Inexact[Array, "*batch I J"]) -> Inexact[Array, "*batch J I"]:
    """The conjugate transpose Aᴴ of ``matrices`` (..., I, J), which for real ones is Aᵀ.

    >>> hermitian(jnp.ones((3, 1))).shape
    (1, 3)
    """
    return matrices.conj().mT


def other_modes(order: int, mode: int) -> tuple[int, ...]:
    """The modes of a tensor with ``order`` modes, without ``mode``.

    >>> other_modes(3, 1)
    (0, 2)
    """
    return tuple(k for k in range(order) if k != mode)


def along(vector: Shaped[Array, " I"], mode: int, order: int) -> Shaped[Array, "..."]:
    """``vector`` (I,) reshaped to broadcast along ``mode`` of a tensor with ``order`` modes.

    >>> along(jnp.ones(2), 1, 2).shape
    (1, 2)
    """
    return jnp.expand_dims(vector, other_modes(order, mode))


def unfold(tensor: Shaped[Array, "*shape"], mode: int) -> Shaped[Array, "I_n rest"]:
    """The mode-n unfolding X_(n): the matrix whose columns are the fibres along that mode.

    The last index runs fastest along the columns. The paper lets the first run fastest, which
    permutes the columns and changes no result.

    Args:
        tensor: X, of shape (I_1, ..., I_N).
        mode: n, counted from 0.

    >>> unfold(jnp.zeros((2, 3, 4)), 1).shape
    (3, 8)
    """
    return jnp.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def fold(
    matrix: Shaped[Array, "I_n rest"], mode: int, shape: Sequence[int]
) -> Shaped[Array, "*shape"]:
    """The tensor X whose unfolding X_(n) is given: the inverse of `unfold`.

    Args:
        matrix: X_(n), of shape (I_n, the product of the other lengths).
        mode: n, counted from 0.
        shape: The tensor's shape (I_1, ..., I_N).

    >>> fold(jnp.zeros((3, 8)), 1, (2, 3, 4)).shape
    (2, 3, 4)
    """
    rest = [shape[k] for k in other_modes(len(shape), mode)]
    return jnp.moveaxis(matrix.reshape(shape[mode], *rest), 0, mode)


def mode_product(
    tensor: Tensor, matrix: Inexact[Array, "J I_n"], mode: int
) -> Inexact[Array, "..."]:
    """The mode-n product Y = X ×_n A, defined by Y_(n) = A X_(n). Mode n gets the length J.

    Args:
        tensor: X, of shape (I_1, ..., I_N).
        matrix: A, of shape (J, I_n).
        mode: n, counted from 0.

    >>> mode_product(jnp.ones((2, 3, 4)), jnp.ones((5, 3)), 1).shape
    (2, 5, 4)
    """
    chex.assert_shape(matrix, (None, tensor.shape[mode]))
    if mode == tensor.ndim - 1:
        return jnp.tensordot(tensor, matrix, (mode, 1), precision=PRECISION)
    return jnp.moveaxis(jnp.tensordot(matrix, tensor, (1, mode), precision=PRECISION), 0, mode)


def expand(core: Core, factors: Factors, skip: int | None = None) -> Tensor:
    """The dense tensor X ×_1 A_1 ... ×_N A_N, of shape (I_1, ..., I_N).

    Args:
        core: X, of shape (R_1, ..., R_N).
        factors: A_n, of shape (I_n, R_n), for each mode.
        skip: A mode to leave unmultiplied, which keeps the length R_n.

    >>> expand(jnp.ones((2, 2)), [jnp.ones((3, 2)), jnp.ones((1, 2))]).tolist()
    [[4.0], [4.0], [4.0]]
    """
    if core.ndim < len(factors):
        return _expand_diagonal(core, factors, skip)
    for mode in reversed(_cheapest_first(factors, skip)):
        core = mode_product(core, factors[mode], mode)
    return core


def _expand_diagonal(weights: Array, factors: Factors, skip: int | None) -> Tensor:
    others = [factor for mode, factor in enumerate(factors) if mode != skip]
    shape = [len(factor) for factor in others]
    if skip is not None:
        return jnp.moveaxis(khatri_rao([weights[None], *others]).reshape(*shape, -1), -1, skip)
    # Two halves of like size keep both products small.
    half = min(range(1, len(shape)), key=lambda n: math.prod(shape[:n]) + math.prod(shape[n:]))
    left, right = khatri_rao([weights[None], *others[:half]]), khatri_rao(others[half:])
    return matmul(left, right.T).reshape(shape)


def diagonal_core(weights: Inexact[Array, "*batch R"], order: int) -> Core:
    """The core (..., R, ..., R) with ``order`` modes that has ``weights`` (..., R) on its diagonal.

    >>> diagonal_core(np.array([2.0, 3.0]), 2).tolist()
    [[2.0, 0.0], [0.0, 3.0]]
    """
    *batch, rank = weights.shape
    identity = np.zeros((rank,) * order, bool)
    identity[(np.arange(rank),) * order] = True
    spread = weights.reshape(*batch, *[1] * (order - 1), rank)
    return weights.__array_namespace__().where(
        identity.reshape(*[1] * len(batch), *identity.shape), spread, 0
    )


def khatri_rao(factors: Factors) -> Inexact[Array, "rows R"]:
    """The columnwise Kronecker product (Π I_n, R) of ``factors`` (I_n, R), in `unfold`'s order.

    >>> khatri_rao([jnp.array([[1.0], [2.0]]), jnp.array([[1.0], [3.0]])]).ravel().tolist()
    [1.0, 3.0, 2.0, 6.0]
    """
    return functools.reduce(lambda a, b: (a[:, None] * b[None]).reshape(-1, a.shape[1]), factors)


def expanded(model: Tucker, double: bool = True) -> Inexact[np.ndarray, "*shape"]:
    """`expand` of a ``model`` in NumPy, so that nothing is compiled; by default in ``double``
    precision.

    >>> expanded(Tucker(np.ones((1, 1)), [np.ones((2, 1)), np.ones((1, 1))])).tolist()
    [[1.0], [1.0]]
    """
    tensor, factors = np.asarray(model.core), [np.asarray(a) for a in model.factors]
    if tensor.ndim < len(factors):
        rest: Any = khatri_rao(factors[1:])  # type: ignore[arg-type]
        tensor = ((factors[0] * tensor) @ rest.T).reshape([*map(len, factors)])
    else:
        for factor in factors:
            tensor = np.tensordot(tensor, factor, (0, 1))
    return tensor.astype(np.promote_types(tensor.dtype, float)) if double else tensor


def project(tensor: Tensor, factors: Factors, skip: int | None = None) -> Core:
    """Y ×_1 A_1ᴴ ... ×_N A_Nᴴ, of shape (R_1, ..., R_N): the adjoint of `expand`.

    Args:
        tensor: Y, of shape (I_1, ..., I_N).
        factors: A_n, of shape (I_n, R_n), for each mode.
        skip: A mode to leave unmultiplied, which keeps the length I_n.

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


def gram(tensor: Tensor, mode: int) -> Inexact[Array, "I_n I_n"]:
    """The Gram matrix X_(n) X_(n)ᴴ of an unfolding, of shape (I_n, I_n).

    Args:
        tensor: X, of shape (I_1, ..., I_N).
        mode: n, counted from 0.

    >>> gram(jnp.ones((2, 3, 4)), 0).tolist()
    [[12.0, 12.0], [12.0, 12.0]]
    """
    rest = other_modes(tensor.ndim, mode)
    return jnp.tensordot(tensor, tensor.conj(), (rest, rest), precision=PRECISION)


def kept_definite(
    grams: Inexact[Array, "*batch R R"], terms: int = 0
) -> Inexact[Array, "*batch R R"]:
    """Gram matrices with their off-diagonal entries shrunk by the size of a rounding error.

    Without it, rounding can make a nearly singular one indefinite, and its Cholesky factor NaN.

    Args:
        grams: (..., R, R).
        terms: How many products each entry sums. A longer sum has a larger rounding error.

    >>> bool(np.linalg.det(kept_definite(np.ones((2, 2)))) > 0)
    True
    """
    size = grams.shape[-1]
    shrink = 1 - 2 * (size + terms**0.5) * np.finfo(grams.dtype).eps * (1 - np.eye(size))
    return grams * np.expand_dims(shrink.astype(grams.dtype), tuple(range(grams.ndim - 2)))


def hosvd(tensor: Tensor, rank: Sequence[int] | None = None) -> Tucker:
    """The truncated higher-order SVD.

    A_n holds the leading left singular vectors of Y_(n), and the core is Y ×_1 A_1ᴴ ... ×_N A_Nᴴ.

    Args:
        tensor: Y, of shape (I_1, ..., I_N), with nothing missing.
        rank: (R_1, ..., R_N). The default is `full_rank`, at which the decomposition is exact.

    >>> hosvd(jnp.ones((2, 3, 4)), (1, 1, 1)).core.shape
    (1, 1, 1)
    """
    factors = []
    for mode, kept in enumerate(rank or full_rank(tensor.shape)):
        matrix = unfold(tensor, mode)
        if kept <= matrix.shape[1] < matrix.shape[0]:
            vectors = linalg.svd(matrix)[0]
        else:
            vectors = linalg.eigh(gram(tensor, mode))[1][:, ::-1]
        factors.append(vectors[:, :kept])
    return Tucker(project(tensor, factors), tuple(factors))


def full_rank(shape: Sequence[int]) -> tuple[int, ...]:
    """The largest multilinear rank that a tensor of this ``shape`` has: min(I_n, Π_{k≠n} I_k).

    >>> full_rank((500, 20, 6))
    (120, 20, 6)
    """
    size = math.prod(shape)
    return tuple(min(length, size // length) for length in shape)


def row_kronecker(rows: Factors, skip: int) -> Inexact[Array, "m rest"]:
    """The rows of the Kronecker product ⊗_{k≠n} A_k at m listed entries.

    Args:
        rows: Each factor's rows at those entries, (m, R_k) for each mode.
        skip: n, the mode to leave out.

    >>> row_kronecker([np.ones((5, 2)), np.ones((5, 3)), np.ones((5, 4))], 0).shape
    (5, 12)
    """
    others = [row for mode, row in enumerate(rows) if mode != skip]
    product, *rest = others or [jnp.ones_like(rows[skip][:, :1])]
    for row in rest:
        product = (product[:, :, None] * row[:, None, :]).reshape(len(row), -1)
    return product


def design_rows(core: Core, rows: Factors, mode: int) -> Inexact[Array, "m R_n"]:
    """The rows at m listed entries of the design matrix Φ = (⊗_{k≠n} A_k) X_(n)ᵀ of factor n.

    Args:
        core: X, of shape (R_1, ..., R_N).
        rows: Each factor's rows at those entries, (m, R_k) for each mode.
        mode: n, counted from 0.

    >>> design_rows(jnp.eye(2), [jnp.eye(2)] * 2, 0).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    if core.ndim < len(rows):
        return math.prod((row for n, row in enumerate(rows) if n != mode), start=core[None])  # type: ignore[return-value]
    return matmul(row_kronecker(rows, mode), unfold(core, mode).T)


def entries_at(core: Core, rows: Factors) -> Inexact[Array, " m"]:
    """The values X ×_1 a_1 ... ×_N a_N of a model at m listed entries, with nothing dense built.

    Args:
        core: X, of shape (R_1, ..., R_N).
        rows: Each factor's rows a_n at those entries, (m, R_n) for each mode.

    >>> entries_at(jnp.eye(2), [jnp.eye(2)] * 2).tolist()
    [1.0, 1.0]
    """
    widest = int(np.argmax(core.shape))
    return jnp.sum(design_rows(core, rows, widest) * rows[widest], axis=1)


def sum_of_outer_products(weights: Inexact[Array, " m"], rows: Factors) -> Core:
    """Σ_j w_j · a_1j ∘ ... ∘ a_Nj, shaped like the core: the adjoint of `entries_at`.

    Args:
        weights: w, of shape (m,).
        rows: Each factor's rows a_nj at m listed entries, (m, R_n) for each mode.

    >>> sum_of_outer_products(jnp.ones(2), [jnp.eye(2)] * 2).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    rank = [row.shape[1] for row in rows]
    widest = int(np.argmax(rank))
    total = matmul((weights[:, None] * rows[widest]).T, row_kronecker(rows, widest))
    return fold(total, widest, rank)


def entry_chunk(rank: Sequence[int]) -> int:
    """How many listed entries to handle at once at this ``rank``, to stay within the cache.

    >>> entry_chunk((50, 50, 50)) <= entry_chunk((2, 2, 2))
    True
    """
    width = max(math.prod(rank) // min(rank), max(rank) ** 2)
    most = back_end.sizes()
    return min(most.chunk, max(64, 2 ** int(math.log2(max(1, most.work // width)))))


def values_at(model: Tucker, indices: Integer[np.ndarray, "m N"]) -> Inexact[np.ndarray, " m"]:
    """A model's values at listed entries, in NumPy, so that nothing is compiled.

    Args:
        model: The core and the factors.
        indices: (m, N), one row for each entry.

    >>> model = Tucker(np.ones((1, 1)), [np.array([[1.0], [2.0]]), np.array([[3.0]])])
    >>> values_at(model, np.array([[1, 0]])).tolist()
    [6.0]
    """
    # `take` would copy a factor that is not contiguous, for every chunk.
    core, factors = np.asarray(model.core), [*map(np.ascontiguousarray, model.factors)]

    def at(indices: np.ndarray) -> np.ndarray:
        first, *rest = (a.take(i, axis=0) for a, i in zip(factors, indices.T, strict=True))
        if core.ndim == 1:
            return math.prod(rest, start=first).dot(core)
        # With the entries last, NumPy's inner loops are long even at a low rank.
        part = np.tensordot(core, first, (0, 1))
        for rows in rest:
            part = np.einsum("r...m,rm->...m", part, rows.T.copy())
        return part

    chunk = entry_chunk(model.core.shape)
    return np.concatenate([at(indices[k : k + chunk]) for k in range(0, len(indices), chunk)])
