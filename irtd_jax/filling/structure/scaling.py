"""Taking data to where a Gaussian process suits it, and back."""

from typing import NamedTuple

import numpy as np

from irtd_jax.filling.structure.layout import ONE_UNIT, Kind, Layout
from irtd_jax.filling.structure.slices import as_rows, by_slice, ends, moments, slice_moments

WELL_SEEN = 30  # values in a typical slice, for a second mode to be standardised too
WORTH_WARPING = 0.02  # nats for each value: a smaller gain does not repay a second process


class Warp(NamedTuple):
    """log(y + shift) for each variable, or y itself where the shift is NaN."""

    shift: np.ndarray
    low: np.ndarray  # the warped values are kept between these, so that none explodes
    high: np.ndarray

    def forward(self, data: np.ndarray) -> np.ndarray:
        logs = np.log(np.maximum(data + self.shift, np.exp(self.low)))
        return np.where(np.isnan(self.shift), data, logs)

    def backward(self, warped: np.ndarray) -> np.ndarray:
        plain = np.exp(np.minimum(warped, self.high)) - self.shift
        return np.where(np.isnan(self.shift), warped, plain)


class Scaling(NamedTuple):
    """(warp(y) − centre) / spread. A constant has the spread 0, and so comes back exactly."""

    centre: np.ndarray
    spread: np.ndarray
    warp: Warp | None = None

    def forward(self, data: np.ndarray) -> np.ndarray:
        warped = data if self.warp is None else self.warp.forward(data)
        return (warped - self.centre) / np.where(self.spread > 0, self.spread, np.inf)

    def backward(self, standard: np.ndarray) -> np.ndarray:
        warped = self.centre + self.spread * standard
        return warped if self.warp is None else self.warp.backward(warped)


def pooled(data: np.ndarray) -> Scaling:
    """One centre and one spread for all the data."""
    return Scaling(*slice_moments(data, None)[1:])


def by_variable(data: np.ndarray, mode: int | None) -> Scaling:
    """Each variable's own centre and spread. One that was never seen takes the others' mean."""
    count, centre, spread = slice_moments(data, mode)
    centre = np.where(count > 0, centre, centre[count > 0].mean())
    return Scaling(centre, np.where(count > 0, spread, spread[count > 0].mean()))


def by_series(data: np.ndarray, layout: Layout, warp: Warp | None = None) -> Scaling:
    """`by_variable`, and then the same along each other mode of variables, such as the stations."""
    data = data if warp is None else warp.forward(data)
    scaling = by_variable(data, layout.variable_mode)
    over = tuple(mode for mode, kind in enumerate(layout.kinds) if kind != Kind.VARIABLES)
    count, centre, spread = moments(data, over)
    if layout.variable_mode not in over and np.median(count) >= WELL_SEEN:
        # Levels that differ far more than a series varies, as rivers' stages do, would drown it.
        within = np.sqrt(
            slice_moments(np.where(count > 1, spread**2, np.nan), layout.variable_mode).mean
        )
        apart = (scaling.spread > ONE_UNIT / 2 * within) & (within > 0)
        own = np.where(apart & (count > 0), centre, scaling.centre)
        scaling = Scaling(own, np.where(apart, within, scaling.spread)) if apart.any() else scaling
    for mode, kind in enumerate(layout.kinds):
        if kind != Kind.VARIABLES or mode == layout.variable_mode:
            continue
        count, centre, spread = slice_moments(scaling.forward(data), mode)
        if np.median(count) >= WELL_SEEN:
            trust = count / (count + WELL_SEEN)
            spread = np.sqrt(trust * spread**2 + 1 - trust)
            scaling = Scaling(
                scaling.centre + scaling.spread * trust * centre, scaling.spread * spread
            )
    return scaling._replace(warp=warp)


def warp_for(
    data: np.ndarray,
    mode: int | None,
    offsets: tuple[float, ...] = (0.1, 0.3, 1.0, 2.0, 5.0),
    sample: int = 5000,
) -> Warp | None:
    """The logarithm that makes each variable most nearly Gaussian, or None if none helps.

    It is log y, or log(y − min + c·sd) for c among the ``offsets``, whichever is likeliest on a
    ``sample`` of the values. A variable with two values, such as an indicator, has no skew to lose.

    >>> skewed = np.exp(np.random.default_rng(0).normal(size=(500, 1)))
    >>> warp_for(skewed, 1).shift.item(), warp_for(np.log(skewed), 1)
    (0.0, None)
    """
    least, most = (end.reshape(-1, 1) for end in ends(data, mode))
    rows = as_rows(data, mode)
    if rows.shape[1] > sample:
        rows = rows[:, np.random.default_rng(0).choice(rows.shape[1], sample, replace=False)]
    count, _, deviation = moments(rows, (1,))
    between = np.any((rows > least) & (rows < most), axis=1, keepdims=True)
    deviation = np.where(between & (deviation > 0), deviation, np.nan)
    shifts = [np.where(least > 0, 0, np.nan), *(c * deviation - least for c in offsets)]
    chosen, best = np.full(least.shape, np.nan), WORTH_WARPING + 2 / np.maximum(count, 1)
    for shift in shifts:
        _, jacobian, spread = moments(np.log(rows + shift), (1,))
        gain = np.log(deviation / np.where(spread > 0, spread, np.nan)) - jacobian
        chosen, best = np.where(gain > best, shift, chosen), np.fmax(gain, best)
    if np.isnan(chosen).all():
        return None
    parts = (chosen, np.log(least + chosen) - 1, np.log(most + chosen) + 1)
    return Warp(*(by_slice(part, data.ndim, mode) for part in parts))
