"""The order of a mode's labels: as numbers, dates, calendar names, or text."""

import contextlib
import datetime
import decimal
import itertools
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from irtd_jax.files.source import Options
from irtd_jax.files.tables.numbers import decimal_mark, is_missing, is_number, python_spelling

_CALENDARS = (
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


def ordered_labels(
    cells: Sequence[str], name: str, options: Options
) -> tuple[list[str], np.ndarray]:
    """A key column's distinct labels in order, and each cell's position among them."""
    spellings = list(dict.fromkeys(cells))
    meanings = (
        _as_numbers(spellings, options)
        or _as_calendar_names(spellings)
        or _as_dates(spellings, name, options)
        or _as_text(spellings, name)
    )
    labels: dict[Any, str] = {}
    merged = None
    for spelling, meaning in zip(spellings, meanings, strict=True):
        if labels.setdefault(meaning, spelling) != spelling:
            merged = merged or f"{labels[meaning]!r} and {spelling!r}"
    if merged:
        warnings.warn(f"column {name!r} has {merged}, taken as one label", stacklevel=2)
    position = {meaning: index for index, meaning in enumerate(sorted(labels))}
    index_of = {s: position[meaning] for s, meaning in zip(spellings, meanings, strict=True)}
    return [labels[meaning] for meaning in position], np.array([index_of[cell] for cell in cells])


def _as_numbers(labels: list[str], options: Options) -> list[Any] | None:
    if not all(map(is_number, labels)):
        return None
    mark = options.decimal or decimal_mark(labels, ",")
    spellings = [python_spelling(label, mark) for label in labels]
    # Decimal keeps long identifiers apart, which floats would merge.
    with contextlib.suppress(TypeError, decimal.InvalidOperation):
        return [decimal.Decimal(spelling) for spelling in spellings]  # type: ignore[arg-type]
    return None


def _as_calendar_names(labels: list[str]) -> list[Any] | None:
    for calendar in _CALENDARS:
        names = calendar.split()
        position = {name[:end]: n for n, name in enumerate(names) for end in (3, 4, 5, None)}
        found = [position.get(label.lower().rstrip(".")) for label in labels]
        if None not in found:
            return found
    return None


def _as_dates(labels: list[str], name: str, options: Options) -> list[Any] | None:
    if not all(re.search(r"\d", label) for label in labels):
        return None
    with contextlib.suppress(ValueError, OverflowError):
        moments = [datetime.datetime.fromisoformat(label) for label in labels]
        return [m.astimezone(datetime.UTC).replace(tzinfo=None) if m.tzinfo else m for m in moments]
    if clear := _parsed(labels, ("", *_CLEAR_DATES)):
        return clear
    day_first, month_first = _parsed(labels, _DAY_FIRST), _parsed(labels, _MONTH_FIRST)
    if options.dates and (day_first or month_first):
        if chosen := day_first if options.dates == "day-first" else month_first:
            return chosen
        raise ValueError(f"the dates in column {name!r} are not {options.dates}: check --dates")
    if day_first and month_first and not re.match(r"\d+\.", labels[0]):
        orders = [np.argsort(np.array(dates), kind="stable") for dates in (day_first, month_first)]
        if not np.array_equal(orders[0], orders[1]):
            example = next(
                s for s, a, b in zip(labels, day_first, month_first, strict=True) if a != b
            )
            raise ValueError(
                f"column {name!r} has dates such as {example!r}, whose order depends on how they "
                "are read: give --dates day-first or --dates month-first"
            )
    return day_first or month_first


def _parsed(labels: list[str], dates: Sequence[str]) -> list[Any] | None:
    """Every label as a moment, with one of ``dates`` and perhaps a time of day."""

    def uniform(text: str) -> str:
        return re.sub(r"[-./,\s]+", "/", text).strip("/")

    for date in dates:
        # Spreadsheets leave the time out at midnight, so each label may have its own form.
        forms = [uniform(f"{date} {time}") for time in ("", *_TIMES) if date or time]
        moments = []
        for label in map(uniform, labels):
            for form in forms:
                with contextlib.suppress(ValueError):
                    # A leap year, for dates that name no year.
                    year = ("", "") if "%y" in form.lower() else ("2000 ", "%Y ")
                    moments.append(datetime.datetime.strptime(year[0] + label, year[1] + form))
                    break
            else:
                break
        else:
            return moments
    return None


def _as_text(labels: list[str], name: str) -> list[Any]:
    """Keys for the natural order: s2 before s10, whatever the case and accents."""
    folded = [
        re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", s)).casefold() for s in labels
    ]
    keys = []
    for label, plain in zip(labels, folded, strict=True):
        parts: list[Any] = re.split(r"((?:^-)?[0-9]+(?:\.[0-9]+)?)", plain)
        parts[1::2] = map(decimal.Decimal, parts[1::2])
        keys.append((tuple(parts), label))
    dated = [bool(re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}\b", label)) for label in labels]
    odd = [s for s, date in zip(labels, dated, strict=True) if not date and not is_number(s)]
    if 2 * sum(dated) > len(labels) or (odd and all(map(is_missing, odd)) and odd != labels):
        warnings.warn(
            f"column {name!r} is ordered as text, since not every label is a valid date or number"
            + "".join(f", such as {label!r}" for label in itertools.islice(odd, 1)),
            stacklevel=2,
        )
    return keys
