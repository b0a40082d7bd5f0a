"""Checks on what users pass in. Concrete values are checked before any compile; tracers pass."""

import dataclasses
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irtd_jax.cautions import PrecisionWarning, warn
from irtd_jax.entries import Entries, is_traced, number_array, on_one_device, real_array
from irtd_jax.execution.limits import check_shape
from irtd_jax.inputs.labels import Labels, aligned, labels_of
from irtd_jax.inputs.neighbours import from_neighbour
from irtd_jax.inputs.settings import checked_mode
from irtd_jax.observations import Given, as_given
from irtd_jax.observations.base import working_dtype
from irtd_jax.observations.given import GivenListWithZeros
from irtd_jax.observations.operator import Operator
from irtd_jax.tucker import full_rank

MOST_FILLED = 2 * 10**8  # cells that `Entries.fill_value` may stand for: a fit then takes 6 GB


def checked_data(data: Any, mask: Any = None, weights: Any = None) -> Given:
    """The user's data, mask and weights, converted once."""
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise TypeError("data is text or a path: to use a file, pass irtd.read(path)")
    require_entries(data)
    mask, weights = aligned(mask, data, "mask"), aligned(weights, data, "weights")
    data = from_neighbour(data)
    if isinstance(data, Entries) and data.fill_value is not None:
        data, mask, weights = _made_dense(data, mask, weights)
    given = as_given(data if isinstance(data, Entries) else number_array(data, "data"))
    check_shape(given.shape)
    if not given.values.size:
        raise ValueError(
            "the list of entries is empty, so nothing is observed that could be fitted: list at "
            "least one value"
        )
    if mask is not None:
        given = given.under(checked_mask(mask, given.values.shape))
    if weights is not None:
        weights, unit = checked_weights(weights, given)
        given = dataclasses.replace(given, weights=weights, log_weight_unit=math.log(unit))
    if not is_traced((given.values, given.mask, given.weights)):
        with jax.ensure_compile_time_eval():
            on_host = on_one_device(given.values)
            check_values(
                given.values, given.mask if weights is None else given.is_observed(on_host)
            )
    return given


def require_entries(data: Any) -> None:
    """Refuse `Measurements`."""
    if isinstance(getattr(data, "_operator", None), Operator):
        raise TypeError(
            "this needs the tensor's own entries, which Measurements do not give: only decompose, "
            "complete, solve, init and step take those, and not a survey or coupled arrays"
        )


def _made_dense(entries: Entries, mask: Any, weights: Any) -> tuple[Any, Any, Any]:
    """A list whose unlisted entries are known, with its mask and weights, as arrays."""
    if math.prod(entries.shape) > MOST_FILLED:
        raise ValueError(
            f"fill_value makes a dense array, and the shape {entries.shape} has over "
            f"{MOST_FILLED:,} cells: only decompose and solve take so many, with fill_value=0"
        )
    xp = jnp if is_traced((entries, mask, weights)) else np
    values = xp.asarray(entries.values).astype(working_dtype(entries.values.dtype))
    if mask is not None:
        values = xp.where(checked_mask(mask, values.shape), values, np.nan)

    def summed(column: Any) -> Any:
        total, places = xp.zeros(entries.shape, values.dtype), tuple(xp.asarray(entries.indices).T)
        if xp is jnp:
            return total.at[places].add(column)
        np.add.at(total, places, column)
        return total

    listed = summed(1).real
    if weights is not None:  # an unlisted entry has the weight 1
        weights = summed(shaped_weights(weights, values.shape)).real / xp.maximum(listed, 1)
        weights = xp.where(listed > 0, weights, 1)
    return xp.where(listed > 0, summed(values), entries.fill_value), None, weights


def with_unlisted_zeros(entries: Entries) -> Given:
    """A concrete list whose other cells are zeros, with its repeats added up."""
    listed = checked_data(Entries(entries.indices, entries.values, entries.shape))
    listed = listed.in_working_dtype()
    cells, values = np.asarray(listed.indices), np.asarray(listed.values)
    order, firsts = cell_runs(cells)
    cells, values = cells[order[firsts]], np.add.reduceat(values[order], firsts)
    return GivenListWithZeros(values, cells, None, None, entries.shape)


