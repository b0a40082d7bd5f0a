"""A graph, a kernel or features of a mode's slices, each of which gives `spectral` a basis."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from irtd_jax.aliases import Data
from irtd_jax.entries import is_traced, number_array
from irtd_jax.inputs.labels import label_order
from irtd_jax.observations import Given
from irtd_jax.priors import eigenvectors
from irtd_jax.priors.base import Prior
from irtd_jax.priors.spectral import Extension, Spectral
from irtd_jax.tucker import matmul

WEAKEST = 1e-7  # of the largest eigenvalue: below it, a vector is rounding error in float32


class SideInformation(Prior):
    """A ``matrix`` with a row for each slice. Their labels, if it has any, are kept."""

    STATIC = (tuple,)
    PREDICTS = True
    SQUARE: ClassVar[bool] = True

    def __init__(self, matrix: Any) -> None:
        name = type(self).__name__
        self.labels: tuple[Hashable, ...] = ()
        if hasattr(matrix, "dims") and matrix.ndim in (1, 2) and matrix.indexes:
            matrix = self._as_frame(matrix)
        if hasattr(matrix, "iloc"):
            self.labels, matrix = tuple(matrix.index), self._from_frame(matrix)
        if hasattr(matrix, "tocsr"):
            from scipy.sparse import csr_array

            matrix = csr_array(matrix) if self.SQUARE else matrix.toarray()
        else:
            matrix = number_array(matrix, name)
        if matrix.dtype.kind == "c":
            raise ValueError(f"{name} must hold real numbers, not complex ones")
        matrix = matrix[:, None] if matrix.ndim == 1 and not self.SQUARE else matrix
        if matrix.ndim != 2 or 0 in matrix.shape or (self.SQUARE and len(set(matrix.shape)) > 1):
            wanted = "a square matrix" if self.SQUARE else "a matrix"
            raise ValueError(
                f"{name} must be {wanted} with a row for each slice, not of shape {matrix.shape}"
            )
        if is_traced(matrix):
            self.matrix = 1.0 * matrix
            return
        self.matrix = (matrix if hasattr(matrix, "tocsr") else np.asarray(matrix)).astype(float)
        if not np.isfinite(size := abs(self.matrix).max()):
            raise ValueError(f"{name} holds NaN or infinity: fill those in, or leave them out")
        if self.SQUARE and abs(self.matrix - self.matrix.T).max() > 1e-5 * size:
            raise ValueError(f"{name} must be symmetric: pass (matrix + matrix.T) / 2")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(of shape {getattr(self.matrix, 'shape', None)})"

    def _as_frame(self, array: Any) -> Any:
        """A DataArray as pandas has it. One list of labels serves both sides of a square."""
        frame = array.to_pandas()
        if not self.SQUARE or array.ndim == 1:
            return frame if array.dims[0] in array.indexes else array.to_numpy()
        frame = frame if array.dims[0] in array.indexes else frame.T
        alike = len(array.indexes) > 1 and set(frame.columns) == set(frame.index)
        return frame if alike or len(set(frame.shape)) > 1 else frame.set_axis(frame.index, axis=1)

    def _from_frame(self, frame: Any) -> Any:
        columns = list(getattr(frame, "columns", ()))
        # Columns that are only numbered follow the rows' order.
        if set(columns) == set(frame.index) and len(set(columns)) == len(columns):
            return frame[list(frame.index)]
        if columns != list(range(len(columns))):
            raise ValueError(f"{type(self).__name__} must have the same labels as rows and columns")
        return frame

    def for_labels(self, labels: Sequence[Hashable], mode: int) -> Self:
        if not self.labels:
            return self
        name = f"the matrix of {type(self).__name__} on mode {mode}"
        rows = label_order(self.labels, list(labels), name)
        matrix = self.matrix[rows][:, rows] if self.SQUARE else self.matrix[rows]
        return self.replace(matrix=matrix, labels=())

    def for_mode(self, given: Given, mode: int) -> Prior:
        name, length = type(self).__name__, given.shape[mode]
        if self.matrix.shape[0] != length:
            raise ValueError(
                f"{name} has {self.matrix.shape[0]} rows, but mode {mode} has {length} slices: "
                f"give it one row for each, or name another mode of the shape {given.shape}"
            )
        xp: Any = jnp if is_traced(self.matrix) else np
        matrix = self.matrix
        if xp is np and not hasattr(matrix, "tocsr"):
            matrix = np.asarray(matrix, float)
        vectors, roughness = self._spectrum(matrix, xp) if length > 1 else (matrix[:, :0], ())
        if not len(roughness):
            raise ValueError(f"{name} tells no two slices of mode {mode} apart: leave it out")
        constant = np.full((length, 1), length**-0.5, vectors.dtype)
        basis = xp.concatenate([constant, vectors], axis=1)
        return Spectral(basis, xp.asarray(roughness), self._extension(matrix, vectors, xp))

    def _extension(self, matrix: Any, vectors: Any, xp: Any) -> Extension | None:
        """The map from a new slice's row of the ``matrix`` to its row of these ``vectors``."""
        return None

    def _spectrum(self, matrix: Any, xp: Any) -> tuple[Any, Any]:
        """Orthonormal vectors (I, K) that sum to zero, and their roughness (K,), which rises."""
        raise NotImplementedError


