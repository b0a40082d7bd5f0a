"""Dates and times, which a workbook stores as days since its epoch."""

import datetime

import numpy as np
from openpyxl.styles.numbers import is_timedelta_format
from openpyxl.utils.datetime import from_excel, to_excel

from irtd_jax.files.source import Options
from irtd_jax.files.times.dates import moments_of

_DAY = 86_400
_STEPS = (_DAY, 3600, 1800, 900, 600, 300, 60, 1)  # in seconds
_MOST_DRIFT = 0.05  # of a step


def time_texts(days: np.ndarray, formats: list[str], epoch: object) -> list[str]:
    """One column's dates, times of day and durations as text."""
    if not any("s.0" in code.lower() for code in {*formats}):
        days = _without_drift(days * _DAY) / _DAY
    # Among times of day, 1 is the end of the day and not a date in 1900.
    clock = bool(((days >= 0) & (days <= 1)).all())
    lasts = {code: clock or is_timedelta_format(code) for code in {*formats}}
    return [_text(n, lasts[code], epoch) for n, code in zip(days.tolist(), formats, strict=True)]


def serial_of(text: str, epoch: object) -> str | None:
    """The stored number for a date or time as `time_texts` spells it."""
    moments = moments_of([text], "", Options())
    if moments is None:
        return None
    moment = moments[0].item()
    return str(to_excel(moment.time() if text[2:3] == ":" else moment, epoch))


def _without_drift(seconds: np.ndarray) -> np.ndarray:
    """Times as they were meant, if the fill handle has lost milliseconds at each step."""
    gaps = np.diff(np.unique(np.rint(seconds)))
    if not len(gaps) or np.abs(seconds - np.rint(seconds)).max() < 5e-4:
        return seconds
    for step in _STEPS:
        meant = np.rint(seconds / step) * step
        drift = np.abs(seconds - meant)
        slight = drift.min() < 0.01 and drift.max() <= _MOST_DRIFT * step
        if slight and step <= (1 + _MOST_DRIFT) * np.quantile(gaps, 0.75):
            return meant
    return seconds


def _text(days: float, lasts: bool, epoch: object) -> str:
    if lasts:
        hours, rest = divmod(round(abs(days) * _DAY * 1000), 3_600_000)
        time = (datetime.datetime.min + datetime.timedelta(milliseconds=rest)).time()
        return f"{'-' * (days < 0)}{hours:02d}{str(time)[2:]}"
    try:
        return str(from_excel(days, epoch)).removesuffix(" 00:00:00")
    except (OverflowError, ValueError):  # as a spreadsheet shows it
        return "#VALUE!"
