"""What `Fit.components` returns: a CP model that knows its data's names and coordinates."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from irtd_jax.inputs.labels import NO_LABELS, Labels

if TYPE_CHECKING:
    import xarray


class CP(tuple[np.ndarray, list[np.ndarray]]):
    """The pair (weights, factors), with each component's share of the data's variance."""

    explained_variance: np.ndarray
    _labels: Labels = NO_LABELS

    def to_xarray(self) -> "xarray.Dataset":
        """The components with the dimensions and coordinates of the fitted data.

        Returns:
            ``weights`` and ``explained_variance`` along ``component``, which counts from 1, and
            for each dimension a variable such as ``factor_emission``. A mode with no name has the
            dimension ``mode_0`` and the variable ``factor_0``.

        >>> import xarray as xr, irtd_jax as irtd
        >>> data = xr.DataArray(np.outer([1.0, 2, 3, 4], [1.0, 2, 3]), dims=["site", "month"])
        >>> irtd.decompose(data).components().to_xarray()["factor_month"].dims
        ('month', 'component')
        """
        import xarray as xr

        weights, factors = self
        labels = self._labels.for_order(len(factors))
        dims: list[Hashable] = []
        for mode, name in enumerate(labels.dims):
            dims.append(unlike(f"mode_{mode}" if name is None else name, dims))
        along = unlike("component", dims)
        coords: dict[Hashable, Any] = {along: np.arange(len(weights)) + 1}
        variables = {
            "weights": (along, weights),
            "explained_variance": (along, self.explained_variance),
        }
        for mode, dim in enumerate(dims):
            name = f"factor_{str(dim).removeprefix('mode_')}"
            variables[name] = (dim, along), factors[mode]  # type: ignore[assignment]
            if (own := labels.coords[mode]) is not None:
                own = own.to_flat_index() if hasattr(own, "to_flat_index") else own
                unit = labels.units[mode]
                coords[dim] = xr.Variable(dim, own, {"units": unit} if unit else {})
        return xr.Dataset({unlike(name, dims): v for name, v in variables.items()}, coords)


def unlike(name: Hashable, taken: list[Hashable]) -> Hashable:
    """``name``, with as many underscores after it as it takes to be free."""
    return unlike(f"{name}_", taken) if name in taken else name
