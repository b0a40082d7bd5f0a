"""Where each hole lies among the observations along the ordered modes."""

from collections.abc import Iterator

import numpy as np

from irtd_jax.filling.constants import DEPTHS
from irtd_jax.filling.field.bases import Kind
from irtd_jax.filling.study.layout import Layout
from irtd_jax.filling.study.slices import nearest_seen


def depth_classes(data: np.ndarray, layout: Layout) -> np.ndarray:
    """How many of `DEPTHS` each cell passes. Depth is a random walk's variance, 1 in a lone hole.

    >>> series = np.array([0, np.nan, 0, *[np.nan] * 9, 0])
    >>> depth_classes(series, Layout((Kind.ORDERED,), None, (0,), (None,))).tolist()
    [0, 0, 0, 1, 1, 2, 2, 2, 2, 2, 1, 1, 0]
    """
    classes = np.full(data.shape, len(DEPTHS) * (Kind.ORDERED in layout.kinds), np.int8)
    for behind, ahead in _distances(data, layout):
        with np.errstate(divide="ignore"):
            depth = 2 / (1 / behind + 1 / ahead)
        classes = np.minimum(classes, sum((depth > step).astype(np.int8) for step in DEPTHS))
    return classes


def beyond_the_edge(data: np.ndarray, layout: Layout) -> np.ndarray:
    """True for the holes that go on from observations, but lie between none."""
    between, beside = np.zeros((2, *data.shape), bool)
    for behind, ahead in _distances(data, layout):
        between |= np.isfinite(behind + ahead)
        beside |= np.isfinite(np.minimum(behind, ahead))
    return beside & ~between


def _distances(data: np.ndarray, layout: Layout) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each ordered mode, the usual steps to the nearest observation on each side."""
    for mode in layout.modes_of(Kind.ORDERED):
        at = layout.positions[mode]
        at = np.arange(data.shape[mode]) if at is None else at
        order = np.argsort(at)
        at = (at[order] / np.median(np.diff(at[order]))).astype(np.float32)
        before, after = nearest_seen(np.moveaxis(data, mode, -1)[..., order])
        ends = np.append(at, np.array([np.inf, -np.inf], at.dtype))  # at the length, and at −1
        behind, ahead = (
            np.moveaxis(steps[..., np.argsort(order)], -1, mode)
            for steps in (at - ends[before], ends[after] - at)
        )
        yield behind, ahead
