"""The forms in which dates are written: reading labels in one, and spelling new ones alike."""

import datetime
import functools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

ISO = "%Y/%m/%d/%H:%M:%S/%f"
_TIMES = ("", "%H:%M", "%H:%M:%S", "%H:%M:%S/%f", "%I:%M/%p", "%I:%M:%S/%p", "%I/%p")
_FIELDS = {
    "Y": r"\d{4}",
    "y": r"\d\d",
    "b": "[a-z]{3}",
    "B": "[a-z]{3,9}",
    "p": "[ap]m",
    "f": r"\d+",
}
_FIELDS |= {"j": r"\d{1,3}"}
_UNITS = {"f": "us", "S": "s", "M": "m", "H": "h", "I": "h"}
WEEKDAY = r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "


class Form(NamedTuple):
    """The order of a date's parts, with "/" for any separator."""

    parts: str
    flag: str = ""  # what --dates calls it, if another form can look the same
    usual: bool = True  # or else it is taken only if it explains the rows better


_NUMERIC = (
    *map(Form, ("", "%Y/%m/%d", "%Y/%m", "%m/%Y")),
    *(Form(f"%d/%m/{year}", "day-first") for year in ("%Y", "%y")),
    *(Form(f"%m/%d/{year}", "month-first") for year in ("%Y", "%y")),
    Form("%y/%m/%d", "year-first", usual=False),
    Form("%d/%m", "day-first", usual=False),
    Form("%m/%d", "month-first", usual=False),
    Form("%m/%y", usual=False),
)
_NAMED = (
    *map(Form, ("%d/%b/%Y", "%b/%d/%Y", "%Y/%b/%d", "%b/%Y", "%Y/%b", "%b/%d/%y", "%b/%y")),
    Form("%d/%b/%y", "day-first"),
    Form("%d/%b", "day-first"),
    Form("%y/%b/%d", "year-first", usual=False),
    Form("%y/%b", "year-first", usual=False),
    Form("%b/%d", "month-first", usual=False),
)


def readings(labels: pd.Series) -> Iterator[tuple[Form, np.ndarray]]:
    """Each form that all the labels have, and their moments in it. No year counts as 2000."""
    cells = labels.str.replace(WEEKDAY, "", regex=True).str.lower()
    if named := bool(re.search("[a-z]{3}", cells.iloc[0])):
        cells = cells.str.replace(r"([a-z]{3})[a-z]*", r"\1", regex=True)
        cells = cells.str.replace(r"(\d)(?:st|nd|rd|th)\b", r"\1", regex=True)
    cells = cells.str.replace(r"(\d)([a-z])", r"\1/\2", regex=True)
    cells = cells.str.replace(r"([a-z])(\d)", r"\1/\2", regex=True)
    cells = cells.str.replace(r"(?:[-./,'\s]|\bt\b)+", "/", regex=True).str.strip("/")
    for form in _NAMED if named else _NUMERIC:
        if (moments := _parsed(cells, form.parts)) is not None:
            yield form, moments


def spelled_like(examples: Sequence[str], parts: str, moments: np.ndarray) -> list[str] | None:
    """Moments in the form of the longest example, or None if that form cannot hold them."""
    forms = [re.sub("%[bB]", "%B", form) for form in _with_times(parts)]
    if parts == ISO:
        forms = [ISO[:end] for end in (5, 8, 11, 14, 17, len(ISO))]
    example = max(examples, key=len)
    form, found = next(((f, m) for f in forms if (m := _pattern(f).fullmatch(example))), ("", None))
    letters = re.findall("%(.)", form)
    finest = next((unit for letter, unit in _UNITS.items() if letter in letters), "D")
    if not found or (moments.astype(f"M8[{finest}]") != moments).any():
        return None
    matches = [match for label in examples if (match := found.re.fullmatch(label))]
    times, end = pd.DatetimeIndex(moments), 0
    labels = pd.Index([""] * len(moments))
    if re.match(WEEKDAY, example):
        name = re.match("[A-Za-z]+", example)[0]  # type: ignore[index]
        labels, end = times.strftime("%a" if len(name) == 3 else "%A"), len(name)
    for group, letter in enumerate(letters, 1):
        own = [match[group] for match in matches]
        texts = times.strftime("%b" if letter == "B" and max(map(len, own)) == 3 else f"%{letter}")
        if letter == "f":
            texts = texts.str.ljust(len(found[group]), "0").str[: len(found[group])]
        elif letter in "Bp" and not found[group].istitle():
            texts = texts.str.upper() if found[group].isupper() else texts.str.lower()
        elif min(map(len, own)) == 1:
            texts = texts.str.replace("^0", "", regex=True)
        labels, end = labels + example[end : found.start(group)] + texts, found.end(group)
    return (labels + example[end:]).tolist()


def _with_times(parts: str) -> list[str]:
    return [f"{parts}/{time}".strip("/") for time in _TIMES if parts or time]


@functools.cache
def _pattern(form: str) -> re.Pattern[str]:
    """What a label of this form looks like, with a group for each of its parts."""
    groups = [f"({_FIELDS.get(letter, '[0-9]{1,2}')})" for letter in re.findall("%(.)", form)]
    weekday = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?"
    return re.compile(weekday + r"(?:st|nd|rd|th|t)?\W*".join(groups) + r"\W*", re.I)


def _parsed(cells: pd.Series, parts: str) -> np.ndarray | None:
    """Every cell as a moment, with these parts of a date and perhaps a time of day."""
    # A leap year, for dates that name no year.
    year, year_form = ("", "") if "%y" in parts.lower() else ("2000 ", "%Y ")
    forms, moments = _with_times(parts), np.full(len(cells), "NaT", "datetime64[us]")
    # Spreadsheets leave the time out at midnight, so each cell may have its own form.
    while (unread := np.flatnonzero(np.isnat(moments))).size:
        cell = cells.iloc[unread[0]]
        alike = (form for form in forms if _pattern(form).fullmatch(cell))
        if (form := next((f for f in alike if _fits(year + cell, year_form + f)), None)) is None:
            return None
        forms.remove(form)
        read = pd.to_datetime(year + cells.iloc[unread], format=year_form + form, errors="coerce")
        moments[unread] = read.to_numpy("datetime64[us]")
    return moments


def _fits(cell: str, form: str) -> bool:
    try:
        datetime.datetime.strptime(cell, form)
    except ValueError:
        return False
    return True
