"""How data is laid out for the process: on an even grid, its longest mode last, in copies."""

import math
from typing import NamedTuple

import numpy as np

from irtd_jax.filling.structure.layout import Kind, Kinds, Layout

ROOMY = 1_000_000  # cells, up to which a stretched grid is cheap


def even_grid(positions: np.ndarray, stretch: float, pause: int = 64) -> np.ndarray:
    """The grid point of each position, on a grid at most about ``stretch`` times as long.

    A gap of over ``pause`` steps, and over a twentieth of the series, is a break between pieces:
    little is carried across one whatever its length, so it is cut to that.

    >>> even_grid(np.array([0.0, 0.5, 1, 3, 3.5, 9000]), 20).tolist()
    [0, 1, 2, 6, 7, 71]
    """
    order = np.argsort(positions)
    gaps = np.diff(positions[order])
    steps = np.round(gaps / np.quantile(gaps, 0.1, method="lower"))
    steps = np.clip(steps, 1, max(pause, len(steps) // 20))
    while steps.sum() > stretch * len(steps):  # the longest gaps give way first
        steps = np.minimum(steps, np.floor(0.8 * steps.max()))
    points = np.zeros(len(positions), int)
    points[order[1:]] = np.cumsum(steps)
    return points


class Grid(NamedTuple):
    order: tuple[int, ...]  # a short last axis makes products slow
    kinds: Kinds  # of the arranged array
    points: dict[int, np.ndarray]  # for each mode that is uneven, or is padded
    lengths: dict[int, int]  # of those modes
    # Small data is drawn in copies, up to this many cells, or one draw's luck would be learned.
    few_cells: int = 20_000
    most_copies: int = 8

    def arranged(self, array: np.ndarray, blank: float, copied: bool = False) -> np.ndarray:
        """``array`` as (copies, ...), with ``blank`` at the grid points that it lacks."""
        for mode, points in self.points.items():
            shape = (*array.shape[:mode], self.lengths[mode], *array.shape[mode + 1 :])
            spaced = np.full(shape, blank, array.dtype)
            np.moveaxis(spaced, mode, 0)[points] = np.moveaxis(array, mode, 0)
            array = spaced
        copies = min(max(self.few_cells // array.size, 1), self.most_copies) if copied else 1
        return np.repeat(array.transpose(self.order)[None], copies, axis=0)

    def restored(self, copy: np.ndarray) -> np.ndarray:
        """One copy in the data's own layout."""
        array = copy.transpose(np.argsort(self.order))
        for mode, points in self.points.items():
            array = array.take(points, mode)
        return array


def grid_for(
    shape: tuple[int, ...], layout: Layout, most_stretch: float = 12, long: int = 512
) -> Grid:
    """The grid for data of this shape. Large data is stretched less.

    A ``long`` mode is padded, since the FFT of a length with a large prime factor is slow.
    """
    from scipy.fft import next_fast_len

    uneven = {
        mode: positions
        for mode, positions in enumerate(layout.positions)
        if positions is not None and layout.kinds[mode] == Kind.ORDERED
    }
    stretch = min(max(ROOMY / math.prod(shape), 2), most_stretch) ** (1 / max(len(uneven), 1))
    order = tuple(np.argsort(shape, kind="stable").tolist())
    kinds = (Kind.SAMPLES, *(layout.kinds[mode] for mode in order))
    points = {mode: even_grid(at, stretch) for mode, at in uneven.items()}
    for mode in layout.modes_of(Kind.ORDERED):
        if shape[mode] > long and next_fast_len(shape[mode]) > shape[mode]:
            points.setdefault(mode, np.arange(shape[mode]))
    ends = {mode: int(at.max()) + 1 for mode, at in points.items()}
    lengths = {mode: next_fast_len(end) if end > long else end for mode, end in ends.items()}
    return Grid(order, kinds, points, lengths)
