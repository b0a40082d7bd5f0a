"""Values so far from the rest of their variable that they can only be slips or sentinels."""

import numpy as np

from irtd_jax.filling.study.slices import as_rows, by_slice

TAIL = 0.02  # of the values, at each end
NEAR, FAR = 2, 10  # times the width between the tails: for an even variable, and a skewed one
GAP = (
    3  # a long tail is continuous, but a slip is this many times further out than the value before
)
FEWEST = 8


def slips(data: np.ndarray, mode: int | None) -> np.ndarray:
    """For a slip, how many widths it lies from its variable's median; 0 for every other cell.

    >>> np.flatnonzero(slips(np.array([3.0, 5, 4, -9999, 6, 5, 3, 4, 7]), None)).tolist()
    [3]
    """
    rows = np.sort(as_rows(data, mode), axis=1)
    last = np.maximum(np.count_nonzero(~np.isnan(rows), axis=1, keepdims=True) - 1, 0)
    tail = np.minimum(np.ceil(TAIL * last).astype(int), last // 2)
    low, middle, high = (np.take_along_axis(rows, at, 1) for at in (tail, last // 2, last - tail))
    width = np.where((high > low) & (last + 1 >= FEWEST), high - low, np.inf)
    middles, widths = (by_slice(vector, data.ndim, mode) for vector in (middle, width))
    found = np.zeros(data.shape)
    for sign, edge in ((1, high - middle), (-1, middle - low)):
        out = (sign * (rows - middle))[:, ::sign]
        skew = edge / np.maximum(width - edge, width / FAR)
        reach = edge + np.clip(NEAR * skew**2, NEAR, FAR) * width
        leaps = (out[:, 1:] > reach) & (out[:, 1:] > GAP * out[:, :-1])
        if leaps.any():
            first = by_slice(np.where(leaps, out[:, 1:], np.inf).min(axis=1), data.ndim, mode)
            distance = sign * (data - middles)
            found = np.where(distance >= first, distance / widths, found)
    return found
