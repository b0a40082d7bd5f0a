"""A mode of times as a whole: its first and last time and its step, without any far time."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from irtd_jax.files.source import Axis
from irtd_jax.files.times.steps import iso_labels, near, steps_of

_SECONDS = {"day": 86_400, "hour": 3600, "minute": 60}
_DAYS_A_MONTH = 30.4


class Span(TypedDict):
    """How a mode's times were read."""

    mode: int
    first: str
    last: str
    step: str | None  # such as "15 minutes", and None if the times are not regular


def spans_of(axes: Sequence[Axis]) -> list[Span]:
    """The span of each mode that holds times."""
    spans = []
    for mode, axis in enumerate(axes):
        if axis.positions is None or not (axis.positions.dtype.kind == "M" or axis.in_days):
            continue
        moments, slices = np.unique(axis.positions, return_index=True)
        moments, slices = moments[near(moments)], slices[near(moments)]
        if axis.in_days and axis.labels:
            first, last = axis.labels[slices[0]], axis.labels[slices[-1]]
            gaps = np.diff(moments) * _SECONDS["day"]
            steady = len(gaps) and 2 * np.sum(np.abs(gaps / gaps.min() - 1) < 0.11) >= len(gaps)
            gaps = gaps if steady else gaps[:0]
        else:
            first, last = (axis.describe or iso_labels)(moments[[0, -1]])
            regular = moments if len(moments) == 2 else steps_of(moments)
            gaps = np.diff(moments[:0] if regular is None else regular) / np.timedelta64(1, "s")
        spans.append(
            Span(mode=mode, first=first, last=last, step=_step(gaps) if len(gaps) else None)
        )
    return spans


def unstretched(axis: Axis) -> Axis:
    """The axis with each far time moved to a step beyond the rest, so that it stretches no grid."""
    if axis.positions is None or axis.positions.dtype.kind != "M":
        return axis
    moments, index = np.unique(axis.positions, return_inverse=True)
    inside, places = near(moments), np.arange(len(moments))
    if len(moments[inside]) == len(moments):
        return axis
    nearest = places.clip(inside.start, inside.stop - 1)
    return axis.at((moments[nearest] + (places - nearest) * np.diff(moments[inside]).min())[index])


def _step(gaps: np.ndarray) -> str:
    """The usual one of some gaps in seconds, in words."""
    seconds = float(np.quantile(gaps, 0.5, method="lower"))
    days = seconds / _SECONDS["day"]
    months = round(days / _DAYS_A_MONTH)
    if months and abs(days - months * _DAYS_A_MONTH) < 2.5 and (np.ptp(gaps) or days % 7):
        count, unit = (months, "month") if months % 12 else (months // 12, "year")
        return f"{count} {unit}{'s' * (count > 1)}"
    unit = next((name for name, size in _SECONDS.items() if not seconds % size), "second")
    return f"{seconds / _SECONDS.get(unit, 1):g} {unit}{'s' * (seconds != _SECONDS.get(unit, 1))}"
