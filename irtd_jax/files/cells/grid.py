"""A table as a rectangle of cells, apart from its title and its footnotes."""

import dataclasses
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from irtd_jax.files.cells.numbers import is_missing, is_number
from irtd_jax.files.cells.words import Words
from irtd_jax.files.source import Options

_FOOTNOTE = re.compile(r"#|\*|(source|notes?|data from|last updated)\b", re.I)
TOTAL = re.compile(r"((grand )?totals?|sum|mean|average)\b:?", re.I)
_ROWS_OF_A_TOTAL = 12  # in a smaller table, "Total" may well be one of a few categories


@dataclasses.dataclass
class Grid:
    """A table's cells, as positions among its distinct words, without its empty rows."""

    words: Words
    codes: np.ndarray
    lines: np.ndarray  # each row's line in the file
    options: Options
    separator: str = ","
    # The title, comments, totals and notes, by line.
    remarks: Mapping[int, list[str]] = dataclasses.field(default_factory=dict)
    bare_lines: Sequence[int] = ()  # rows of separators alone, inside the table
    margin: int = 0  # empty columns on the left
    textual: frozenset[int] = frozenset()  # columns that the format says are not measurements
    typed: bool = False  # the format says that the first row, and no other, names the columns
    strings: frozenset[int] = frozenset()  # columns that the format stores as text
    locked: np.ndarray | None = None  # cells that are never written, as formulas are not

    @property
    def title(self) -> bool:
        """Whether anything stands above the table."""
        return any(line < self.lines[0] for line in self.remarks)

    @property
    def footer(self) -> bool:
        """Whether anything stands below it."""
        return any(line > self.lines[-1] for line in self.remarks)

    @cached_property
    def cells(self) -> np.ndarray:
        """The cells, as Python strings."""
        return self.words[self.codes]

    def is_text(self, codes: np.ndarray) -> np.ndarray:
        """Which of these cells are neither a number nor missing."""
        return ~(self.words.number[codes] | self.words.missing[codes])

    def numbers(self, first_row: int, columns: Sequence[int]) -> tuple[np.ndarray, str]:
        """A block's values, NaN where missing, and its decimal mark. Text there is an error."""
        block = self.codes[first_row:, columns]
        decimal = self.options.decimal or self.words.decimal_mark(block, self.separator)
        values = self.words.values(decimal)[block]
        for row, column in np.argwhere(np.isnan(values) & ~self.words.missing[block])[:1]:
            cell = self.words[block[row, column]]
            remedy = "name it with --missing, or pass over lines above the header with --skip-rows"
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