class Graph(SideInformation):
    """Slices that are linked are alike: the prior's basis is the eigenvectors of the Laplacian.

    Args:
        adjacency: The edges' weights (I, I), symmetric and non-negative, with 0 for no edge: an
            array, a SciPy sparse matrix, or a DataFrame or DataArray that is matched to the data by
            label.

    >>> Graph(np.eye(4, k=1) + np.eye(4, k=-1))
    Graph(of shape (4, 4))
    """

    def __init__(self, adjacency: Data) -> None:
        super().__init__(adjacency)
        if not is_traced(self.matrix) and (least := self.matrix.min()) < 0:
            raise ValueError(
                f"Graph has an edge of the negative weight {least:g}: pass the adjacency matrix "
                "and not the Laplacian, or use Kernel for similarities of either sign"
            )

    def _spectrum(self, matrix: Any, xp: Any) -> tuple[Any, Any]:
        sums = matrix.sum(axis=1)
        largest = (sums - matrix.diagonal()).max()
        if xp is np and largest <= 0:
            return matrix[:, :0], ()
        if eigenvectors.basis_size(len(sums)) < len(sums) - 1:
            # Each node without an edge would take up a vector, and tell nothing.
            sums = sums + largest * (sums == matrix.diagonal())
        if hasattr(matrix, "tocsr"):
            from scipy.sparse import diags_array

            degrees = diags_array(sums)
        else:
            degrees = xp.diag(sums)
        values, vectors = eigenvectors.leading((matrix - degrees) / largest, -2, 0)
        return vectors, xp.maximum(-values, WEAKEST)


class Kernel(SideInformation):
    """Slices that are similar are alike: the prior's basis is the centred kernel's eigenvectors.

    Args:
        matrix: The similarities (I, I), symmetric and about positive semidefinite, in any unit: an
            array, or a DataFrame or DataArray that is matched to the data by label.

    >>> places = np.array([0.0, 1.0, 3.0])
    >>> Kernel(np.exp(-((places[:, None] - places) ** 2)))
    Kernel(of shape (3, 3))
    """

    def __init__(self, matrix: Data) -> None:
        super().__init__(matrix)
        if not is_traced(self.matrix) and _spread(self.matrix) < -1e-9 * abs(self.matrix).max():
            raise ValueError(
                "Kernel must hold similarities, which are largest on the diagonal: turn distances "
                "into them, as by exp(-(distance / width) ** 2), or use Graph for edges"
            )

    def _spectrum(self, matrix: Any, xp: Any) -> tuple[Any, Any]:
        if xp is np and _spread(matrix) <= 1e-12 * abs(matrix).max():
            return matrix[:, :0], ()
        return _strong(*eigenvectors.leading(matrix, 0, matrix.shape[0] * _spread(matrix)), xp)

    def _extension(self, matrix: Any, vectors: Any, xp: Any) -> Extension:
        values = (vectors * _product(matrix, vectors, xp)).sum(axis=0, keepdims=True)
        return Extension(
            matrix.mean(axis=0), vectors / xp.where(values > 0, values, np.inf), (), True
        )


class Features(SideInformation):
    """Slices with like attributes are alike: the prior's basis is the features' principal axes.

    Args:
        matrix: The attributes (I, F), in any units, collinear or one-hot: an array, or a DataFrame
            or DataArray that is matched to the data by label. Columns of text become one-hot.

    >>> Features([[170, 0], [182, 1], [165, 1]])
    Features(of shape (3, 2))
    """

    SQUARE = False

    def __init__(self, matrix: Data) -> None:
        self.columns: tuple[str, ...] = ()
        super().__init__(matrix)

    def _from_frame(self, frame: Any) -> Any:
        import pandas as pd

        frame = pd.DataFrame(frame).infer_objects()
        if len(holey := frame.columns[frame.isna().any()]):
            raise ValueError(f"Features holds NaN in column {holey[0]!r}: fill it in, or drop it")
        frame = pd.get_dummies(frame)
        self.columns = tuple(map(str, frame.columns))
        return frame

    def _spectrum(self, matrix: Any, xp: Any) -> tuple[Any, Any]:
        return _strong(*eigenvectors.principal(_standardised(matrix, xp)[0]), xp)

    def _extension(self, matrix: Any, vectors: Any, xp: Any) -> Extension:
        standard, gains = _standardised(matrix, xp)
        axes = _product(standard.T, vectors, xp)  # each as long as its singular value
        values = (axes**2).sum(axis=0, keepdims=True)
        loadings = gains.T * axes / xp.where(values > 0, values, np.inf)
        return Extension(matrix.mean(axis=0), loadings, self.columns, False)


def _standardised(matrix: Any, xp: Any) -> tuple[Any, Any]:
    """Features (I, F) at mean 0 and variance 1, unless constant; and the gains (1, F) for that."""
    peaks = abs(matrix).max(axis=0, keepdims=True)
    centred = matrix / (peaks := xp.where(peaks > 0, peaks, 1))
    centred -= centred.mean(axis=0, keepdims=True)
    variances = (centred**2).mean(axis=0, keepdims=True)
    varies = variances > (100 * np.finfo(centred.dtype).eps) ** 2
    gains = varies / xp.sqrt(xp.where(varies, variances, 1))
    return centred * gains, gains / peaks


def _product(left: Any, right: Any, xp: Any) -> Any:
    return left @ right if xp is np else matmul(left, right)


def _spread(kernel: Any) -> Any:
    """The mean eigenvalue of the centred ``kernel``."""
    return kernel.diagonal().mean() - kernel.sum() / kernel.shape[0] ** 2


def _strong(values: Any, vectors: Any, xp: Any) -> tuple[Any, Any]:
    """A covariance's eigenvectors and their roughness 1 / λ, without those that hold nothing."""
    kept = values > WEAKEST * values[0]
    if xp is np:
        return vectors[:, kept], values[0] / values[kept]
    return vectors * kept[None], xp.where(kept, values[0] / xp.where(kept, values, 1), 1e15)
