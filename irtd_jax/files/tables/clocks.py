"""The columns that together tell the time of each row, and the times that a table skips."""

import dataclasses
import re
from collections.abc import Container, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from irtd_jax.cautions import warn
from irtd_jax.files.cautions import TimeWarning
from irtd_jax.files.cells.table import Column
from irtd_jax.files.source import Axis
from irtd_jax.files.times import choosing, dates, steps
from irtd_jax.files.times.forms import Form

# A part's names, and its range.
_PARTS = {
    "year": ("year|yr|yy|yyyy|jahr|año|ano|anno|année|annee", 0, 9999),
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
_DATE_LIKE = re.compile(r"\D*\d+(\W+\w+){2}")
_HHMM_NAME = re.compile(r"time|hour|hhmm|hrmn", re.I)
_UNIX_SECONDS = (3e8, 4e9)  # 1979 to 2096


@dataclasses.dataclass(eq=False)
class Clock:
    """Some columns, by what each tells, and the moment that they give each row."""

    fields: dict[str, Column]
    moments: np.ndarray
    dated: dates.Dates | None = None  # of the field "date"
    day_end: bool = False  # midnight is the hour 24 of the day before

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
        """Every step of the regular series that its moments belong to, if they do.

        A moment far from the others stands beside that series, and adds no steps to it.
        """
        moments = self.ranked[0]
        inside = steps.near(moments)
        if (regular := steps.steps_of(moments[inside])) is None:
            return None
        return np.concatenate([moments[: inside.start], regular, moments[inside.stop :]])

    @property
    def calendar(self) -> pd.DatetimeIndex:
        """For each row, a moment on the day that its cells name."""
        return pd.DatetimeIndex(self.moments - np.timedelta64(self.day_end, "us"))

    def axis(self, name: str, labels: Sequence[str], moments: np.ndarray) -> Axis:
        """The mode that it makes, with a warning if its times may have been misread or mistyped."""
        if self.dated and self.dated.caution:
            warn(TimeWarning(self.dated.caution))
        (listed, places), first = self.ranked, self.columns[0]
        inside = steps.near(listed)
        if len(far := np.flatnonzero((places < inside.start) | (places >= inside.stop))):
            lines = [str(line) for line in first.grid.lines[first.top + far[:5]]]
            cells = " ".join(c.grid.words[c.codes[far[0]]] for c in self.columns)
            others = f" (and so on line {', '.join(lines[1:])})" * (len(far) > 1)
            warn(
                TimeWarning(
                    f"line {lines[0]} has the time {cells!r}{others}, far from all the others, and "
                    "no steps are added up to it: correct it if it is mistyped"
                )
            )
        axis = Axis(name, labels).at(moments)
        if self.dated:
            axis.describe = self.dated.described
            axis.date_order = self.dated.order
        elif not {"year", "unix"} & {*self.fields}:
            axis.describe = lambda moments: [label[5:] for label in steps.iso_labels(moments)]
        return axis

    @property
    def separable(self) -> bool:
        """Whether every combination of its columns is a real time, as 31 April is not."""
        return not {"day", "day_of_year"} & set(self.fields)

    def spelled(self, moments: np.ndarray) -> Iterator[tuple[Column, Sequence[str]]]:
        """Each column's cells for moments that the table does not list."""
        days = moments - np.timedelta64(self.day_end, "us")
        for field, column in self.fields.items():
            if field == "unix":
                per_second = 1000 if column.label_numbers[0] > _UNIX_SECONDS[1] else 1
                yield column, (moments.astype(np.int64) * per_second // 10**6).astype(str).tolist()
            elif self.dated and field == "date":
                alone = len(self.fields) == 1
                yield (
                    column,
                    self.dated.spelled(
                        moments if alone else days.astype("M8[D]").astype(days.dtype)
                    ),
                )
            else:
                of_day = field == "time" or field in _TICKS
                own = pd.DatetimeIndex(self.moments) if of_day else self.calendar
                parts = getattr(pd.DatetimeIndex(moments if of_day else days), field)
                known = dict(zip(getattr(own, field), column.grid.words[column.codes], strict=True))
                short = field == "year" and max(map(len, column.labels)) == 2
                yield column, [known.get(part, str(part)[-2 * short :]) for part in parts]


def find_clocks(columns: Sequence[Column]) -> list[Clock]:
    """Every way in which these columns tell the time, the finest first."""
    parts: dict[str, tuple[Column, np.ndarray]] = {}
    clocks = []
    for column in columns:
        if (part := _part(column, parts)) is not None:
            parts[part[0]] = column, part[1][column.levels]
        elif (clock := _stamp(column)) is not None:
            clocks.append(_unwound(clock, columns))
    if (calendar := _from_parts(parts)) is not None:
        clocks.append(calendar)
    for clock in clocks:
        by_day = "date" in clock.fields or not clock.separable
        if by_day and (clock.moments == clock.moments.astype("M8[D]")).all():
            for field in ("time",) if "time" in parts else _TICKS:
                if field not in parts:
                    break
                clock.fields[field], amounts = parts[field]
                elapsed = amounts.astype(f"m8[{_TICKS.get(field, 'us')}]")
                clock.day_end |= bool((elapsed == np.timedelta64(1, "D")).any())
                clock.moments = clock.moments + elapsed
    return sorted(clocks, key=lambda clock: -len(clock.ranked[0]))


def _unwound(clock: Clock, columns: Sequence[Column]) -> Clock:
    """Dates that come round again are later ones, unless another station or year begins there."""
    if clock.dated is None or "%Y" in clock.dated.parts:
        return clock
    again = np.flatnonzero(clock.moments[1:] < clock.moments[:-1])
    blocks = [c for c in columns if c.distinct <= len(again) + 1]
    if not any((c.levels[again] != c.levels[again + 1]).any() for c in blocks):
        clock.moments = choosing.unwound(clock.dated.parts, clock.moments)
    return clock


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
    named_hour = re.fullmatch(_PARTS["hour"][0], column.name, re.I) and "time" not in taken
    if named_hour and column.numeric and column.grid.options.rearranges:
        hours = column.label_numbers[column.words != 0]  # flux towers write half past one as 1.5
        if (hours % 1).any() and ((hours >= 0) & (hours <= 24)).all():
            return "time", _known(column, np.round(60 * hours).astype(np.int64) * 60_000_000)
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
    options, dated = column.grid.options, None
    if not column.numeric:
        try:
            dated = dates.dates_of(column.written, column.title, options)
            if (
                not dated
                and _STAMP_NAME.search(column.name)
                and _DATE_LIKE.match(column.written[0])
            ):
                raise ValueError(
                    f"column {column.title!r} begins with {column.written[0]!r}, but its cells are "
                    "not all dates of one known form, so it is taken as text: correct them, or "
                    "give their format, such as --dates %d/%m/%Y"
                )
        except ValueError as error:  # which stops the reading only if the column is needed as a key
            if options.filling:
                warn(TimeWarning(str(error)))
    elif "%" in (options.dates or "") and _STAMP_NAME.search(column.name):
        dated = dates.in_format(pa.array(column.written), options.dates or "")
    if (
        not dated
        and column.numeric
        and column.whole
        and (_STAMP_NAME.search(column.name) or not column.name)
    ):
        numbers = column.label_numbers[column.words != 0]
        dated = dates.from_digits(numbers) if column.name else None
        for per_second in () if dated else (1, 1000):
            if (np.digitize(numbers / per_second, _UNIX_SECONDS) == 1).all():
                moments = (numbers * (10**6 // per_second)).astype(np.int64).astype("M8[us]")
                return Clock({"unix": column}, _known(column, moments)[column.levels])
    if not dated:
        return None
    return Clock({"date": column}, _known(column, dated.moments)[column.levels], dated)


def _from_parts(parts: dict[str, tuple[Column, np.ndarray]]) -> Clock | None:
    forms = (("year", "month", "day"), ("year", "day_of_year"), ("month", "day"), ("year", "month"))
    fields = next((form for form in forms if set(form) <= set(parts)), None)
    if fields is None:
        return None
    given = {field: parts[field][1] for field in fields}
    years = given.get("year", np.full_like(given[fields[0]], 2000))
    # Small numbers may count the years of a study, and are then left as they are.
    short = years.max() < 100 and (years.max() > 31 or parts["year"][0].name.lower()[-2:] == "yy")
    if not short and not years.all():
        return None
    days, real = days_of(given | {"year": years + short * np.where(years < 69, 2000, 1900)})
    if "day" in given and not real.all():  # a calendar of 30-day months, say
        return None
    moments = days.astype("M8[us]")
    if short or "year" not in given:
        index, distinct = pd.factorize(moments)
        moments = choosing.judged(Form("%y" if short else "%m/%d"), distinct).moments[index]
    return Clock({field: parts[field][0] for field in fields}, moments)


def days_of(parts: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The dates with this year, and month and day or day_of_year; and which of them exist."""
    year, one = parts["year"].astype(np.int64), np.ones(len(parts["year"]), np.int64)
    months = (12 * (year - 1970) + parts.get("month", one) - 1).astype("M8[M]")
    days = months + (parts.get("day", parts.get("day_of_year", one)) - 1).astype("m8[D]")
    unit = "M8[Y]" if "day_of_year" in parts else "M8[M]"
    return days, days.astype(unit) == months.astype(unit)
