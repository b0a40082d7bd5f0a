"""Excel workbooks. A copy keeps the other sheets and the formatting, and tints what was filled."""

import copy
import dataclasses
import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pyarrow as pa
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, MergedCell
from openpyxl.styles import PatternFill

from irtd_jax.files import kinds
from irtd_jax.files.cells.grid import Grid, framed
from irtd_jax.files.cells.numbers import python_spelling
from irtd_jax.files.cells.words import encode
from irtd_jax.files.formats.rows import write_table
from irtd_jax.files.source import Options, Source, reported_as_damage
from irtd_jax.files.tables.dates import moments_of
from irtd_jax.files.tables.edits import Edits
from irtd_jax.files.tables.tensor import read_table
from irtd_jax.limits import require_memory

_TINT = PatternFill("solid", fgColor="FFFFF2CC")
_BYTES_PER_BYTE_OF_XML, _BYTES_PER_CELL = 20, 40
_CLEAR_LEAD = 5  # the sheet with this many times the numbers of any other is the data
_REMEDY = "check that the file is intact, or export the sheet as CSV"


def read_excel(path: Path, options: Options) -> Source:
    """The table on one sheet."""
    options.allow_only(kinds.EXCEL, *Options.FOR_TABLES, "sheet")
    with reported_as_damage(kinds.EXCEL), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_memory(size * _BYTES_PER_BYTE_OF_XML, "opening this workbook", _REMEDY)
    book = _load(path, results=False)
    sheet, notes = _choose_sheet(book, options.sheet)
    computes = any(cell.data_type == "f" for other in book.worksheets for cell in _cells(other))
    grid = _grid(sheet, _load(path, results=True)[sheet.title] if computes else sheet, options)

    def write(target: Path, edits: Edits) -> None:
        if kinds.BY_SUFFIX.get(kinds.suffix_of(target)) != kinds.EXCEL:
            return write_table(target, edits)
        # Opened anew, so that a second copy does not inherit the edits of the first.
        edited = _load(path, results=False, macros=kinds.suffix_of(target) == ".xlsm")
        _apply(edited[sheet.title], edits)
        edited.save(target)

    source = read_table(grid, write)
    source.notes[:0] = notes
    if computes and options.filling:
        source.notes.append("formulas are kept, and have values again once the copy is opened")
    return source


def write_workbook(path: Path, rows: Iterable[Iterable[str]], decimal: str) -> None:
    """Write a new workbook of one sheet."""
    book = openpyxl.Workbook()
    for line, row in enumerate(rows, 1):
        for column, text in enumerate(row, 1):
            _put(book.active.cell(line, column), _typed(text, decimal))
    book.save(path)


def _load(path: Path, results: bool, macros: bool = False) -> Any:
    # As a stream, since openpyxl goes by the ending of a name.
    quietly = warnings.catch_warnings(action="ignore")
    with reported_as_damage(kinds.EXCEL), quietly, path.open("rb") as file:
        return openpyxl.load_workbook(file, keep_vba=macros, data_only=results, rich_text=True)


def _cells(sheet: Any) -> list[Any]:
    """The cells that hold something. iter_rows would create all up to the last formatted one."""
    return [cell for cell in sheet._cells.values() if cell.value is not None]


def _choose_sheet(book: Any, wanted: str | int | None) -> tuple[Any, list[str]]:
    sheets = book.worksheets
    names = ", ".join(repr(sheet.title) for sheet in sheets)
    if wanted is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
        found = found or [sheet for n, sheet in enumerate(sheets, 1) if str(n) == str(wanted)]
        if not found:
            raise ValueError(f"it has no sheet {wanted!r}: choose from {names} with --sheet")
        return found[0], []
    counts = {s: sum(cell.data_type == "n" for cell in _cells(s)) for s in sheets}
    best, *rest = sorted(sheets, key=lambda s: (s.sheet_state != "visible", -counts[s]))
    if any(s.sheet_state == "visible" and _CLEAR_LEAD * counts[s] > counts[best] for s in rest):
        raise ValueError(
            f"several of its sheets could be the data: choose from {names} with --sheet"
        )
    return best, [f"read the sheet {best.title!r} (--sheet)"] * bool(rest)


