"""Listed observations, as users give them."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Integer, Shaped

from irtd_jax.aliases import AnyArray, Data, Indices
from irtd_jax.execution.limits import check_shape


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Entries:
    """A sparsely observed tensor in coordinate (COO) form: Y[indices[j]] = values[j].

    A listed zero is an observation, an unlisted entry or a NaN is missing, and a repeated index is
    a repeated observation.

    Args:
        indices: (m, N), one row for each entry, counted from 0.
        values: (m,), the value at each.
        shape: The tensor's shape (I_1, ..., I_N).
        fill_value: The value of every unlisted entry, such as 0 for a graph or a table of events.
            The values at a repeated index then add up, and the fit works on a dense array of up to
            2e8 cells. With 0 and a given ``rank``, it works on the list alone, at any size.

    >>> Entries([[0, 1], [2, 0]], [0.0, 3.5], shape=(3, 2))
    Entries(2 listed, shape=(3, 2))
    """

    indices: Integer[AnyArray, "m N"]
    values: Shaped[AnyArray, " m"]
    shape: tuple[int, ...]
    fill_value: float | None

    def __init__(
        self, indices: Indices, values: Data, shape: Sequence[int], fill_value: float | None = None
    ) -> None:
        try:
            shape = tuple(operator.index(length) for length in shape)
        except TypeError:
            raise TypeError(f"shape must be a sequence of integers, not {shape!r}") from None
        check_shape(shape)
        indices, values = checked_indices(indices, shape), number_array(values, "values")
        if values.shape != indices.shape[:1]:
            raise ValueError(
                f"values has shape {values.shape}, but there are {len(indices)} rows of indices: "
                "give one value for each row"
            )
        if fill_value is not None:
            if np.ndim(fill_value) or np.asarray(fill_value).dtype.kind not in "biuf":
                raise TypeError(f"fill_value must be a number, such as 0, not {fill_value!r}")
            if np.isinf(fill_value):
                raise ValueError("fill_value is infinite: give a number, or None for missing")
            fill_value = None if np.isnan(fill_value) else float(fill_value)
        vars(self).update(indices=indices, values=values, shape=shape, fill_value=fill_value)

    def __repr__(self) -> str:
        rest = "" if self.fill_value is None else f", fill_value={self.fill_value:g}"
        return f"Entries({np.size(self.values):,} listed, shape={self.shape}{rest})"

    def tree_flatten(self) -> tuple[tuple[Any, Any], tuple]:
        return (self.indices, self.values), (self.shape, self.fill_value)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple[Any, Any]) -> "Entries":
        # JAX rebuilds pytrees around placeholders, which the checks would refuse.
        entries = object.__new__(cls)
        vars(entries).update(
            indices=leaves[0], values=leaves[1], shape=static[0], fill_value=static[1]
        )
        return entries


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_one_device(array: Any) -> bool:
    """Whether NumPy can view a concrete array without gathering it from several devices."""
    return not isinstance(array, jax.Array) or len(array.sharding.device_set) == 1


def real_array(values: Any, name: str) -> Any:
    """`number_array`, where complex numbers have no meaning."""
    values = number_array(values, name)
    if values.dtype.kind == "c":
        raise TypeError(f"{name} is complex: pass its real part, imaginary part or magnitude")
    return values


def number_array(values: Any, name: str) -> Any:
    """``values`` as a NumPy or JAX array of numbers, with NaN for a masked cell or None."""
    if not isinstance(values, jax.Array | np.ndarray):
        try:
            values = _keeping_masks(values)
        except ValueError:
            raise ValueError(
                f"{name} is ragged: give every row the same length. Matrices that differ only in "
                "their number of rows are for irtd.decompose_parafac2"
            ) from None
    if isinstance(values, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(values)
        # Only an array of objects can hide something that is not a number.
        shown = np.where(hidden, 0, values.data) if values.dtype == object else values.data
        return np.where(hidden, np.nan, number_array(shown, name))
    if values.dtype == object and values.ndim and not any(isinstance(v, str) for v in values.flat):
        try:
            values = values.astype(float)
        except (TypeError, ValueError):
            raise TypeError(f"{name} holds objects: convert them to real numbers") from None
    if values.dtype.kind not in "biufc" and not jax.dtypes.issubdtype(values.dtype, np.floating):
        found = "text" if values.dtype.kind in "SUT" else f"values of type {values.dtype}"
        raise TypeError(f"{name} holds {found}: pass an array of real numbers, NaN where missing")
    return values if isinstance(values, jax.Array) else np.asarray(values)


def _keeping_masks(values: Any) -> np.ndarray:
    """Nested lists as an array. numpy.asarray would drop the masks of masked arrays in them."""

    def masked(item: Any) -> bool:
        if not isinstance(item, list | tuple):
            return isinstance(item, np.ma.MaskedArray)
        kinds = set(map(type, item))
        return any(issubclass(k, list | tuple | np.ma.MaskedArray) for k in kinds) and any(
            map(masked, item)
        )

    if isinstance(values, list | tuple) and masked(values):
        return np.ma.stack([_keeping_masks(item) for item in values])
    return np.asanyarray(values)


def checked_indices(indices: Any, shape: Sequence[int]) -> Any:
    """``indices`` as an (m, N) integer array, refused if any lies outside ``shape``."""
    indices = real_array(indices, "indices")
    if indices.size == 0:
        indices = np.zeros((0, len(shape)), np.int32)
    if indices.ndim != 2 or indices.shape[1] != len(shape):
        raise ValueError(
            f"indices has shape {indices.shape}, but must be (m, {len(shape)}): "
            "one row for each entry, one column for each mode"
        )
    if indices.dtype.kind not in "iu":
        raise TypeError(f"indices must be integers, not {indices.dtype}: use .astype(int)")
    if is_traced(indices):
        return indices
    if on_one_device(indices):
        indices = np.asarray(indices)
    if len(indices):
        with jax.ensure_compile_time_eval():
            ends = zip(indices.min(axis=0).tolist(), indices.max(axis=0).tolist(), strict=True)
        for mode, (low, high) in enumerate(ends):
            if low < 0 or high >= shape[mode]:
                raise ValueError(
                    f"index {low if low < 0 else high} is out of range for mode {mode}, of length "
                    f"{shape[mode]}: indices count from 0, so correct them or the shape"
                )
    return indices.astype(np.int32, copy=False)
