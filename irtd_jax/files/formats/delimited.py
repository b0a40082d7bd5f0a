"""Delimited text: finding the separator, and splitting the cells with Arrow."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from irtd_jax.files.cells.grid import Grid, framed
from irtd_jax.files.cells.numbers import is_missing, is_number, trimmed
from irtd_jax.files.cells.words import encode
from irtd_jax.files.formats.rows import write_table
from irtd_jax.files.source import Options, Source
from irtd_jax.files.tables.edits import Edits
from irtd_jax.files.tables.tensor import read_table
from irtd_jax.files.text import Text, require_room_for_text

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the least likely to occur inside a cell first
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_QUOTED = r'"[^"]*"'
_BYTES_PER_CHARACTER = 20
_MOST_BYTES = 2**31 - 2  # of one array of text in Arrow


def read_delimited(text: Text, options: Options) -> Source:
    """The table in a text. Its copy keeps the title, encoding, separator and decimal mark."""
    if options.variable is not None:
        raise ValueError("--variable does not apply to a table: choose a column with --value")
    options.allow_only("a table in text", *Options.FOR_TABLES, "separator", "encoding")
    grid = split_grid(text, options)

    def write(target: Path, edits: Edits) -> None:
        write_table(target, edits, text)

    return read_table(grid, write)


def split_grid(text: Text, options: Options) -> Grid:
    """Find the separator and the table's extent."""
    require_room_for_text(len(text.content), _BYTES_PER_CHARACTER)
    *skipped, content = text.content.split("\n", options.skip_rows or 0)
    separator = _SEPARATOR_NAMES.get(options.separator or "", options.separator)
    if declared := re.match(r'"?sep=(.)"?\n', content, re.I):
        separator, content = separator or declared[1], content[declared.end() - 1 :]
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"--separator must be one character, tab or space, not {separator!r}")
    doubled = separator is None and re.match(r"(\d+::){2}", content)  # as MovieLens writes
    if doubled:
        content, separator = content.replace("::", "\t"), "\t"
    start = "".join(itertools.islice(io.StringIO(content[: 2**20]), 200))
    separator = separator or _find_separator(start)
    content = _unpadded(content, separator)
    width = _usual([len(cells) for cells in _rows(start, separator) if any(cells)])
    columns, ragged = _split(content, separator, width)
    if 2 * len(ragged) > len(columns[0]):  # the start was all title
        later = _usual([len(cells) for cells in ragged.values() if any(cells)])
        if later != width and sum(len(c) == later for c in ragged.values()) > len(columns[0]):
            width, (columns, ragged) = later, _split(content, separator, later)

    padded = [cell for cells in ragged.values() for cell in (cells + [""] * width)[:width]]
    words, flat = encode([*columns, pa.array(padded, pa.string())], options.missing_words)
    codes = flat[: len(flat) - len(padded)].reshape(width, -1).T
    if ragged:
        before = np.array(list(ragged)) - np.arange(len(ragged))
        codes = np.insert(codes, before, flat[len(flat) - len(padded) :].reshape(-1, width), axis=0)

    spans = np.ones(len(codes), int)
    if '"' in content:
        spans += pc.count_substring(words.array, "\n").to_numpy()[codes].sum(axis=1)
    lines = np.cumsum(spans) - spans + 1
    bare = lines[~codes.any(axis=1)]
    texts = content.split("\n") if len(bare) else []
    bare_lines = [int(n) + len(skipped) for n in bare if separator in texts[n - 1]]
    lines += len(skipped)
    title = [[line] for line in skipped]
    separator = "::" if doubled else separator
    sheet = Grid(words, codes, lines, options, separator, title, bare_lines=bare_lines)
    return framed(sheet, {lines[n]: [*map(trimmed, cells)] for n, cells in ragged.items()})


def _usual(widths: list[int]) -> int:
    """The commonest width past any title."""
    counts = collections.Counter(widths[len(widths) // 2 :])
    return max(counts, key=lambda width: (counts[width], width), default=1)


def _unpadded(content: str, separator: str) -> str:
    """The text without the spaces that would make empty cells, or hide an opening quote."""
    if separator == " ":
        if "#" in content or "%" in content:
            content = re.sub(r"(?m)^[ \t]*(#(?!N/A)|%).*", "", content)
        content = content.replace("\t", " ")
        if "  " in content:
            content = re.sub(f"({_QUOTED})|( ) +", r"\1\2", content)
        return content.replace(" \n", "\n").replace("\n ", "\n").strip(" ")
    if '"' not in content or ' "' not in content:
        return content
    return re.sub(f"(?m)(^|{re.escape(separator)}) *((?:{_QUOTED})+)", r"\1\2", content)


def _split(content: str, separator: str, width: int) -> tuple[list[Any], dict[int, list[str]]]:
    """The columns of the rows that have ``width`` cells, and the other rows by position."""
    if not separator.isascii():  # Arrow splits at one byte
        content, separator = content.replace(separator, "\x1f"), "\x1f"
    raw = (content if content.endswith("\n") else content + "\n").encode()
    if len(raw) > _MOST_BYTES:
        raise ValueError("it is over 2 GB of text: store the table as Parquet, or the data as .npy")
    others: dict[int, str] = {}

    def set_aside(row: Any) -> str:
        others[row.number - 1] = row.text
        return "skip"

    # Small blocks are quicker, but each must hold a whole row.
    block = min(len(raw) + 1, max(2**21, 1000 * width, 2 * raw.find(b"\n")))
    names = [str(number) for number in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(raw),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values='"' in content,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        raise ValueError(f"it cannot be split into cells ({error}): check its quotes") from None
    ragged = {number: next(_rows(row, separator), [""]) for number, row in others.items()}
    return table.columns, ragged


def _rows(content: str, separator: str) -> Iterator[list[str]]:
    """A few rows, of any width."""
    reader = csv.reader(io.StringIO(_unpadded(content, separator)), delimiter=separator)
    try:
        yield from ([trimmed(cell) for cell in cells] for cells in reader)
    except csv.Error as error:
        raise ValueError(f"a line cannot be split ({error}): check its quotes") from None


def _find_separator(start: str) -> str:
    fitting, numeric = [], []
    for separator in _SEPARATORS:
        try:
            rows = [cells for cells in _rows(start, separator) if any(cells)]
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
