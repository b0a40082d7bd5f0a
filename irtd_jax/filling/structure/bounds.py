"""The limits of the filled values: the user's, or those that the observed values show."""

from typing import Any, NamedTuple

import numpy as np

from irtd_jax.entries import real_array
from irtd_jax.filling.structure.slices import ends, rest_of

ENOUGH_FOR_BOUNDS = 10  # values, before their staying within a limit says anything
TOP_RATING = 10  # whole or half numbers up to this are a rating scale


class Bounds(NamedTuple):
    """Arrays that broadcast to the data, infinite where there is no limit."""

    low: np.ndarray
    high: np.ndarray

    def clip(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.low, self.high)

    def within(self, low: np.ndarray, high: np.ndarray) -> "Bounds":
        """These limits, narrowed by others that are NaN where they say nothing."""
        return Bounds(np.fmax(self.low, self.clip(low)), np.fmin(self.high, self.clip(high)))

    def only(self, cells: np.ndarray) -> "Bounds":
        """These limits in the true ``cells``, and none elsewhere."""
        return Bounds(np.where(cells, self.low, -np.inf), np.where(cells, self.high, np.inf))

    def hold_for(self, data: np.ndarray) -> bool:
        """Whether they describe the observed values as well, and not only the holes."""
        each_its_own = any(limit.size == data.size for limit in self)
        return not (each_its_own or np.any((data < self.low) | (data > self.high)))


UNBOUNDED = Bounds(np.array(-np.inf), np.array(np.inf))


def checked_bounds(bounds: Any, shape: tuple[int, ...]) -> Bounds | None:
    """The user's ``bounds``, or None for "auto"."""
    wanted = 'bounds must be "auto", None or (low, high), each None, a number or an array'
    if isinstance(bounds, str):
        if bounds != "auto":
            raise ValueError(f"{wanted}, not {bounds!r}")
        return None
    if bounds is None:
        return UNBOUNDED
    if not isinstance(bounds, tuple | list | np.ndarray) or not np.iterable(bounds):
        raise TypeError(f"{wanted}, not {bounds!r}")
    if len(bounds) != 2:
        raise ValueError(f"{wanted}, but it has {len(bounds)} items")
    low, high = (_limit(*pair, shape) for pair in zip(bounds, UNBOUNDED, strict=True))
    if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ValueError("bounds leave no room: give (low, high) with low no greater than high")
    return Bounds(low, high)


def _limit(given: Any, absent: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if given is None:
        return absent
    limit = np.asarray(real_array(given, "bounds"), float)
    try:
        np.broadcast_to(limit, shape)
    except ValueError:
        raise ValueError(
            f"a bound has shape {limit.shape}, which does not broadcast to the data's {shape}: "
            "give a number, one for each column, or one for each entry"
        ) from None
    return np.where(np.isnan(limit), absent, limit)


def bounds_shown_by(data: np.ndarray, mode: int | None) -> Bounds:
    """The limits that each variable keeps to, or that all the data does.

    Nothing is held to its observed range without a reason, since a trend may leave that.

    >>> rain = np.array([0, 0, 3.2, 0, 0.4, 0, 0, 17.1, 0, 0])
    >>> [limit.item() for limit in bounds_shown_by(rain, None)]
    [0.0, inf]
    """
    own, whole = _shown(data, mode), _shown(data, None)
    # One variable's ceiling says nothing of another's, unless that has too few values to tell.
    scarce = np.sum(~np.isnan(data), rest_of(data.ndim, mode), keepdims=True) < ENOUGH_FOR_BOUNDS
    high = np.where(scarce | (whole.high <= TOP_RATING), np.minimum(own.high, whole.high), own.high)
    return Bounds(np.maximum(own.low, whole.low), high)


def _shown(
    data: np.ndarray,
    mode: int | None,
    piled: float = 0.02,
    least_pile: int = 3,
    full_scales: tuple[int, ...] = (1, 100, 255),
) -> Bounds:
    """An end is a limit if the share ``piled`` of the values, and ``least_pile``, lie there, or if
    it is one of the ``full_scales`` of shares, percentages and 8-bit pictures."""

    def count(chosen: np.ndarray) -> np.ndarray:
        return np.sum(chosen, rest_of(data.ndim, mode), keepdims=True)

    total, (least, most) = count(~np.isnan(data)), ends(data, mode)
    pile = np.maximum(piled * total, least_pile)
    rating = (count(data * 2 == np.round(data * 2)) == total) & (
        np.fmax(most, -least) <= TOP_RATING
    )
    rating &= total >= 3 * TOP_RATING
    low = np.where(least >= 0, 0, -np.inf)
    high = np.where((least >= 0) & (most <= 1), 1, np.inf)
    high = np.where((least >= 0) & np.isin(most, full_scales), most, high)
    low = np.where(rating | (count(data == least) >= pile), least, low)
    high = np.where(rating | (count(data == most) >= pile), most, high)
    return Bounds(
        np.where(total >= ENOUGH_FOR_BOUNDS, low, -np.inf),
        np.where(total >= ENOUGH_FOR_BOUNDS, high, np.inf),
    )


def mean_within(bounds: Bounds, centre: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """The mean of a normal value that is known to lie within ``bounds``.

    >>> below_zero = Bounds(np.array(-np.inf), np.array(0.0))
    >>> mean_within(below_zero, np.zeros(1), np.ones(1)).round(3).tolist()
    [-0.798]
    """
    from scipy.special import log_ndtr

    with np.errstate(all="ignore"):
        low, high = ((limit - centre) / deviation for limit in bounds)
        sign = np.where(low > -high, -1, 1)  # the lower tail is the accurate one
        low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
        mass = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
        pull = (np.exp(-(low**2) / 2 - mass) - np.exp(-(high**2) / 2 - mass)) / np.sqrt(2 * np.pi)
        return bounds.clip(centre + np.where(np.isfinite(pull), sign * pull * deviation, 0))
