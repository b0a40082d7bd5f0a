"""The types that public signatures share. Shapes are jaxtyping's, and nothing checks them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, Union

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Inexact, Integer, Real, Shaped

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class HasShape(Protocol):
    """Another library's tensor, such as a pandas, xarray, pyttb or sparse one."""

    @property
    def shape(self) -> tuple[int, ...]: ...


Scalar: TypeAlias = Real[ArrayLike, ""]
Tensor: TypeAlias = Inexact[Array, "*shape"]
Core: TypeAlias = Inexact[Array, "*rank"]

Data: TypeAlias = Shaped[Array | np.ndarray, "*shape"] | Sequence[object] | HasShape
# Matrices in a list, by name or as pandas' groups; or one array that is padded with NaN.
Slices: TypeAlias = Data | Mapping[Hashable, Data] | Iterable[tuple[Hashable, Data]]
Mask: TypeAlias = Data | None
Weights: TypeAlias = Data | float | None
Indices: TypeAlias = Integer[Array | np.ndarray, "m N"] | Sequence[Sequence[int]]
Key: TypeAlias = int | np.integer | Array | np.ndarray | None
Bounds: TypeAlias = Sequence[Data | float | None] | np.ndarray | Literal["auto"] | None
Labelled: TypeAlias = Union["pd.DataFrame", "pd.Series", "xr.DataArray", "xr.Dataset"]

# These results have the type of what the caller passed. A type checker would make every caller
# narrow a union, so it is shown none.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
    Filled: TypeAlias = Any
else:
    AnyArray = Array | np.ndarray
    Filled = Shaped[AnyArray, "*shape"] | Labelled
