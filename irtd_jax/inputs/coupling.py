"""The names of coupled arrays' modes, and the alignment of their labels."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from irtd_jax.inputs.labels import aligned

Names = Sequence[Sequence[Hashable]]


def checked_names(arrays: Any, names: Names | None) -> list[tuple[Hashable, ...]]:
    """Each array's modes' names: those given, or else xarray's dimensions."""
    if not isinstance(arrays, list | tuple):
        raise TypeError("arrays must be a list of arrays, such as [tensor, matrix]")
    if not arrays:
        raise TypeError(
            "the list of arrays is empty: give a list of arrays, such as [tensor, matrix]"
        )
    if names is None and not all(hasattr(data, "dims") for data in arrays):
        raise TypeError('name each array\'s modes, as in ["ijk", "il"], or pass xarray DataArrays')
    if isinstance(names, str) or (names is not None and len(names) != len(arrays)):
        raise ValueError(f"names must be a list with one item for each of the {len(arrays)} arrays")
    named = [tuple(own) for own in names or (data.dims for data in arrays)]
    for k, (data, own) in enumerate(zip(arrays, named, strict=True)):
        if len(own) != (order := len(getattr(data, "shape", None) or np.shape(data))):
            raise ValueError(
                f"array {k} has {order} modes, but the names {own}: give each mode one"
            )
        if len(set(own)) < order:
            raise ValueError(f"array {k} has a name twice in {own}: name its modes apart")
    return named


def one_for_each(name: str, values: Any, count: int) -> list[Any]:
    """An argument that has an item for each of ``count`` arrays. None stands for all."""
    if values is None:
        return [None] * count
    if not isinstance(values, list | tuple) or len(values) != count:
        raise ValueError(
            f"{name} must be a list with one item for each of the {count} arrays, and None for "
            "any that is to have the default"
        )
    return list(values)


def aligned_arrays(arrays: Sequence[Any], names: Names) -> list[Any]:
    """The arrays, with those of xarray and pandas as DataArrays on the union of their labels."""
    arrays = list(arrays)
    if labelled := [k for k, data in enumerate(arrays) if is_labelled(data)]:
        import xarray as xr

        named = (_named(arrays[k], names[k]) for k in labelled)
        for k, data in zip(labelled, xr.align(*named, join="outer"), strict=True):
            arrays[k] = data
    return arrays


def aligned_weights(weights: Any, data: Any, result: Any) -> Any:
    """The ``weights`` of the user's ``data``, laid out as its aligned ``result`` is."""
    if weights is None or not is_labelled(data):
        return weights
    weights = np.asarray(aligned(weights, data, "weights"))
    try:
        weights = np.broadcast_to(weights, data.shape)
    except ValueError:
        raise ValueError(
            f"weights has shape {weights.shape}, which does not broadcast to the values' shape "
            f"{data.shape}: give one weight for each value, or give its other axes the length 1"
        ) from None
    return _named(data, result.dims).copy(data=weights).reindex_like(result, fill_value=0)


def is_labelled(data: Any) -> bool:
    """Whether ``data`` is a DataArray or a DataFrame, found without importing either library."""
    kinds = ("xarray", "DataArray"), ("pandas", "DataFrame")
    return any(isinstance(data, getattr(sys.modules[m], k)) for m, k in kinds if m in sys.modules)


def _named(data: Any, names: Sequence[Hashable]) -> Any:
    import xarray as xr

    plain = xr.DataArray(data).reset_coords(drop=True)
    return plain.rename(dict(zip(plain.dims, names, strict=True)))