def _grid(sheet: Any, results: Any, options: Options) -> Grid:
    skipped = options.skip_rows or 0
    cells = [cell for cell in _cells(sheet) if cell.row > skipped]
    if not cells:
        raise ValueError(f"the sheet {sheet.title!r} is empty: check --sheet and --skip-rows")
    rows, columns = np.array([(cell.row - 1, cell.column - 1) for cell in cells]).T
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    require_memory(shape[0] * shape[1] * _BYTES_PER_CELL, "a sheet of this extent", _REMEDY)
    texts = [_text(results.cell(cell.row, cell.column).value) for cell in cells]
    words, flat = encode([pa.array(texts, pa.string())], options.missing_words)
    codes = np.zeros(shape, flat.dtype)
    codes[rows, columns] = flat
    for merged in sheet.merged_cells.ranges:  # a label that stands for several rows
        column = codes[merged.min_row - 1 : merged.max_row, merged.min_col - 1 : merged.min_col]
        column[:] = column[:1]
    grid = framed(Grid(words, codes, np.arange(shape[0]) + 1, options), {})
    # A column that is worked out from the others is no measurement, and keeps its formulas.
    formulas = np.array([cell.data_type == "f" for cell in cells]) & np.isin(rows + 1, grid.lines)
    counts = np.bincount(columns[formulas], minlength=shape[1])[grid.margin :]
    computed = np.flatnonzero(2 * counts[: grid.codes.shape[1]] >= len(grid.lines))
    measured = words.number[np.delete(grid.codes[1:], computed, axis=1)].any()
    return dataclasses.replace(grid, textual=frozenset(computed.tolist() if measured else ()))


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _typed(text: str, decimal: str) -> Any:
    """A number as a number. Leading zeros and more digits than Excel keeps mark an identifier."""
    number = python_spelling(text, decimal)
    if number is None or re.match(r"0\d|\d{16,}$", number) or not np.isfinite(float(number)):
        return text or None
    return float(number)


def _put(cell: Any, value: Any) -> None:
    cell.value = ILLEGAL_CHARACTERS_RE.sub("", value) if isinstance(value, str) else value
    if isinstance(value, str):
        cell.data_type = "s"  # or text that starts with = would become a formula


def _apply(sheet: Any, edits: Edits) -> None:
    grid, left = edits.grid, edits.grid.margin + 1
    last, width = int(grid.lines[-1]), grid.codes.shape[1]
    if len(edits.added):
        if grid.footer:
            sheet.insert_rows(last + 1, len(edits.added))
        _add_rows(sheet, edits)
    lines = [*grid.lines[edits.top :].tolist(), *range(last + 1, last + 1 + len(edits.added))]
    for row, position in np.argwhere(edits.filled).tolist():
        cell = sheet.cell(lines[row], left + edits.values[position])
        if isinstance(cell, MergedCell):
            span = next(span for span in sheet.merged_cells.ranges if cell.coordinate in span)
            sheet.unmerge_cells(span.coord)
            cell = sheet.cell(cell.row, cell.column)
        if cell.data_type == "f" and not grid.codes[edits.top + row, edits.values[position]]:
            continue  # a formula whose result was never stored is no gap
        cell.value, cell.fill = float(edits.numbers[row, position].replace(",", ".")), _TINT
    for position, name in enumerate(edits.flag_names):
        column = left + width + position
        if edits.top:
            _put(sheet.cell(int(grid.lines[0]), column), name)
        for line, flag in zip(lines, edits.filled[:, position].tolist(), strict=True):
            sheet.cell(line, column, int(flag))


def _add_rows(sheet: Any, edits: Edits) -> None:
    """New rows take the last row's style, and each label's type from a cell that has it."""
    grid, last = edits.grid, int(edits.grid.lines[-1])
    for number, texts in enumerate(edits.added.T):
        column = grid.margin + 1 + number
        model = sheet.cell(last, column)
        cells = [sheet.cell(line, column) for line in grid.lines[edits.top :].tolist()]
        pairs = zip(grid.cells[edits.top :, number], cells, strict=True)
        values = {text: c.value for text, c in pairs if c.value is not None and c.data_type != "f"}
        for text in {*texts} - {*values}:
            moments = moments_of([text], "", grid.options) if model.is_date else None
            values[text] = _typed(text, edits.decimal) if moments is None else moments[0].item()
        for line, text in enumerate(texts, last + 1):
            cell = sheet.cell(line, column)
            _put(cell, values[text])
            cell._style = copy.copy(model._style)
