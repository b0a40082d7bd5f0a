"""The rules that read and write by index. XLA clamps or drops an index where NumPy would raise."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from irtd_jax.execution.rules import RULES, require, rule

Mode = jax.lax.GatherScatterMode


def _window(shape: Sequence[int], sizes: Sequence[int]) -> Callable[[Sequence], tuple]:
    """The slices of a window of these ``sizes``, from starts that are clamped to keep it inside."""
    cut = [(n, shape[n] - size, size) for n, size in enumerate(sizes) if size < shape[n]]

    def window(starts: Sequence) -> tuple:
        slices = [slice(None)] * len(shape)
        for n, last, size in cut:
            slices[n] = slice(first := min(max(int(starts[n]), 0), last), first + size)
        return tuple(slices)

    return window


@rule("dynamic_slice")
def _dynamic_slice(out: Any, x: Any, *starts: Any, slice_sizes: Any) -> Callable:
    window = _window(x.shape, slice_sizes)
    return lambda x, *starts: x[window(starts)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(out: Any, x: Any, update: Any, *starts: Any) -> Callable:
    window = _window(x.shape, update.shape)

    def updated(x: Any, update: Any, *starts: Any, copy: bool | None = True) -> np.ndarray:
        x = np.array(x, copy=copy)
        x[window(starts)] = update
        return x

    return updated


def _places(
    operand: Any, indices: Any, sizes: Sequence[int], numbers: Any, drop: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """From start indices to the place of each entry of each window in the flattened operand.

    ``numbers`` are a gather's or a scatter's dimension numbers, whose fields correspond. A window
    that does not fit is moved inside, or with ``drop`` sent to one place past the end.
    """
    window_axes, collapsed, indexed, batched, batch_axes = numbers
    strides = [math.prod(operand.shape[n + 1 :]) for n in range(operand.ndim)]
    kept = [n for n in range(operand.ndim) if n not in (*collapsed, *batched)]
    layout = [n for n in range(indices.ndim - 1 + len(kept)) if n not in window_axes]
    ramps = dict(zip(window_axes, ((sizes[n], strides[n]) for n in kept), strict=True))
    for n, axis in zip(batched, batch_axes, strict=True):
        ramps[layout[axis]] = operand.shape[n], strides[n]
    shape = [ramps[n][0] if n in ramps else 1 for n in range(len(layout) + len(kept))]
    grid = np.indices(shape, sparse=True)
    offsets = sum(grid[axis] * stride for axis, (_, stride) in ramps.items())
    last = np.array([operand.shape[n] - sizes[n] for n in indexed], np.intp)
    steps = np.array([strides[n] for n in indexed], np.intp)
    require(np.can_cast(indices.dtype, np.intp) and operand.size)

    def places(starts: np.ndarray) -> np.ndarray:
        inside = np.minimum(np.maximum(starts, 0), last)
        found = np.expand_dims(inside @ steps, window_axes) + offsets
        if drop and (outside := inside != starts).any():
            return np.where(np.expand_dims(outside.any(-1), window_axes), operand.size, found)
        return found

    return places


@rule("gather")
def _gather(
    out: Any,
    x: Any,
    indices: Any,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: Any,
    fill_value: Any,
    out_sharding: Any = None,
) -> Callable:
    fills = mode == Mode.FILL_OR_DROP
    require(fill_value is not None if fills else mode in (Mode.CLIP, Mode.PROMISE_IN_BOUNDS))
    places = _places(x, indices, slice_sizes, dimension_numbers, fills)
    window_axes, collapsed, indexed, batched, _ = map(tuple, dimension_numbers)
    if not (fills or batched) and len(indexed) == 1 and collapsed == indexed:
        axis, count = indexed[0], indices.ndim - 1
        whole = (*x.shape[:axis], 1, *x.shape[axis + 1 :]) == tuple(slice_sizes)
        if whole and window_axes == (*range(axis), *range(axis + count, out.ndim)):
            return lambda x, indices: x.take(indices[..., 0], axis, mode="clip")

    def gathered(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        found = x.take(at := places(indices), mode="clip")
        return np.where(at == x.size, np.array(fill_value, x.dtype), found) if fills else found

    return gathered


def _scatter(
    write: Callable,
    out: Any,
    x: Any,
    indices: Any,
    updates: Any,
    *,
    update_jaxpr: Any,
    update_consts: Any,
    dimension_numbers: Any,
    indices_are_sorted: bool,
    unique_indices: bool,
    mode: Any,
    out_sharding: Any = None,
) -> Callable:
    require(write is not np.put or update_jaxpr is None)  # else it applies the caller's function
    window_axes, inserted, _, batched, _ = dimension_numbers
    lengths = (updates.shape[axis] for axis in window_axes)
    sizes = [1 if n in (*inserted, *batched) else next(lengths) for n in range(x.ndim)]
    places = _places(x, indices, sizes, dimension_numbers, mode != Mode.CLIP)

    def scattered(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        flat = np.append(x, x.dtype.type(0))
        write(flat, places(indices).ravel(), updates.ravel())
        return flat[:-1].reshape(x.shape)

    return scattered


RULES["scatter"] = functools.partial(_scatter, np.put)
RULES["scatter-add"] = functools.partial(_scatter, np.add.at)
RULES["scatter-min"] = functools.partial(_scatter, np.minimum.at)
