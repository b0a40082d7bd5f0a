"""The steps of a series of times: whether they are regular, and which times lie far away."""

from collections.abc import Iterator

import numpy as np

_MOST_GROWTH = 2  # a table that skips more steps than it lists is not a regular series
_ENOUGH_TIMES = 12  # to call one of them far
_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
_MONTHS_OF_CHANGE = (2, 3, 8, 9, 10)  # of the clocks, counted from 0


def steps_of(moments: np.ndarray) -> np.ndarray | None:
    """Every step of the regular series that sorted, distinct moments belong to, if they do."""
    if len(moments) < 3:
        return None
    for ticks, offsets in _on_even_scales(moments):
        gaps = np.diff(ticks)
        step = gaps.min()
        if not step or 2 * np.count_nonzero(gaps == step) < len(gaps) or (gaps % step).any():
            continue
        if (gaps == step).all():
            return moments
        if (ticks[-1] - ticks[0]) // step >= 4 * _MOST_GROWTH * len(ticks):
            return None
        steps = np.arange(ticks[0], ticks[-1] + step, step)
        if ticks.dtype == moments.dtype:
            steps = steps[_in_working_hours(steps, ticks)]
        steps = steps.astype(moments.dtype) + offsets[np.searchsorted(ticks, steps, "right") - 1]
        return steps if len(steps) <= _MOST_GROWTH * len(moments) else None
    return None


def near(moments: np.ndarray) -> slice:
    """The sorted, distinct moments without the few at either end that lie far from all others."""
    if len(moments) < _ENOUGH_TIMES:
        return slice(0, len(moments))
    gaps, most = np.diff(moments).astype(float), min(1 + len(moments) // 100, 5)
    inner = gaps[most:-most]
    far = gaps > max(inner.sum() / 2, 10 * inner.max())
    early, late = (np.flatnonzero(end[:most]).max(initial=-1) + 1 for end in (far, far[::-1]))
    return slice(int(early), int(len(moments) - late))


def iso_labels(moments: np.ndarray) -> list[str]:
    """Moments as text, down to the finest unit that any of them needs."""
    exact = (unit for unit in ("D", "m", "s") if (moments.astype(f"M8[{unit}]") == moments).all())
    labels = np.datetime_as_string(moments, next(exact, "us"))  # type: ignore[call-overload]
    return [label.replace("T", " ") for label in labels.tolist()]


def _on_even_scales(moments: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The moments as ticks plus offsets: in months, as they are, and without summer time."""
    for later in (0, 1) if moments[1] - moments[0] >= 28 * _DAY else ():
        months = moments.astype("M8[M]") + np.timedelta64(later, "M")
        offsets = moments - months
        if (offsets == offsets[0]).all():
            yield months, offsets
    yield moments, moments - moments
    # Local midnights, stored in UTC, move by an hour in spring and back in autumn.
    offsets = (moments - moments[0] + 12 * _HOUR) % _DAY - 12 * _HOUR
    after = moments[1:][offsets[1:] != offsets[:-1]].astype("M8[M]")
    seasonal = np.isin(after.astype(int) % 12, _MONTHS_OF_CHANGE).all()
    if np.ptp(offsets) == _HOUR and seasonal and len(np.unique(after)) == len(after):
        yield moments - offsets, offsets


def _in_working_hours(steps: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """False for a time of day or a weekday that the table passes over again and again."""
    kept = np.ones(len(steps), bool)
    day = _DAY // np.timedelta64(1, "us")
    for period, unit in ((day, 1), (7 * day, day)):
        wanted, listed = (
            t.astype("M8[us]").astype(np.int64) % period // unit for t in (steps, moments)
        )
        if moments[-1] - moments[0] >= np.timedelta64(2 * period, "us"):
            kept &= np.isin(wanted, listed)
    return kept
