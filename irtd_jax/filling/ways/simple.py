"""The ways that a user would try first, which the average must never fall behind."""

import numpy as np

from irtd_jax.filling.field.bases import Kind
from irtd_jax.filling.study.layout import Layout
from irtd_jax.filling.study.scaling import by_variable
from irtd_jax.filling.study.slices import moments, nearest_seen


def series_mean(data: np.ndarray, layout: Layout) -> np.ndarray:
    """Each series' mean over its times or samples, or its variable's if it was never seen."""
    over = tuple(
        mode
        for mode, kind in enumerate(layout.kinds)
        if kind != Kind.VARIABLES and mode != layout.variable_mode
    )
    count, mean, _ = moments(data, over)
    return np.where(count > 0, mean, by_variable(data, layout.variable_mode).centre)


def straight_line(data: np.ndarray, mode: int, positions: np.ndarray | None) -> np.ndarray:
    """Lines between the nearest observations along ``mode``, level past the ends; NaN if none.

    >>> straight_line(np.array([np.nan, 1, np.nan, 5]), 0, np.array([0.0, 1, 2, 5])).tolist()
    [1.0, 1.0, 2.0, 5.0]
    """
    places = np.arange(data.shape[mode])
    positions = places if positions is None else positions
    order = np.argsort(positions)
    fibres, positions = np.moveaxis(data, mode, -1)[..., order], positions[order]
    before, after = nearest_seen(fibres)
    before = np.where(before < 0, after, before) % len(places)
    after = np.where(after == len(places), before, after)
    span = positions[after] - positions[before]
    share = (positions - positions[before]) / np.where(span > 0, span, np.inf)
    left, right = (np.take_along_axis(fibres, side, -1) for side in (before, after))
    return np.moveaxis((left + share * (right - left))[..., np.argsort(order)], -1, mode)
