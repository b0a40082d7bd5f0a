"""The columns that together tell the time of each row, and the times that a table skips."""

import contextlib
import dataclasses
import re
from collections.abc import Container, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from irtd_jax.files.cells.table import Column
from irtd_jax.files.tables import dates

# A part's names, and its range.
_PARTS = {
    "year": ("year|yr|yy|yyyy|jahr|año|ano|anno|année|annee", 1, 9999),
    "month": ("month|mon|mo|mm|monat|mes|mês|mese|mois", 1, 12),
    "day": ("day|dy|dd|day.?of.?month|tag|día|dia|giorno|jour", 1, 31),
    "day_of_year": ("doy|yday|jday|day.?of.?year|julian.?day", 1, 366),
    "hour": ("hour|hr|hh|hour.?of.?day|stunde|hora|ora|heure", 0, 24),
    "minute": ("minutes?|min|mm|mn|mi", 0, 59),
    "second": ("seconds?|sec|ss", 0, 59),
}
_TICKS = {"hour": "h", "minute": "m", "second": "s"}
_STAMP_NAME = re.compile(
    r"time|date|datum|epoch|unix|stamp|created|yyyymmdd|^(t|ts|dt|when)$|_(at|on|ts)$", re.I
)
_HHMM_NAME = re.compile(r"time|hour|hhmm|hrmn", re.I)
_UNIX_SECONDS = (3e8, 4e9)  # 1979 to 2096
_MOST_GROWTH = 2  # a table that skips more steps than it lists is not a regular series


