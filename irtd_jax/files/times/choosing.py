"""Choosing among the readings of a column of dates: the one that is in order and regular."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irtd_jax.files.times.forms import Form
from irtd_jax.files.times.steps import iso_labels, near, steps_of

_ENOUGH = 5  # fewer dates are in order, or regular, by chance
_ENOUGH_PAIRS = 12  # of bare numbers such as 01/05, which may as well be codes
_YEARS_AHEAD = 10  # a year of two digits lies at most this far ahead, unless the rows say otherwise


class Reading(NamedTuple):
    """One way to read a column's distinct labels, which are in the order of the rows."""

    form: Form
    moments: np.ndarray
    ordered: bool
    regular: bool

    @property
    def merit(self) -> int:
        """2 if the rows are both in order and regular under it."""
        return self.ordered + self.regular


def judged(form: Form, moments: np.ndarray) -> Reading:
    """A reading, with whichever years suit the rows best if the labels leave them open."""
    if not form.parts or "%Y" in form.parts:
        return _judged(form, moments)
    placed = _centuries(moments) if "%y" in form.parts else _years(moments)
    best = _judged(form, placed[0])
    for other in (_judged(form, each) for each in placed[1:]):
        tighter = other.regular and np.ptp(other.moments) < 0.9 * np.ptp(best.moments)
        # A wrap that only moves a few rows a whole period away explains nothing.
        gaps = [np.diff(np.unique(r.moments)).max(initial=0) for r in (best, other)]
        whole = gaps[1] <= max(gaps[0], np.ptp(other.moments) / 4)
        best = other if whole and other.merit + tighter > best.merit else best
    return best


def unwound(parts: str, moments: np.ndarray) -> np.ndarray:
    """Each row's moment, where the rows run on through several years that have no number.

    Likewise through several centuries, for years of two digits. Rows that are not then a regular
    series are left as they are.
    """
    turns = np.cumsum(np.diff(moments, prepend=moments[:1]).astype(float) < 0)
    if not parts or "%Y" in parts or not 0 < turns[-1] < len(moments) / _ENOUGH_PAIRS:
        return moments
    if "%y" in parts:
        placed = _not_far_ahead(_later(moments, 100 * turns))
    else:
        leap_day = moments.astype("M8[D]") == np.datetime64("2000-02-29")
        placed = _later(moments, turns - turns[leap_day][:1].sum())
    distinct = np.unique(placed)
    gaps = np.diff(placed)
    smooth = gaps[np.diff(turns) > 0].max() <= 2 * gaps[np.diff(turns) == 0].max()
    return placed if smooth and steps_of(distinct) is not None else moments


def choose(
    readings: Sequence[Reading], labels: Sequence[str], name: str, asked: str | None
) -> tuple[Reading | None, str | None]:
    """The reading to take, and a caution if it is not the only one in order and regular.

    Raises ``ValueError`` if the choice would decide the order of the rows, and nothing settles it.
    """
    if asked and (flagged := [r for r in readings if r.form.flag == asked or not r.form.flag]):
        return max(flagged, key=lambda reading: bool(reading.form.flag)), None
    if asked and "%" not in asked and any(reading.form.usual for reading in readings):
        raise ValueError(f"the dates in column {name!r} are not {asked}: check --dates")
    rivals = _rivals(readings, labels)
    best = [r for r in rivals if r.merit == max(other.merit for other in rivals)]
    if len(rivals) < 2 or (len(best) == 1 and best[0].merit == 2):
        return next(iter(best), None), None
    orders = {np.argsort(reading.moments, kind="stable").tobytes() for reading in rivals}
    row = int(np.argmax(rivals[0].moments != rivals[1].moments))
    flags = " or ".join(f"--dates {r.form.flag or _format(r.form, labels[row])}" for r in rivals)
    start = f"column {name!r} has dates such as {labels[row]!r}"
    if len(orders) > 1 and not all(r.regular and (r.ordered or len(best) == 1) for r in best):
        raise ValueError(f"{start}, whose order depends on how they are read: give {flags}")
    # The firsts of the months, read the other way, would be twelve days of each January.
    taken = min(best, key=lambda reading: _unevenness(reading.moments))
    meaning = iso_labels(taken.moments[row : row + 1])[0][
        0 if "%y" in taken.form.parts.lower() else 5 :
    ]
    caution = f"{start}, taken as {meaning} though it can be read another way: give {flags}"
    return taken, caution if len(labels) > 2 else None


