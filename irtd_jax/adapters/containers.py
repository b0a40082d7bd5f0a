"""Arrays, JAX arrays and xarray's DataArray, as `impute` sees them."""

from typing import Any

import jax
import numpy as np

from irtd_jax import neighbours
from irtd_jax.filling import Axis

PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


class Container:
    """The user's data. ``values`` is what gets filled, and ``axes`` what is known of its modes."""

    def __init__(self, data: Any) -> None:
        self.data, self.values = data, data
        self.axes: list[Axis] | None = None

    def aligned(self, array: Any, name: str) -> Any:
        """A mask, weights or a bound, laid out like ``values``."""
        return array

    def wrapped(self, array: Any) -> Any:
        """An array laid out like ``values``, as the user's type."""
        if isinstance(self.data, jax.Array):
            return jax.device_put(array, self.data.sharding)
        return array

    def completed(self, filled: Any) -> Any:
        """What `complete` returns for ``filled``, which is of the user's type."""
        return filled


class Labelled(Container):
    """An xarray DataArray."""

    def __init__(self, data: Any) -> None:
        super().__init__(data)
        self.values = data.data if isinstance(data.data, jax.Array) else data.to_numpy()
        labels = (data[name].to_numpy() if name in data.coords else None for name in data.dims)
        self.axes = [Axis(str(name), at, at) for name, at in zip(data.dims, labels, strict=True)]

    def aligned(self, array: Any, name: str) -> Any:
        array = neighbours.aligned(array, self.data, name)
        return np.asarray(array) if hasattr(array, "dims") else array

    def wrapped(self, array: Any) -> Any:
        result = self.data.copy(data=array)
        if not _fits(result.encoding, np.asarray(array)):  # saving would wrap around or round
            result.encoding = {k: v for k, v in result.encoding.items() if k not in PACKING}
        return result


def _fits(encoding: dict[str, Any], values: np.ndarray) -> bool:
    """Whether the integers that the file was packed in can hold ``values``."""
    dtype = np.dtype(encoding.get("dtype", float))
    if dtype.kind not in "iu":
        return True
    packed = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    whole, limits = np.round(packed), np.iinfo(dtype)
    marks = [encoding[name] for name in ("_FillValue", "missing_value") if name in encoding]
    inside = limits.min <= whole.min() and whole.max() <= limits.max
    exact = "scale_factor" in encoding or np.array_equal(whole, packed)
    return bool(inside and exact and not any(np.isin(whole, mark).any() for mark in marks))
