"""Other libraries' arrays, as those libraries mean them, without importing any of them."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irtd_jax.entries import Entries, is_traced, number_array
from irtd_jax.observations.base import working_dtype


def from_neighbour(data: Any) -> Any:
    """Another library's tensor as an array or as `Entries`."""
    library, name = type(data).__module__.partition(".")[0], type(data).__name__
    if library == "pyttb":
        if hasattr(data, "subs"):
            return Entries(data.subs, np.ravel(data.vals), data.shape)
        return data.full().data if hasattr(data, "full") else data
    if name in ("BCOO", "BCSR"):
        with jax.ensure_compile_time_eval():
            return _from_bcoo(data.to_bcoo() if name == "BCSR" else data)
    if library == "scipy" and hasattr(data, "tocoo"):
        listed = data.tocoo()
        indices, values = np.column_stack(listed.coords), number_array(listed.data, "data")
        if not getattr(data, "has_canonical_format", True):
            values = _summed(indices, values, np)
        if data.format == "bsr" and data.blocksize != (1, 1):
            values = np.where(values == 0, np.nan, values)  # zeros only fill out a block
        return Entries(indices, values, listed.shape)
    if library == "sparse" and hasattr(data, "asformat"):
        listed = data.asformat("coo")
        # Its default of 0 says no more than SciPy's zeros do.
        return Entries(listed.coords.T, listed.data, listed.shape, listed.fill_value or None)
    if library == "xarray" and type(getattr(data, "data", None)).__module__.startswith("sparse."):
        return data.to_numpy()
    if library in ("pandas", "polars", "pyarrow") and name in ("DataFrame", "Table"):
        return _from_frame(data, library)
    return data


def _from_frame(frame: Any, library: str) -> np.ndarray:
    """A frame's numbers, or an error that names a column of something else."""
    with contextlib.suppress(TypeError):
        return number_array(frame, "data")
    columns = []
    for place, name in enumerate(frame.column_names if library == "pyarrow" else frame.columns):
        column = frame.iloc[:, place] if library == "pandas" else frame[name]
        try:
            columns.append(number_array(column, "data"))
        except TypeError:
            raise TypeError(
                f"column {name!r} holds text, dates or objects: pass only the columns of real "
                "numbers, or fill it as a pandas or polars frame with irtd.impute"
            ) from None
    return np.column_stack(columns)


def _from_bcoo(data: Any) -> Entries:
    blocks, unique = data.n_dense, data.unique_indices
    if data.n_batch or blocks:
        data = data.update_layout(n_batch=0, n_dense=0)
    xp = jnp if is_traced((data.data, data.indices)) else np
    indices, values = xp.asarray(data.indices), xp.asarray(number_array(data.data, "data"))
    values = values.astype(working_dtype(values.dtype))
    # BCOO pads its list with indices that are out of range, and its dense blocks with zeros.
    padding = xp.any(indices >= np.array([data.shape], np.int32), axis=1)
    values = values if unique else _summed(indices, values, xp)
    values = xp.where(padding | ((values == 0) & bool(blocks)), np.nan, values)
    return Entries(xp.where(padding[:, None], 0, indices), values, data.shape)


def _summed(indices: Any, values: Any, xp: Any) -> Any:
    """The sum of each index's duplicates at the first of them, and NaN at the others."""
    if len(values) < 2:
        return values
    order = xp.lexsort(indices.T)
    ordered = indices[order]
    first = xp.concatenate([xp.ones(1, bool), (ordered[1:] != ordered[:-1]).any(axis=1)])
    group = xp.cumsum(first) - 1
    sums: Any
    if xp is jnp:
        sums = jax.ops.segment_sum(values[order], group, len(values))
    elif first.all():
        return values
    else:
        sums = np.zeros(len(values), values.dtype if values.dtype.kind in "fc" else float)
        np.add.at(sums, group, values[order])
    return xp.where(first, sums[group], np.nan)[xp.argsort(order)]