def cell_runs(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stable order that sorts the ``cells`` (m, N), and where in it each new cell begins."""
    order = np.lexsort(cells.T[::-1])
    return order, np.flatnonzero(np.r_[True, np.diff(cells[order], axis=0).any(axis=1)])


def shaped_weights(weights: Any, shape: tuple[int, ...]) -> Any:
    """The weights with as many axes as values of this ``shape``, to which they broadcast."""
    weights = real_array(weights, "weights")
    axes = (1,) * (len(shape) - weights.ndim) + weights.shape
    if len(axes) != len(shape) or any(a not in (1, b) for a, b in zip(axes, shape, strict=True)):
        raise ValueError(
            f"weights has shape {weights.shape}, which does not broadcast to the values' shape "
            f"{shape}: give one weight for each value, or give its other axes the length 1"
        )
    with jax.ensure_compile_time_eval():
        return (weights if is_traced(weights) else _viewed(weights)).reshape(axes)


def checked_weights(weights: Any, given: Given) -> tuple[Any, float]:
    """The weights, and what they have been divided by."""
    weights, shape = shaped_weights(weights, given.values.shape), given.values.shape
    if is_traced(weights):
        return weights, 1
    with jax.ensure_compile_time_eval():
        if ((weights < 0) | (weights == np.inf)).any():
            raise ValueError(
                "a weight is negative or infinite: weights are 1 / variance up to a constant, "
                "so give each a finite number, or 0 to leave its value out"
            )
        if not is_traced((given.values, given.mask)):
            observed = given.is_observed(on_one_device(given.values))
            if (observed & (weights != weights)).any():
                raise ValueError("an observed value's weight is NaN: give 0 to leave the value out")
            if observed.any() and not (observed & (weights > 0)).any():
                raise ValueError(
                    "every observed value has the weight 0: give some a weight above 0"
                )
            if isinstance(weights, np.ndarray) and isinstance(observed, np.ndarray):
                # In any units, they must survive the cast. Those of hidden values have no say.
                largest = np.broadcast_to(weights, shape).max(where=observed, initial=0) or 1
                with np.errstate(over="ignore"):
                    return np.minimum(weights / largest, 1).astype(given.real_dtype), largest
    return weights, 1


def _viewed(array: Any) -> Any:
    """NumPy's view of an array where that is free, since NumPy needs no compile."""
    return np.asarray(array) if on_one_device(array) else array


def checked_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    mask = from_neighbour(mask)
    if isinstance(mask, Entries):
        raise TypeError("mask must be a dense array, true where observed")
    mask = real_array(mask, "mask")
    if mask.shape != shape:
        raise ValueError(
            f"mask has shape {mask.shape}, but the values have shape {shape}: "
            "give one flag for each value (numpy.broadcast_to extends a smaller mask)"
        )
    if mask.dtype == bool:
        return mask
    if is_traced(mask):
        return mask != 0
    with jax.ensure_compile_time_eval():
        mask = _viewed(mask)
        if not ((mask == 0) | (mask == 1)).all():
            raise ValueError(
                "mask holds values other than 0 and 1: use 1 or True where observed, "
                "and 0 or False where missing"
            )
        return mask != 0


def check_values(values: Any, mask: Any) -> None:
    values = _viewed(values)
    varies_in_size = values.dtype.kind != "c"
    values = values if varies_in_size else abs(values)
    if isinstance(values, np.ndarray) and (mask is None or on_one_device(mask)):
        seen = values if mask is None else values[np.asarray(mask)]
        seen = seen if seen.dtype.kind == "f" else seen.astype(float)
        ends = [float(end.reduce(seen, axis=None, initial=np.nan)) for end in (np.fmin, np.fmax)]
    else:
        seen = values if mask is None else jnp.where(mask, values, jnp.nan)
        ends = [float(jnp.nanmin(seen)), float(jnp.nanmax(seen))]
    peak = np.max(np.abs(ends))
    if np.isnan(peak):
        raise ValueError(
            "nothing is observed: every value is NaN or masked out. "
            "The mask must be true where a value is observed"
        )
    if np.isinf(peak):
        raise ValueError("an observed value is infinite: correct it, or set it to NaN if missing")
    limits = np.finfo(working_dtype(values.dtype))
    if peak and not float(limits.tiny) * 1e7 < peak < float(limits.max) / 1e7:
        raise ValueError(
            f"the largest value, {peak:.3g}, is too close to the limits of {limits.dtype}: "
            "rescale the data, or enable float64 (JAX_ENABLE_X64=1) and pass float64"
        )
    if varies_in_size and 0 < ends[1] - ends[0] < 3000 * float(limits.eps) * peak:
        warn(
            PrecisionWarning(
                f"the values vary by only {ends[1] - ends[0]:.3g} about {peak:.3g}, too little for "
                f"{limits.dtype} to fit: subtract their mean first, or use float64 "
                "(JAX_ENABLE_X64=1)"
            )
        )


def checked_slices(
    new: Any, mask: Any, mode: Any, shape: tuple[int, ...], labels: Labels, zeros: bool = False
) -> tuple[Given, int, Labels]:
    """New slices along ``mode`` of a fit of this ``shape`` and these ``labels``, in its order; that
    mode counted from 0; and the slices' labels. With ``zeros``, a list keeps those unlisted."""
    mode = checked_mode("mode", mode, len(shape), labels.dims)
    rest, coords = shape[:mode] + shape[mode + 1 :], None
    if places := labels.placement(new, "new", mode):
        coords = labels_of(new).coords[places.axes[mode]] if new.ndim == len(shape) else None
        new, mask = places.applied(new, new, "new"), places.applied(mask, new, "mask")
    mask = aligned(mask, new, "mask")
    if len(new.shape if hasattr(new, "shape") else np.shape(new)) == len(rest):
        single = (*[slice(None)] * mode, None)
        new, mask = (
            number_array(new, "new")[single],
            mask if mask is None else real_array(mask, "mask")[single],
        )
    zeros = zeros and isinstance(new, Entries) and new.fill_value == 0 and mask is None
    if zeros and not is_traced(new) and not np.isnan(new.values).any():
        given = with_unlisted_zeros(new)
    else:
        given = checked_data(new, mask)
    if given.shape[:mode] + given.shape[mode + 1 :] != rest:
        wanted = ", ".join("any" if n == mode else str(length) for n, length in enumerate(shape))
        raise ValueError(
            f"new slices along mode {mode} need the shape ({wanted}), not {given.shape}"
        )
    return given, mode, labels.with_coords(mode, coords)


def check_observed(seen: np.ndarray) -> None:
    """Refuse new slices unless each has been ``seen`` to hold an observation."""
    if not seen.all():
        raise ValueError(f"nothing is observed in new slice {np.argmin(seen)}: leave it out")


def checked_rank(rank: Any, shape: Sequence[int], name: str = "max_rank") -> tuple[int, ...]:
    """One rank for each mode, none above what the shape allows. None gives the largest."""
    largest = full_rank(shape)
    if rank is None:
        return largest
    try:
        ranks = [operator.index(r) for r in (rank if np.ndim(rank) else [rank] * len(shape))]
    except TypeError:
        raise TypeError(
            f"{name} must be an integer or one for each mode, not {rank!r}. "
            "It sets shapes, so under jit it must be static"
        ) from None
    if len(ranks) != len(shape) or min(ranks) < 1:
        raise ValueError(
            f"{name} must be at least 1, as one integer or one for each of the {len(shape)} "
            f"modes, not {rank!r}"
        )
    return tuple(map(min, ranks, largest))


def checked_key(key: Any) -> Any:
    """A raw JAX key, from a key, an integer seed or None."""
    if key is None or isinstance(key, int | np.integer):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    shape = getattr(key, "shape", None)
    if shape == () and jnp.issubdtype(key.dtype, np.integer):
        if not is_traced(key):
            return checked_key(int(key))
        high = key >> 31 >> 1 if key.dtype.itemsize >= 4 else -(key < 0).astype(np.int32)
        return jnp.stack([high.astype(np.uint32), key.astype(np.uint32)])
    if shape not in ((2,), (4,)) or key.dtype != np.uint32:
        raise TypeError(f"key must be an integer seed or one jax.random.key(seed), not {key!r}")
    # An rbg key has four words. An even multiplier keeps its two halves from cancelling.
    return key if shape == (2,) else key[:2] + key[2:] * np.uint32(0x9E3779B8)
