"""Dates and times of day as people write them."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.tseries.api import guess_datetime_format

from irtd_jax.files.source import Options

MONTHS, _WEEKDAYS = (
    "january february march april may june july august september october november december",
    "monday tuesday wednesday thursday friday saturday sunday",
)
_TIMES = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p", "%I %p", "%I%p")
# Dates are tried with "/" in place of spaces, points and dashes.
_DAY_FIRST = ("%d/%m/%Y", "%d/%m/%y")
_MONTH_FIRST = ("%m/%d/%Y", "%m/%d/%y")
_CLEAR_DATES = (
    "%Y/%m/%d",
    "%Y/%m",
    "%m/%Y",
    *(
        form.replace("%b", month)
        for form in ("%d/%b/%Y", "%d/%b/%y", "%b/%d/%Y", "%b/%Y", "%Y/%b", "%b/%y", "%d/%b")
        for month in ("%b", "%B")
    ),
)
_DIGITS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
TIME_OF_DAY = re.compile(r"\d\d?(:\d\d){1,2}(\.\d+)?( ?[ap]m)?|\d\d? ?[ap]m", re.I)
_DATE_START = re.compile(rf"\d|({'|'.join(month[:3] for month in MONTHS.split())}).*\d", re.I)
_ZONE = re.compile(r"(Z|[+-]\d\d:?\d\d)$")


def calendar_positions(
    labels: Sequence[str], calendars: Sequence[str] = (MONTHS, _WEEKDAYS)
) -> np.ndarray | None:
    """Each label's place in the year or the week, if all are English months or weekdays."""
    for calendar in calendars:
        names = calendar.split()
        position = {name[:end]: n for n, name in enumerate(names) for end in (3, 4, 5, None)}
        with contextlib.suppress(KeyError):
            return np.array([position[label.lower().rstrip(".")] for label in labels])
    return None


def moments_of(labels: Sequence[str], name: str, options: Options) -> np.ndarray | None:
    """The labels as datetime64, in UTC where they name a zone, if every one is a date or time."""
    if not all(map(_DATE_START.match, (labels[0], labels[-1]))):
        return None
    cells = pd.Series(labels, dtype="str")
    if re.match(r"\d{4}(-\d|\d{4}T)", labels[0]):
        with contextlib.suppress(ValueError):  # several times quicker, where it knows the form
            return pa.array(cells).cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
        with contextlib.suppress(ValueError, OverflowError):
            if cells.str.match(r"\d{4}").all():  # pandas would take "NaT" and "now"
                return _array(pd.to_datetime(cells, format="ISO8601", utc=True, cache=False))
    cells = cells.str.replace(r"[-./,\s]+", "/", regex=True).str.strip("/")
    if (clear := _parsed(cells, ("", *_CLEAR_DATES))) is not None:
        return clear
    day_first, month_first = _parsed(cells, _DAY_FIRST), _parsed(cells, _MONTH_FIRST)
    if options.dates and (day_first is not None or month_first is not None):
        if (chosen := day_first if options.dates == "day-first" else month_first) is not None:
            return chosen
        raise ValueError(f"the dates in column {name!r} are not {options.dates}: check --dates")
    if day_first is None or month_first is None or re.match(r"\d+\.", labels[0]):
        return month_first if day_first is None else day_first
    if (np.argsort(day_first, kind="stable") != np.argsort(month_first, kind="stable")).any():
        example = labels[np.flatnonzero(day_first != month_first)[0]]
        raise ValueError(
            f"column {name!r} has dates such as {example!r}, whose order depends on how they "
            "are read: give --dates day-first or --dates month-first"
        )
    # The firsts of the months, read the other way, would be twelve days of each January.
    return min(day_first, month_first, key=_unevenness)


def from_digits(numbers: np.ndarray) -> np.ndarray | None:
    """Whole numbers such as 20240131 or 202401310830 as datetime64, if every one is a date."""
    for length, form in _DIGITS.items():
        if ((numbers > 10 ** (length - 1)) & (numbers < 3 * 10 ** (length - 1))).all():
            with contextlib.suppress(ValueError):
                moments = pd.to_datetime(numbers.astype(np.int64).astype(str), format=form)
                # Ten digits are also a Unix time, which until 2030 would spell a year before 1900.
                return moments.values if length != 10 or moments.year.min() >= 1900 else None
    return None


def spelled_like(example: str, moment: np.datetime64, moments: np.ndarray) -> list[str]:
    """``moments`` written as ``example`` writes ``moment``, or else as ISO 8601."""
    if example.isdigit() and len(example) in _DIGITS:
        return pd.DatetimeIndex(moments).strftime(_DIGITS[len(example)]).tolist()
    for day_first in (False, True):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            form = guess_datetime_format(example, day_first) or ""
            written = datetime.datetime.strptime(example, form)
            shift = np.datetime64(written.replace(tzinfo=None)) - moment
            if zone := written.tzinfo and _ZONE.search(example):
                form = form.replace("%z", zone[0])
            if zone or not shift:
                return pd.DatetimeIndex(moments + shift).strftime(form).tolist()
    return iso_labels(moments)


def iso_labels(moments: np.ndarray) -> list[str]:
    """Moments as text, down to the finest unit that any of them needs."""
    exact = (unit for unit in ("D", "m", "s") if (moments.astype(f"M8[{unit}]") == moments).all())
    labels = np.datetime_as_string(moments, next(exact, "us"))  # type: ignore[call-overload]
    return [label.replace("T", " ") for label in labels.tolist()]


def _unevenness(moments: np.ndarray) -> float:
    steps = np.diff(np.unique(moments)).astype(float)
    return round(steps.max() / np.median(steps)) if len(steps) else 1


def _array(moments: pd.Series) -> np.ndarray:
    return moments.dt.tz_localize(None).to_numpy("datetime64[us]")


def _parsed(cells: pd.Series, dates: Sequence[str]) -> np.ndarray | None:
    """Every cell as a moment, with one of ``dates`` and perhaps a time of day."""
    for date in dates:
        # A leap year, for dates that name no year.
        year, year_form = ("", "") if "%y" in date.lower() else ("2000 ", "%Y ")
        forms = [
            year_form + re.sub(r"[. ]", "/", f"{date} {time}".strip())
            for time in ("", *_TIMES)
            if date or time
        ]
        moments = np.full(len(cells), "NaT", "datetime64[us]")
        # Spreadsheets leave the time out at midnight, so each cell may have its own form.
        while (unread := np.flatnonzero(np.isnat(moments))).size:
            form = next((f for f in forms if _fits(year + cells.iloc[unread[0]], f)), None)
            if form is None:
                break
            forms.remove(form)
            read = pd.to_datetime(year + cells.iloc[unread], format=form, errors="coerce")
            moments[unread] = _array(read)
        else:
            return moments
    return None


def _fits(cell: str, form: str) -> bool:
    try:
        datetime.datetime.strptime(cell, form)
    except ValueError:
        return False
    return True
