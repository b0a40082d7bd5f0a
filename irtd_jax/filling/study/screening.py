"""Values so far from their variable or their neighbours that they can only be mistakes."""

import numpy as np

from irtd_jax.filling.constants import (
    FAR_SLIP,
    FEWEST_SCREENED,
    NEAR_SLIP,
    RECURRING,
    SLIP_GAP,
    TAIL,
)
from irtd_jax.filling.field.bases import Kind
from irtd_jax.filling.study.layout import Layout
from irtd_jax.filling.study.slices import as_rows, by_slice, nearest_seen


def mistakes(data: np.ndarray, layout: Layout) -> np.ndarray:
    """For a slip or a spike, how far out it lies; 0 for every other cell."""
    found = slips(data, layout.variable_mode)
    rest = np.where(found > 0, np.nan, data)
    spikes = np.zeros(data.shape)
    for count, mode in enumerate(layout.modes_of(Kind.ORDERED)):
        far = slips(_jumps(rest, mode, layout.positions[mode]), layout.variable_mode)
        recurring = np.count_nonzero(as_rows(far, mode), axis=1)
        far *= by_slice(recurring < max(3, RECURRING * far.size / len(recurring)), far.ndim, mode)
        spikes = np.minimum(spikes, far) if count else far
        if not spikes.any():
            break
    return found + spikes


def _jumps(data: np.ndarray, mode: int, positions: np.ndarray | None) -> np.ndarray:
    """How far each value stands from both its neighbours, or 0 if it is on a slope or a step."""
    places = np.arange(data.shape[mode])
    positions = places if positions is None else positions
    order = np.argsort(positions)
    fibres, positions = np.moveaxis(data, mode, -1)[..., order], positions[order]
    before, after = nearest_seen(fibres)
    before, after = np.maximum(before[..., :-2], 0), np.minimum(after[..., 2:], places[-1])
    left, right = (np.take_along_axis(fibres, side, -1) for side in (before, after))
    steps = fibres[..., 1:-1] - (left + right) / 2
    # A dry spell says nothing of how far a shower may stand out.
    steps = np.where(
        (steps == 0) & (left == right), np.nan, steps * (abs(steps) > abs(right - left))
    )
    jumps = np.full(fibres.shape, np.nan)
    jumps[..., 1:-1] = steps / np.sqrt(positions[after] - positions[before])  # as a walk spreads
    return np.moveaxis(jumps[..., np.argsort(order)], -1, mode)


def slips(data: np.ndarray, mode: int | None) -> np.ndarray:
    """For a slip, how many widths it lies from its variable's median; 0 for every other cell.

    >>> np.flatnonzero(slips(np.array([3.0, 5, 4, -9999, 6, 5, 3, 4, 7]), None)).tolist()
    [3]
    """
    rows = np.sort(as_rows(data, mode), axis=1)
    last = np.maximum(np.count_nonzero(~np.isnan(rows), axis=1, keepdims=True) - 1, 0)
    tail = np.minimum(np.ceil(TAIL * last).astype(int), last // 2)
    low, middle, high = (np.take_along_axis(rows, at, 1) for at in (tail, last // 2, last - tail))
    width = np.where((high > low) & (last + 1 >= FEWEST_SCREENED), high - low, np.inf)
    middles, widths = (by_slice(vector, data.ndim, mode) for vector in (middle, width))
    # Where most values are equal, the few others lie far apart by chance.
    gap = np.where((low == middle) | (high == middle), SLIP_GAP**3, SLIP_GAP)
    found = np.zeros(data.shape)
    for sign, edge in ((1, high - middle), (-1, middle - low)):
        out = (sign * (rows - middle))[:, ::sign]
        skew = edge / np.maximum(width - edge, width / FAR_SLIP)
        reach = edge + np.clip(NEAR_SLIP * skew**2, NEAR_SLIP, FAR_SLIP) * width
        leaps = (out[:, 1:] > reach) & (out[:, 1:] > gap * out[:, :-1])
        if leaps.any():
            first = by_slice(np.where(leaps, out[:, 1:], np.inf).min(axis=1), data.ndim, mode)
            distance = sign * (data - middles)
            found = np.where(distance >= first, distance / widths, found)
    return found
