"""Splitting text into cells with Arrow, and finding the separator."""

import collections
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from irtd_jax.files.cells.numbers import is_missing, is_number, trimmed
from irtd_jax.files.text import load_utf8

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the least likely to occur inside a cell first
_QUOTED = rb'"[^"]*"'
_MOST_BYTES = 2**31 - 2  # of one array of text in Arrow


class Split(NamedTuple):
    """A text's rows, each padded or cut to one width."""

    columns: list[pa.ChunkedArray]
    ragged: dict[int, list[str]]  # the whole of each row that has another width, by position
    spans: np.ndarray  # how many lines each row takes


def split(raw: bytes, separator: str, width: int) -> Split:
    """The cells of every row of a text in UTF-8, blank ones too."""
    raw, separator = _prepared(raw, separator)
    raw = raw if raw.endswith(b"\n") else raw + b"\n"
    if len(raw) > _MOST_BYTES:
        raise ValueError("it is over 2 GB of text: store the table as Parquet, or the data as .npy")
    others: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        others[row.number - 1] = row.text
        return "skip"

    # Small blocks are quicker, but each must hold a whole row.
    block = min(len(raw) + 1, max(2**21, 1000 * width, 2 * raw.find(b"\n")))
    names, has_quotes = [str(number) for number in range(width)], b'"' in raw
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(raw),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid as error:
        raise ValueError(f"it cannot be split into cells ({error}): check its quotes") from None
    ragged = {number: next(rows_of(row, separator), [""]) for number, row in others.items()}
    spans = np.ones(len(table), int)
    if has_quotes and raw.count(b"\n") > len(table) + len(others):
        spans += sum(pc.count_substring(column, "\n").to_numpy() for column in table.columns)
    if not ragged:
        return Split(table.columns, ragged, spans)
    before = np.array(list(ragged)) - np.arange(len(ragged))
    order = np.insert(np.arange(len(table)), before, len(table) + np.arange(len(ragged)))
    padded = zip(*((cells + [""] * width)[:width] for cells in ragged.values()), strict=True)
    columns = [
        pa.chunked_array([*column.chunks, pa.array(cells, pa.string())]).take(order)
        for column, cells in zip(table.columns, padded, strict=True)
    ]
    spans = np.insert(spans, before, [1 + row.count("\n") for row in others.values()])
    return Split(columns, ragged, spans)


def read_rows(
    path: Path, encoding: str, separator: str, width: int, passed: list[int], first: int
) -> list[pa.ChunkedArray]:
    """The columns of a file that we wrote, from line ``first`` on, without the lines ``passed``."""
    *_, raw = load_utf8(path, encoding).split(b"\n", first - 1)
    if skipped := {line for line in passed if line >= first}:
        lines = enumerate(raw.removesuffix(b"\n").split(b"\n"), first)
        raw = b"\n".join(line for number, line in lines if number not in skipped)
    return split(raw, separator, width).columns


def rows_of(content: str, separator: str) -> Iterator[list[str]]:
    """A few rows, of any width."""
    raw, separator = _prepared(content.encode(), separator)
    reader = csv.reader(io.StringIO(raw.decode()), delimiter=separator)
    try:
        yield from ([trimmed(cell) for cell in cells] for cells in reader)
    except csv.Error as error:
        raise ValueError(f"a line cannot be split ({error}): check its quotes") from None


def usual_width(widths: list[int]) -> int:
    """The commonest width past any title."""
    counts = collections.Counter(widths[len(widths) // 2 :])
    return max(counts, key=lambda width: (counts[width], width), default=1)


def find_separator(start: str) -> str:
    """The separator that splits a text's first lines into the most numbers."""
    fitting, numeric = [], []
    for separator in _SEPARATORS:
        try:
            rows = [cells for cells in rows_of(start, separator) if any(cells)]
        except ValueError:
            continue
        rows = rows[len(rows) // 2 :]  # past any title
        if 2 * sum(len(cells) > 1 for cells in rows) >= max(len(rows), 1):
            cells = [cell for row in rows for cell in row[:50]]
            fitting.append(separator)
            if all(is_number(cell) or is_missing(cell) for cell in cells):
                numeric.append((0, len(fitting), separator))
            elif any(is_number(cell) for cell in cells):
                numeric.append((1, len(fitting), separator))
    return min(numeric)[2] if numeric else fitting[0] if fitting else ","


def _prepared(raw: bytes, separator: str) -> tuple[bytes, str]:
    """The text with a separator of one byte, and no spaces that make cells or hide a quote."""
    if len(mark := separator.encode()) > 1:
        raw, mark = raw.replace(mark, b"\x1f"), b"\x1f"
    if mark == b" ":
        raw = raw.replace(b"\t", b" ")
        if b"  " in raw:
            raw = re.sub(b"(%b)|( ) +" % _QUOTED, rb"\1\2", raw)
        raw = raw.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")
    elif b'"' in raw and b' "' in raw:
        raw = re.sub(b"(?m)(^|%b) *((?:%b)+)" % (re.escape(mark), _QUOTED), rb"\1\2", raw)
    return raw, mark.decode()