@dataclasses.dataclass(eq=False)
class Clock:
    """Some columns, by what each tells, and the moment that they give each row."""

    fields: dict[str, Column]
    moments: np.ndarray

    @property
    def columns(self) -> list[Column]:
        """Its columns, from the left."""
        return sorted(self.fields.values(), key=lambda column: column.number)

    @cached_property
    def ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """Its distinct moments in order, and each row's place among them."""
        ticks = self.moments.view(np.int64)
        if (ticks[1:] > ticks[:-1]).all():
            return self.moments, np.arange(len(ticks))
        places, distinct = pd.factorize(ticks, sort=True)
        return distinct.view(self.moments.dtype), places

    @cached_property
    def steps(self) -> np.ndarray | None:
        """Every step of the regular series that its moments belong to, if they do."""
        return _steps_of(self.ranked[0])

    @property
    def separable(self) -> bool:
        """Whether every combination of its columns is a real time, as 31 April is not."""
        return not {"day", "day_of_year"} & set(self.fields)

    def spelled(self, moments: np.ndarray) -> Iterator[tuple[Column, Sequence[str]]]:
        """Each column's cells for moments that the table does not list."""
        own, new = pd.DatetimeIndex(self.moments), pd.DatetimeIndex(moments)
        for field, column in self.fields.items():
            cells = column.grid.words[column.codes]
            if field == "unix":
                per_second = 1000 if column.label_numbers[0] > _UNIX_SECONDS[1] else 1
                yield column, (moments.astype(np.int64) * per_second // 10**6).astype(str).tolist()
            elif field == "date":
                unit = "M8[D]" if len(self.fields) > 1 else "M8[us]"
                example = int(np.argmax([len(cell) for cell in cells[:50]]))
                moment = self.moments[example].astype(unit)
                yield column, dates.spelled_like(cells[example], moment, moments.astype(unit))
            else:
                known = dict(zip(getattr(own, field), cells, strict=True))
                yield column, [known.get(part, str(part)) for part in getattr(new, field)]


def find_clocks(columns: Sequence[Column]) -> list[Clock]:
    """Every way in which these columns tell the time, the finest first."""
    parts: dict[str, tuple[Column, np.ndarray]] = {}
    clocks = []
    for column in columns:
        if (part := _part(column, parts)) is not None:
            parts[part[0]] = column, part[1][column.levels]
        elif (clock := _stamp(column)) is not None:
            clocks.append(clock)
    if (calendar := _from_parts(parts)) is not None:
        clocks.append(calendar)
    for clock in clocks:
        by_day = "date" in clock.fields or not clock.separable
        if by_day and (clock.moments == clock.moments.astype("M8[D]")).all():
            for field in ("time",) if "time" in parts else _TICKS:
                if field not in parts:
                    break
                clock.fields[field], amounts = parts[field]
                clock.moments = clock.moments + amounts.astype(f"m8[{_TICKS.get(field, 'us')}]")
    return sorted(clocks, key=lambda clock: -len(clock.ranked[0]))


def _steps_of(moments: np.ndarray) -> np.ndarray | None:
    if len(moments) < 3:
        return None
    for ticks, offset in _in_calendar_units(moments):
        gaps = np.diff(ticks)
        step = gaps.min()
        if not step or 2 * np.count_nonzero(gaps == step) < len(gaps) or (gaps % step).any():
            continue
        if (gaps == step).all():
            return moments
        if (ticks[-1] - ticks[0]) // step >= 4 * _MOST_GROWTH * len(ticks):
            return None
        steps = np.arange(ticks[0], ticks[-1] + step, step).astype(moments.dtype) + offset
        if ticks.dtype == moments.dtype:
            steps = steps[_in_working_hours(steps, moments)]
        return steps if len(steps) <= _MOST_GROWTH * len(moments) else None
    return None


def _in_calendar_units(moments: np.ndarray) -> Iterator[tuple[np.ndarray, np.timedelta64]]:
    """The moments in months, if they keep one distance from a month's start or end; and as is."""
    for later in (0, 1) if moments[1] - moments[0] >= np.timedelta64(28, "D") else ():
        months = moments.astype("M8[M]") + np.timedelta64(later, "M")
        offsets = moments - months
        if (offsets == offsets[0]).all():
            yield months, offsets[0]
    yield moments, np.timedelta64(0, "us")


def _in_working_hours(steps: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """False for a time of day or a weekday that the table passes over again and again."""
    kept = np.ones(len(steps), bool)
    day = np.timedelta64(1, "D") // np.timedelta64(1, "us")
    for period, unit in ((day, 1), (7 * day, day)):
        wanted, listed = (times.astype(np.int64) % period // unit for times in (steps, moments))
        if moments[-1] - moments[0] >= np.timedelta64(2 * period, "us"):
            kept &= np.isin(wanted, listed)
    return kept


def _known(column: Column, numbers: np.ndarray) -> np.ndarray:
    """Numbers for the labels that are not blank, with the first of them standing in for a blank.

    A blank is then reported as a blank key, if the time turns out to be one.
    """
    return numbers[np.maximum(np.cumsum(column.words != 0) - 1, 0)]


def _part(column: Column, taken: Container[str]) -> tuple[str, np.ndarray] | None:
    """Which part of a date or time a column holds, and its labels as numbers."""
    if column.gaps > column.blanks or 2 * column.blanks >= column.rows:
        return None
    labels = [] if column.numeric else column.written
    if labels and "time" not in taken and (times := _times_of_day(column, labels)) is not None:
        return "time", _known(column, times)
    if (
        column.numeric
        and column.whole
        and "time" not in taken
        and _HHMM_NAME.fullmatch(column.name)
    ):
        hours, minutes = np.divmod(column.label_numbers[column.words != 0], 100)
        if hours.min() >= 0 and 1 <= hours.max() <= 24 and minutes.max() < 60:
            return "time", _known(column, (60 * hours + minutes).astype(np.int64) * 60_000_000)
    for field, (names, low, high) in _PARTS.items():
        if field in taken or not re.fullmatch(f"#?({names})", column.name, re.I):
            continue
        numbers = column.label_numbers[column.words != 0]
        if field == "month" and labels:
            months = dates.calendar_positions(labels, [dates.MONTHS])
            numbers = numbers if months is None else months + 1
        if ((numbers >= low) & (numbers <= high)).all() and not (numbers % 1).any():
            return field, _known(column, numbers.astype(np.int64))
    return None


def _times_of_day(column: Column, labels: list[str]) -> np.ndarray | None:
    """Microseconds from midnight."""
    if not dates.TIME_OF_DAY.fullmatch(labels[0].replace(".", ":", 2 * (":" not in labels[0]))):
        return None
    if re.fullmatch(r"time|hour|zeit|uhrzeit|ora|hora|heure", column.name, re.I):
        labels = [re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", label) for label in labels]
    if not all(map(dates.TIME_OF_DAY.fullmatch, labels)):
        return None
    day_end = np.array([label.startswith("24:00") for label in labels])
    labels = ["0:00" if end else label for label, end in zip(labels, day_end, strict=True)]
    moments = dates.moments_of(labels, column.title, column.grid.options)
    if moments is None:
        return None
    return (moments - moments.astype("M8[D]") + day_end.astype("m8[D]")).astype(np.int64)


def _stamp(column: Column) -> Clock | None:
    """A column that gives a date by itself."""
    if column.gaps > column.blanks or 2 * column.blanks >= column.rows:
        return None
    moments, field = None, "date"
    if not column.numeric:
        # Dates that can be read in two ways are asked about only if they are needed as a key.
        with contextlib.suppress(ValueError):
            moments = dates.moments_of(column.written, column.title, column.grid.options)
    elif column.whole and (_STAMP_NAME.search(column.name) or not column.name):
        numbers = column.label_numbers[column.words != 0]
        for per_second in (1, 1000):
            if (np.digitize(numbers / per_second, _UNIX_SECONDS) == 1).all():
                moments, field = (numbers * (10**6 // per_second)).astype(np.int64), "unix"
        if column.name and (spelled := dates.from_digits(numbers)) is not None:
            moments, field = spelled, "date"
    if moments is None:
        return None
    return Clock({field: column}, _known(column, moments.astype("M8[us]"))[column.levels])


def _from_parts(parts: dict[str, tuple[Column, np.ndarray]]) -> Clock | None:
    forms = (("year", "month", "day"), ("year", "day_of_year"), ("month", "day"), ("year", "month"))
    fields = next((form for form in forms if set(form) <= set(parts)), None)
    if fields is None:
        return None
    given = {field: parts[field][1] for field in fields}
    leap = "day" in given and ((given["month"] == 2) & (given["day"] == 29)).any()
    moments, real = days_of(
        {"year": np.full_like(given[fields[0]], 2000 if leap else 2001)} | given
    )
    if "day" in given and not real.all():  # a calendar of 30-day months, say
        return None
    return Clock({field: parts[field][0] for field in fields}, moments.astype("M8[us]"))


def days_of(parts: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The dates with this year, and month and day or day_of_year; and which of them exist."""
    year, one = parts["year"].astype(np.int64), np.ones(len(parts["year"]), np.int64)
    months = (12 * (year - 1970) + parts.get("month", one) - 1).astype("M8[M]")
    days = months + (parts.get("day", parts.get("day_of_year", one)) - 1).astype("m8[D]")
    unit = "M8[Y]" if "day_of_year" in parts else "M8[M]"
    return days, days.astype(unit) == months.astype(unit)
