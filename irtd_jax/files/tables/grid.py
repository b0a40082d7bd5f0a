"""Delimited text as a rectangle of cells, and back."""

import collections
import csv
import dataclasses
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from irtd_jax.files.kinds import suffix_of
from irtd_jax.files.source import Options
from irtd_jax.files.tables.numbers import decimal_mark, is_missing, is_number, to_float
from irtd_jax.files.text import Text, require_room_for_text

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the least likely to occur inside a cell first
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")

Row = tuple[int, list[str]]  # a line number and its cells


@dataclasses.dataclass
class Grid:
    """A table's trimmed cells, without its title and its empty rows."""

    cells: np.ndarray  # of str objects
    lines: np.ndarray  # each row's line in the file
    separator: str
    title: list[list[str]]
    bare_lines: list[int]  # rows of separators alone, inside the table
    options: Options

    def is_missing(self, cell: str) -> bool:
        """Whether the cell spells "no value"."""
        return is_missing(cell, self._missing_words)

    def is_text(self, cell: str) -> bool:
        """Whether the cell is neither a number nor missing."""
        return not is_number(cell) and not self.is_missing(cell)

    def __post_init__(self) -> None:
        self._missing_words = frozenset(self.options.missing_words)

    def numbers(self, first_row: int, columns: Sequence[int]) -> tuple[np.ndarray, str]:
        """A block's values, NaN where missing, and its decimal mark. Text there is an error."""
        block = self.cells[first_row:, columns]
        decimal = self.options.decimal or decimal_mark(block.flat, self.separator)
        values = np.array([to_float(cell, decimal) for cell in block.flat]).reshape(block.shape)
        for row, column in np.argwhere(np.isnan(values)):
            if not self.is_missing(cell := block[row, column]):
                remedy = (
                    "name it with --missing, or pass over lines above the header with --skip-rows"
                )
                raise ValueError(
                    f"line {self.lines[first_row + row]}, column {columns[column] + 1} has "
                    f"{cell[:40]!r}, which is not a number"
                    + (
                        f" with the decimal mark {decimal!r}: correct it, or give --decimal"
                        if is_number(cell)
                        else f": correct it, {remedy}"
                    )
                )
        values[self.options.is_sentinel(values)] = np.nan
        return values, decimal


def split_grid(text: Text, options: Options) -> Grid:
    """Find the separator and the table's extent."""
    require_room_for_text(len(text.content), 40)
    *skipped, content = text.content.split("\n", options.skip_rows or 0)
    separator = _SEPARATOR_NAMES.get(options.separator or "", options.separator)
    if declared := re.match(r'"?sep=(.)"?\n', content, re.I):
        separator, content = separator or declared[1], content[declared.end() - 1 :]
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"--separator must be one character, tab or space, not {separator!r}")
    separator = separator or _find_separator(content)
    every_row = list(_rows(content, separator, len(skipped)))
    rows = [row for row in every_row if any(row[1])]
    if not rows:
        raise ValueError("it has no rows of data: check the export, and --skip-rows")
    widths = collections.Counter(len(cells) for _, cells in rows[len(rows) // 2 :])
    width = max(widths, key=lambda width: (widths[width], width))
    start = 0 if options.skip_rows is not None else _title_length(rows, width)
    title = [[line] for line in skipped] + [cells for _, cells in rows[:start]]
    rows = rows[start:]
    cells = _rectangle(rows, width)
    used = np.flatnonzero((cells != "").any(axis=0))
    lines = np.array([line for line, _ in rows])
    bare = [n for n, row in every_row if len(row) > 1 and not any(row) and lines[0] < n < lines[-1]]
    return Grid(cells[:, used[0] : used[-1] + 1], lines, separator, title, bare, options)


def output_separator(path: Path, read_with: str = ",") -> str:
    """The separator that a table was read with, unless the output's ending asks for another."""
    if suffix_of(path) == ".tsv":
        return "\t"
    return "," if suffix_of(path) == ".csv" and read_with in "\t " else read_with


def write_rows(file: IO[str], rows: Iterable[Iterable[str]], separator: str) -> None:
    """Write rows in which no cell can act as a spreadsheet formula."""
    writer = csv.writer(file, delimiter=separator, lineterminator="\n")
    writer.writerows([_inert(cell) for cell in row] for row in rows)


def _inert(cell: str) -> str:
    formula = cell.lstrip().startswith(_FORMULA_STARTS) and not is_number(cell)
    return "'" + cell if formula else cell


def trimmed(cell: str) -> str:
    """A cell without its padding, or the apostrophe that kept it from being a formula."""
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).strip("\ufeff\u200b")
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell


def _rows(content: str, separator: str, lines_before: int = 0) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(content)
    if separator == " ":
        lines = (
            "" if re.match(r"\s*(#(?!N/A)|%)", line) else line.replace("\t", " ").strip()
            for line in lines
        )
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = lines_before + 1
    try:
        for cells in reader:
            yield line, [trimmed(cell) for cell in cells]
            line = lines_before + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be split ({error}): check its quotes") from None


def _find_separator(content: str) -> str:
    start = "".join(itertools.islice(io.StringIO(content[: 2**22]), 200))
    fitting, numeric = [], []
    for separator in _SEPARATORS:
        try:
            rows = [cells for _, cells in _rows(start, separator) if any(cells)]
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


def _title_length(rows: list[Row], width: int) -> int:
    """How many rows above the table are its title or the details of its export."""

    def is_word(cell: str) -> bool:
        return not is_number(cell) and not is_missing(cell)

    full = max(sum(map(bool, cells)) for _, cells in rows[len(rows) // 2 :][:200])
    sparse = min(full - 1, max(2, full // 2))
    certain = 0
    for position, (_, cells) in enumerate(rows[:-1]):
        words = [is_word(cell) for cell in cells if cell]
        if len(cells) == width and len(words) > sparse:
            return position if all(words) else certain
        if not words[0]:
            break
        # With no header below it, a sparse row may be data, or a header that lacks its corner.
        if certain == position:
            certain += len(words) == 1 or (all(words) and len(cells) not in (width - 1, width))
    return certain


def _rectangle(rows: list[Row], width: int) -> np.ndarray:
    for position, (line, cells) in enumerate(rows):
        if position == 0 and len(cells) == width - 1 and not any(map(is_number, cells)):
            # Either the rows end in a separator, or, as from R, the row labels have no name.
            cells.insert(0 if any(row[-1] for _, row in rows[1:]) else width, "")
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, where most have {width}: correct or remove "
                "it, pass over a title with --skip-rows, or name the separator with --separator"
            )
    return np.array([cells[:width] for _, cells in rows], object)
