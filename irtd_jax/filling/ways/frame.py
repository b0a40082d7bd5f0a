"""How data is laid out for the field: on an even grid, its longest mode last, in several copies."""

import math
from typing import NamedTuple

import numpy as np

from irtd_jax.filling.constants import FEW_CELLS, MOST_COPIES, MOST_STRETCH, ROOMY
from irtd_jax.filling.field.bases import Kind, Kinds
from irtd_jax.filling.study.layout import Layout


def even_grid(positions: np.ndarray, stretch: float) -> np.ndarray:
    """The grid point of each position, on a grid at most about ``stretch`` times as long.

    >>> even_grid(np.array([0.0, 0.5, 1, 3, 3.5]), 10).tolist()
    [0, 1, 2, 6, 7]
    """
    order = np.argsort(positions)
    gaps = np.diff(positions[order])
    steps = np.maximum(np.round(gaps / np.quantile(gaps, 0.1, method="lower")), 1)
    # The longest gaps give way first: across one, little is carried whatever its length.
    while steps.sum() > stretch * len(steps):
        steps = np.minimum(steps, np.floor(0.8 * steps.max()))
    points = np.zeros(len(positions), int)
    points[order[1:]] = np.cumsum(steps)
    return points


class Frame(NamedTuple):
    order: tuple[int, ...]  # a short last axis makes products slow
    kinds: Kinds  # of the arranged array
    grids: dict[int, np.ndarray]

    def arranged(self, array: np.ndarray, blank: float) -> np.ndarray:
        """``array`` as (copies, ...), with ``blank`` at the grid points that it lacks."""
        for mode, points in self.grids.items():
            shape = (*array.shape[:mode], points.max() + 1, *array.shape[mode + 1 :])
            spaced = np.full(shape, blank, array.dtype)
            np.moveaxis(spaced, mode, 0)[points] = np.moveaxis(array, mode, 0)
            array = spaced
        copies = min(max(FEW_CELLS // array.size, 1), MOST_COPIES)
        return np.repeat(array.transpose(self.order)[None], copies, axis=0)

    def restored(self, copy: np.ndarray) -> np.ndarray:
        """One copy in the data's own layout."""
        array = copy.transpose(np.argsort(self.order))
        for mode, points in self.grids.items():
            array = array.take(points, mode)
        return array


def frame_for(shape: tuple[int, ...], layout: Layout) -> Frame:
    """The frame for data of this shape."""
    uneven = {
        mode: positions
        for mode, positions in enumerate(layout.positions)
        if positions is not None and layout.kinds[mode] == Kind.ORDERED
    }
    stretch = min(max(ROOMY / math.prod(shape), 2), MOST_STRETCH) ** (1 / max(len(uneven), 1))
    order = tuple(np.argsort(shape, kind="stable").tolist())
    kinds = (Kind.SAMPLES, *(layout.kinds[mode] for mode in order))
    return Frame(order, kinds, {mode: even_grid(at, stretch) for mode, at in uneven.items()})