def _rivals(readings: Sequence[Reading], labels: Sequence[str]) -> list[Reading]:
    """The readings that deserve a hearing, without those that say the same as another."""
    dotted = labels[0].lstrip("0123456789")[:1] == "."  # as only those write who put the day first
    usual = [r for r in readings if r.form.usual and not (dotted and r.form.flag == "month-first")]
    bar, rivals = max((reading.merit for reading in usual), default=-1), [*usual]
    for reading in readings if len(labels) >= _ENOUGH or not usual else ():
        bare = reading.form.parts.count("%") == 2 and "%b" not in reading.form.parts
        shaped = all(len(label) >= 5 or "/" in label for label in labels[:50])
        if bare and not (reading.regular and shaped and len(labels) >= _ENOUGH_PAIRS):
            continue
        if reading.merit > bar or (reading.merit == 2 and not reading.form.usual):
            rivals.append(reading)
    return list({reading.moments.tobytes(): reading for reading in rivals[::-1]}.values())[::-1]


def _judged(form: Form, moments: np.ndarray) -> Reading:
    distinct = np.unique(moments)
    inside = distinct[near(distinct)]
    gaps = np.diff(moments[(moments >= inside[0]) & (moments <= inside[-1])]).astype(float)
    regular = len(inside) >= _ENOUGH - 1 and steps_of(inside) is not None
    # Days of one month, with the day and the year exchanged, fall on one day of each year.
    day = inside[0].item().day
    yearly = bool((np.diff(inside) >= np.timedelta64(365, "D")).all())
    regular = regular and not (yearly and "%y" in form.parts and 1 < day < 30)
    return Reading(form, moments, bool((gaps >= 0).all() or (gaps <= 0).all()), regular)


def _starts(moments: np.ndarray, period: np.timedelta64) -> list[np.datetime64]:
    """Where a series that wraps around may begin: after its longest gap, or in its first row."""
    distinct = np.unique(moments)
    gaps = np.diff(distinct, prepend=distinct[-1] - period)
    return [distinct[np.argmax(gaps)], moments[0], moments[-1]] if len(moments) >= _ENOUGH else []


def _later(moments: np.ndarray | np.datetime64, years: np.ndarray) -> np.ndarray:
    months = moments.astype("M8[M]")
    return months + (12 * years).astype("m8[M]") + (moments - months)


def _centuries(moments: np.ndarray) -> list[np.ndarray]:
    """Years of two digits, read as 1969 to 2068, in the centuries that they may lie in."""
    placed = [_later(moments, -100 * (moments >= _horizon())), moments]
    for start in _starts(moments, np.timedelta64(36525, "D")):
        placed.append(_not_far_ahead(_later(moments, 100 * (moments < start))))
    return placed


def _horizon() -> np.datetime64:
    return np.datetime64(str(datetime.date.today().year + _YEARS_AHEAD), "us")


def _not_far_ahead(moments: np.ndarray) -> np.ndarray:
    """A series, moved back by centuries until it begins in the past and ends within one."""
    while moments.min() >= _horizon() or moments.max() >= _later(_horizon(), np.array(70)):
        moments = _later(moments, np.array(-100))
    return moments


def _years(moments: np.ndarray) -> list[np.ndarray]:
    """Dates with no year, read as in 2000, in one year or across a new one."""
    leap_day = moments.astype("M8[D]") == np.datetime64("2000-02-29")
    placed = []
    for start in (moments.min(), *_starts(moments, np.timedelta64(366, "D"))):
        years = 1 * (moments < start)
        placed.append(_later(moments, years - years[leap_day][0] if leap_day.any() else years + 1))
    return placed


def _unevenness(moments: np.ndarray) -> float:
    steps = np.diff(np.unique(moments)).astype(float)
    return round(steps.max() / np.median(steps)) if len(steps) else 1


def _format(form: Form, label: str) -> str:
    separator = next((character for character in label if not character.isalnum()), "")
    return repr(form.parts.replace("/", separator))