def framed(sheet: Grid, ragged: Mapping[int, list[str]], closing: Container[int] = ()) -> Grid:
    """The table within everything that a file holds.

    ``ragged`` has the whole of each row that was padded or cut to the common width, by line.
    ``closing`` has the lines that the format shows to be totals or notes, if they end the table.
    """
    words, width = sheet.words, sheet.codes.shape[1]
    counts = np.count_nonzero(sheet.codes, axis=1)
    counts[np.searchsorted(sheet.lines, list(ragged))] = [
        sum(map(bool, cells)) for cells in ragged.values()
    ]
    used = np.flatnonzero(counts)
    if not len(used):
        raise ValueError("it has no rows of data: check the export, and --skip-rows")

    def cells(row: int) -> list[str]:
        return ragged.get(sheet.lines[row]) or list(words[sheet.codes[row]])

    start, end = 0, len(used)
    if sheet.options.skip_rows is None:
        full = int(counts[used[len(used) // 2 :]].max())
        start = _title_length(map(cells, used[:-1]), width, full)
    while end > start + 2:
        line, last, above = sheet.lines[used[end - 1]], cells(used[end - 1]), used[start : end - 1]
        if line not in closing and not _closes(last, len(last) != width, sheet, above):
            break
        end -= 1
    rows = used[start:end]
    codes, lines = sheet.codes.T.take(rows, axis=1).T, sheet.lines[rows]
    for position in np.flatnonzero(np.isin(lines, list(ragged))):
        row = ragged[lines[position]]
        if position == 0 and len(row) == width - 1 and not any(map(is_number, row)):
            # Either the rows end in a separator, or, as from R, the row labels have no name.
            codes[0] = np.roll(codes[0], int(codes[1:, -1].any()))
        elif len(row) < width or any(row[width:]):
            raise ValueError(
                f"line {lines[position]} has {len(row)} cells, where most have {width}: correct "
                "or remove it, pass over a title with --skip-rows, or name the separator with "
                "--separator"
            )
    left, right = np.flatnonzero(codes.any(axis=0))[[0, -1]]
    return dataclasses.replace(
        sheet,
        codes=np.asfortranarray(codes[:, left : right + 1]),
        lines=lines,
        remarks={
            **sheet.remarks,
            **{int(sheet.lines[row]): cells(row) for row in (*used[:start], *used[end:])},
        },
        bare_lines=[line for line in sheet.bare_lines if lines[0] < line < lines[-1]],
        margin=int(left),
        textual=frozenset(column - left for column in sheet.textual),
        locked=None if sheet.locked is None else sheet.locked[rows, left : right + 1],
    )


def _closes(cells: list[str], ragged: bool, sheet: Grid, above: np.ndarray) -> bool:
    """Whether a last row is a total, or a remark on the table alone on its line."""
    column = next(number for number, cell in enumerate(cells) if cell)
    label, alone = cells[column], not any(cells[column + 1 :])
    alone = alone or (ragged and bool(_FOOTNOTE.match(label)))  # a note, split at its own commas
    if is_number(label) or is_missing(label):
        return False
    alone = alone or (ragged and bool(_FOOTNOTE.match(label)))  # a note, split at its own commas
    if not (alone or TOTAL.match(label)):
        return False
    others = sheet.words[np.unique(sheet.codes[above[1:], min(column, sheet.codes.shape[1] - 1)])]
    if label in others:
        return False
    sentence = len(re.findall(r"[^\W\d]{2,}", label)) > 3
    unlike = not label[0].isdigit() and all(re.match(r"[-+]?\d|$", other) for other in others)
    if not alone:
        return len(above) > _ROWS_OF_A_TOTAL and (unlike or bool(TOTAL.fullmatch(label)))
    if unlike or (ragged and (sentence or _FOOTNOTE.match(label))):
        return True
    # Among labels that are words too, a row with no values needs a clearer sign.
    marked = _FOOTNOTE.match(label) and (sentence or re.search(r":|^[#*]+ ", label))
    return bool(marked) and not _starts_alike(label, sheet, above)


def _starts_alike(label: str, sheet: Grid, above: np.ndarray) -> bool:
    """Whether the table's own labels look like this one, as "source 3" does among sources."""
    labels = sheet.words[sheet.codes[above[-3:], 0]]
    return all(other[:4] == label[:4] or other[:1] == label[:1] == "#" for other in labels)


def _title_length(rows: Iterable[list[str]], width: int, full: int) -> int:
    """How many rows above the table are its title or the details of its export."""
    sparse = min(full - 1, max(2, full // 2))
    certain = 0
    for position, cells in enumerate(rows):
        filled = [cell for cell in cells if cell]
        words = [not is_number(cell) and not is_missing(cell) for cell in filled]
        if len(cells) == width and len(words) > sparse:
            return position if all(words) or _names_then_years(filled, words) else certain
        if not words[0]:
            break
        # With no header below it, a sparse row may be data, or a header that lacks its corner.
        if certain == position:
            certain += len(words) == 1 or (all(words) and len(cells) not in (width - 1, width))
    return certain


def _names_then_years(cells: list[str], words: list[bool]) -> bool:
    years = cells[sum(words) :]
    return (
        words[0]
        and len(years) > 2
        and all(re.fullmatch(r"[12]\d{3}", year) for year in years)
        and years == sorted(set(years))
    )
