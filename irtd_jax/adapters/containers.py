"""Arrays, JAX arrays and xarray's DataArray, as `impute` sees them."""

from typing import Any

import jax
import numpy as np

from irtd_jax.filling import Axis


class Container:
    """The user's data. ``values`` is what gets filled, and ``axes`` what is known of its modes."""

    def __init__(self, data: Any) -> None:
        self.data, self.values = data, data
        self.axes: list[Axis] | None = None

    def aligned(self, array: Any) -> Any:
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

    def aligned(self, array: Any) -> Any:
        dims = self.data.dims
        if not hasattr(array, "dims") or not set(array.dims) <= set(dims):
            return array
        lacking = [name for name in dims if name not in array.dims]
        return np.asarray(array.expand_dims(lacking).transpose(*dims))

    def wrapped(self, array: Any) -> Any:
        return self.data.copy(data=array)
