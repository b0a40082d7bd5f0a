"""Values so far from their variable or their neighbours that they can only be wrong."""

import re

import numpy as np

from irtd_jax.filling.structure.bounds import Bounds
from irtd_jax.filling.structure.layout import Kind, Layout
from irtd_jax.filling.structure.slices import as_rows, by_slice, nearest_seen

RECURRING = 0.1  # a spike at one place in this share of the series is a line, and no outlier
FEWEST_SCREENED = 8  # values, for their width to mean anything


def outliers(data: np.ndarray, layout: Layout) -> np.ndarray:
    """For an extreme value or a spike, how far out it lies; 0 for every other cell."""
    found = extremes(data, layout.variable_mode)
    rest = np.where(found > 0, np.nan, data)
    spikes = np.zeros(data.shape)
    for count, mode in enumerate(layout.modes_of(Kind.ORDERED)):
        far = extremes(_jumps(rest, mode, layout.positions[mode]), layout.variable_mode)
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


def extremes(
    data: np.ndarray,
    mode: int | None,
    trimmed: float = 0.02,
    near: float = 2,
    far: float = 10,
    leap: float = 3,
) -> np.ndarray:
    """How many widths an extreme value lies from its variable's median; 0 for every other cell.

    The width leaves out the share ``trimmed`` at each end. The fence stands ``near`` widths beyond
    it for an even variable, and up to ``far`` for a skewed one. A long tail is continuous, so the
    value must also be ``leap`` times further out than the one before.

    >>> np.flatnonzero(extremes(np.array([3.0, 5, 4, -9999, 6, 5, 3, 4, 7]), None)).tolist()
    [3]
    """
    rows = np.sort(as_rows(data, mode), axis=1)
    last = np.maximum(np.count_nonzero(~np.isnan(rows), axis=1, keepdims=True) - 1, 0)
    tail = np.minimum(np.ceil(trimmed * last).astype(int), last // 2)
    low, middle, high = (np.take_along_axis(rows, at, 1) for at in (tail, last // 2, last - tail))
    width = np.where((high > low) & (last + 1 >= FEWEST_SCREENED), high - low, np.inf)
    middles, widths = (by_slice(vector, data.ndim, mode) for vector in (middle, width))
    # Where most values are equal, the few others lie far apart by chance.
    gap = np.where((low == middle) | (high == middle), leap**3, leap)
    found = np.zeros(data.shape)
    for sign, edge in ((1, high - middle), (-1, middle - low)):
        out = (sign * (rows - middle))[:, ::sign]
        skew = edge / np.maximum(width - edge, width / far)
        reach = edge + np.clip(near * skew**2, near, far) * width
        leaps = (out[:, 1:] > reach) & (out[:, 1:] > gap * out[:, :-1])
        if leaps.any():
            first = by_slice(np.where(leaps, out[:, 1:], np.inf).min(axis=1), data.ndim, mode)
            distance = sign * (data - middles)
            found = np.where(distance >= first, distance / widths, found)
    return found


def without_codes(data: np.ndarray, mode: int | None) -> Bounds:
    """The range beyond which each variable has codes for "no value", whatever their share.

    >>> snow = np.array([0.0, 0, 3, 997, 0, 12, 997, 0, 999, 1, 0, 0])
    >>> snow[snow > without_codes(snow, None).high].tolist()
    [997.0, 997.0, 999.0]
    """
    rows = as_rows(data, mode)
    low, high = np.array([_usual_range(row[~np.isnan(row)]) for row in rows]).T
    return Bounds(by_slice(low, data.ndim, mode), by_slice(high, data.ndim, mode))


def _usual_range(values: np.ndarray, most: int = 4, apart: float = 3) -> tuple[float, float]:
    """The range without codes: up to ``most`` far values at either end, which repeat.

    Far is ``apart`` times the range of the rest. A run of nines is known as a code, and need only
    lie as far again as the rest is wide, or below zero where nothing else is.
    """
    distinct, counts = np.unique(values, return_counts=True)
    ends = [-np.inf, np.inf]
    if not np.any(counts > 1):
        return ends[0], ends[1]
    for side, sign in enumerate((-1, 1)):
        outward, repeats = distinct[::sign], counts[::sign]
        for count in range(min(most, len(distinct) - 2), 0, -1):
            rest, codes = outward[:-count], outward[-count:]
            if repeats[-count:].max() < 2 or not codes.all():
                continue
            gap, width = abs(codes[0] - rest[-1]), abs(rest[-1] - rest[0])
            if any(re.fullmatch(r"-?99+(\.9+)?", f"{code:.7g}") for code in codes):
                far = gap > width or (codes[0] < 0 <= rest[-1])
                far &= bool(np.all(np.abs(codes - rest[-1]) > abs(codes[-1]) / 20))
                far &= repeats[:-count].sum() >= FEWEST_SCREENED
            else:
                far = gap > apart * width and len(rest) >= FEWEST_SCREENED
                far &= bool(repeats[-count:].min() > 2 and not np.any(codes % 1))
            if far:
                ends[side] = (rest[-1] + codes[0]) / 2
                distinct, counts = rest[::sign], repeats[:-count][::sign]
                break
    return ends[0], ends[1]
