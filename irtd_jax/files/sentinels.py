"""Noticing a number that stands for "no value", such as -200 or -9999."""

import re
from collections.abc import Sequence

import numpy as np

from irtd_jax.cautions import warn
from irtd_jax.files.cautions import ReadingWarning

_ENOUGH_VALUES = 8
_MOST_SERIES = 200  # more are the slices of one quantity, and are judged together


def warn_of_sentinels(values: np.ndarray, names: Sequence[str] = ()) -> None:
    """Warn of an extreme that recurs far from all other values, in any column that is named."""
    apart = 0 < len(names) <= _MOST_SERIES
    found: dict[float, list[tuple[str, int]]] = {}
    for name, series in zip(names, values.T, strict=True) if apart else [("", values.ravel())]:
        for extreme, count in _sentinels(series[np.isfinite(series)]):
            found.setdefault(extreme, []).append((name, count))
    for extreme, places in list(found.items())[:3]:
        where = ", ".join(repr(name) for name, _ in places[:4]) + ", ..." * (len(places) > 4)
        warn(
            ReadingWarning(
                f"{extreme:.10g} occurs {sum(count for _, count in places):,} times"
                f"{f' in {where}' * apart}, far from every other value: "
                f"give --missing={extreme:.10g} if it means that there is no value"
            )
        )


def _sentinels(series: np.ndarray) -> list[tuple[float, int]]:
    found = []
    for extreme in (float(series.min()), float(series.max())) if len(series) else ():
        rest = series[series != extreme]
        count = len(series) - len(rest)
        nines = bool(re.fullmatch(r"-99+(\.9+)?|999+(\.9+)?", f"{extreme:.6g}"))
        if not extreme or len(rest) < _ENOUGH_VALUES or (count < 2 and not nines):
            continue
        low, high = float(rest.min()), float(rest.max())
        gap = max(low - extreme, extreme - high)
        # A quantity that is never negative is far from any negative number, however it ranges.
        alone_below_zero = extreme <= -9 and low >= 0 and extreme % 1 == 0
        far = gap > (high - low) * (0.5 if nines or extreme <= -99 else 3)
        if alone_below_zero or (far and (nines or len(np.unique(rest[:1000])) >= _ENOUGH_VALUES)):
            found.append((extreme, count))
    return found
