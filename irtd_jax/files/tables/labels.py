"""The order of a mode's labels: as numbers, dates, calendar names, or text."""

import contextlib
import decimal
import itertools
import re
import unicodedata
from typing import Any

import numpy as np

from irtd_jax.cautions import warn
from irtd_jax.files.cautions import ReadingWarning
from irtd_jax.files.cells.numbers import is_missing, is_number, python_spelling
from irtd_jax.files.cells.table import Column
from irtd_jax.files.times.dates import calendar_positions, moments_of

_EXACT_DIGITS = 15  # floats keep numbers of this many digits apart
_MOST_TYPED = 20_000  # more labels than this come from a machine


def ordered_labels(column: Column) -> tuple[list[str], np.ndarray]:
    """A key column's distinct labels in order, and each row's position among them."""
    spellings, name = column.labels, column.title
    meanings: Any = _as_numbers(column)
    if meanings is None:
        meanings = calendar_positions(spellings)
    if meanings is None:
        meanings = moments_of(spellings, name, column.grid.options)
    if meanings is None:
        meanings = np.fromiter(_as_text(spellings, name), object, len(spellings))
        warn_of_near_twins(spellings, name)
    _, first, positions = np.unique(meanings, return_index=True, return_inverse=True)
    for twin in np.flatnonzero(first[positions] != np.arange(len(spellings)))[:1]:
        pair = f"{spellings[first[positions[twin]]]!r} and {spellings[twin]!r}"
        warn(ReadingWarning(f"column {name!r} has {pair}, taken as one label"))
    return [spellings[n] for n in first], positions[column.levels]


def warn_of_near_twins(labels: list[str], name: str) -> None:
    """Warn of labels that differ only in case, accents, spacing or a closing point."""
    if len(labels) > _MOST_TYPED:
        return
    groups: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        core = re.sub(r"(?<=[^\W\d])[-_.\s]+(?=\w)|[.,;\s]+$", "", _folded(label))
        groups.setdefault(core, []).append(label)
    if twins := [group for group in groups.values() if len(group) > 1]:
        shown = "; ".join(" and ".join(map(repr, group[:5])) for group in twins[:3])
        warn(
            ReadingWarning(
                f"column {name!r} has {shown}, taken as different labels: "
                "spell them alike if they mean the same"
            )
        )


def _as_numbers(column: Column) -> np.ndarray | None:
    words = column.grid.words
    if not words.number[column.words].all():
        return None
    mark = column.grid.options.decimal or words.decimal_mark(column.words, ",")
    numbers = words.values(mark)[column.words]
    if np.isnan(numbers).any():
        return None
    if max(map(len, column.labels)) > _EXACT_DIGITS:
        with contextlib.suppress(decimal.InvalidOperation):
            exact = [decimal.Decimal(python_spelling(s, mark) or "") for s in column.labels]
            return np.array(exact, object)
    return numbers


def _folded(label: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).casefold()


def _as_text(labels: list[str], name: str) -> list[Any]:
    """Keys for the natural order: s2 before s10, whatever the case and accents."""
    keys = []
    for label in labels:
        parts: list[Any] = re.split(r"((?:^-)?[0-9]+(?:\.[0-9]+)?)", _folded(label))
        parts[1::2] = map(decimal.Decimal, parts[1::2])
        keys.append((tuple(parts), label))
    dated = [bool(re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}\b", label)) for label in labels]
    odd = [s for s, date in zip(labels, dated, strict=True) if not date and not is_number(s)]
    if 2 * sum(dated) > len(labels) or (odd and all(map(is_missing, odd)) and odd != labels):
        warn(
            ReadingWarning(
                f"column {name!r} is ordered as text, since not every label is a valid date "
                "or number" + "".join(f", such as {label!r}" for label in itertools.islice(odd, 1))
            )
        )
    return keys
