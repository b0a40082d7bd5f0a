"""The table on one sheet of a workbook."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from openpyxl.utils.cell import range_boundaries

from irtd_jax.execution.limits import require_memory
from irtd_jax.files import kinds
from irtd_jax.files.cells.grid import Grid, framed
from irtd_jax.files.cells.words import encode
from irtd_jax.files.converting import table_source
from irtd_jax.files.excel import patching
from irtd_jax.files.excel.cells import NUMBER, TEXT, TRUTH, Cells, load_cells
from irtd_jax.files.excel.package import REMEDY, Package, Sheet
from irtd_jax.files.excel.times import time_texts
from irtd_jax.files.source import Document, Options, reported_as_damage

_BYTES_PER_CELL = 40
_CLEAR_LEAD = 5  # the sheet with this many times the numbers of any other is the data
_RANGE = re.compile(r"(?<![!\w$])\$?[A-Z]{1,3}\$?(\d+):\$?[A-Z]{1,3}\$?(\d+)")
_MOST_TOTALS = 8  # rows, such as a sum, a mean and a count; more are a running sum


def read_excel(path: Path, options: Options) -> Document:
    """The table on one sheet. Its copy is the workbook itself, with the holes written."""
    options.allow_only(kinds.EXCEL, *Options.FOR_TABLES, "sheet")
    with reported_as_damage(kinds.EXCEL):
        book = Package(path)
    with book:
        sheet, cells, notes = _choose_sheet(book, options.sheet)
        with reported_as_damage(kinds.EXCEL):
            texts, closing = _texts(book, cells), _closing_lines(book, sheet, cells)
        signed = any(name.startswith("_xmlsignatures/") for name in book.zip.namelist())
        macros = book.part_of("vbaProject") is not None
    if not len(texts):
        raise ValueError(f"the sheet {sheet.name!r} is empty: check --sheet")
    grid = _grid(cells, texts, closing, options)

    def losses(target: Path) -> list[str]:
        dropped = macros and kinds.suffix_of(target) != ".xlsm"
        return ["the digital signature"] * signed + ["the macros"] * dropped

    source = table_source(
        grid,
        lambda target: kinds.named_kind(target) == kinds.EXCEL,
        lambda target, edits: patching.patch(path, target, sheet, cells, edits),
        patch_losses=losses,
    )
    source.notes[:0] = notes
    if options.filling and grid.locked is not None and grid.locked.any():
        source.notes.append(
            "formulas are never filled, and keep their results until a spreadsheet recalculates"
        )
    return source


def _choose_sheet(book: Package, wanted: str | int | None) -> tuple[Sheet, Cells, list[str]]:
    with reported_as_damage(kinds.EXCEL):
        sheets = book.sheets
    names = ", ".join(repr(sheet.name) for sheet in sheets)
    if wanted is not None:
        found = [sheet for sheet in sheets if sheet.name.casefold() == str(wanted).casefold()]
        sheets = found[:1] or [sheet for n, sheet in enumerate(sheets, 1) if str(n) == str(wanted)]
    if not sheets:
        raise ValueError(f"it has no sheet {wanted!r}: choose from {names} with --sheet")
    with reported_as_damage(kinds.EXCEL):
        visible = [sheet for sheet in sheets if sheet.visible] or sheets
        cells = {sheet: load_cells(book, sheet.part) for sheet in visible}
        dated = list(book.time_formats)
    counts = {
        sheet: np.sum((c.types == NUMBER) & pd.isna(c.formulas) & ~np.isin(c.styles, dated))
        for sheet, c in cells.items()
    }
    best, *rest = sorted(visible, key=lambda sheet: -counts[sheet])
    if any(_CLEAR_LEAD * counts[sheet] > counts[best] for sheet in rest):
        raise ValueError(
            f"several of its sheets could be the data: choose from {names} with --sheet"
        )
    return best, cells[best], [f"read the sheet {best.name!r} (--sheet)"] * (len(sheets) > 1)


def _texts(book: Package, cells: Cells) -> np.ndarray:
    """Each cell as a table in text would spell it."""
    texts = cells.values.copy()
    numeric = (cells.types == NUMBER) & (texts != "")
    dated = numeric & np.isin(cells.styles, list(book.time_formats))
    texts[numeric & ~dated] = [
        text if text.lstrip("-").isdigit() else str(float(text)) for text in texts[numeric & ~dated]
    ]
    for column in np.unique(cells.columns[dated]):
        at = np.flatnonzero(dated & (cells.columns == column))
        formats = [book.time_formats[style] for style in cells.styles[at].tolist()]
        texts[at] = time_texts(texts[at].astype(float), formats, book.epoch)
    truths, spelled = (cells.types == TRUTH) & (texts != ""), cells.types == "d"
    texts[truths] = [str(text in ("1", "true")) for text in texts[truths]]
    texts[spelled] = [
        t.rstrip("Z").replace("T", " ").removesuffix(" 00:00:00") for t in texts[spelled]
    ]
    return texts


def _closing_lines(book: Package, sheet: Sheet, cells: Cells) -> set[int]:
    """The lines that sum up the rows above them, or hold only a note merged across columns."""
    totals = set()
    for position in np.flatnonzero(~pd.isna(cells.formulas)):
        line = int(cells.rows[position])
        for first, last in (map(int, ends) for ends in _RANGE.findall(cells.formulas[position])):
            if last < line and 2 * (last - first + 1) > line - cells.rows[0]:
                totals.add(line)
    lines = totals if len(totals) <= _MOST_TOTALS else set()
    for part in book.related(sheet.part, "/table").values():
        if int((table := book.tree(part)).get("totalsRowCount", 0)):
            lines.add(range_boundaries(table.get("ref"))[3])
    across = {row for left, row, right, _ in cells.merged if right > left}
    counts = np.bincount(cells.rows)
    return lines | {row for row in across if row < len(counts) and counts[row] == 1}


def _grid(cells: Cells, texts: np.ndarray, closing: set[int], options: Options) -> Grid:
    skipped = options.skip_rows or 0
    rows, columns = cells.rows - 1, cells.columns - 1
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    require_memory(shape[0] * shape[1] * _BYTES_PER_CELL, "a sheet of this extent", REMEDY)
    words, flat = encode([pa.array(texts, pa.string())], options.missing_words)
    codes, formulas, strings = np.zeros(shape, flat.dtype), *np.zeros((2, *shape), bool)
    codes[rows, columns], formulas[rows, columns] = flat, ~pd.isna(cells.formulas)
    strings[rows, columns] = (cells.types == TEXT) & ~words.missing[flat]
    remarks = {line: words[row].tolist() for line, row in enumerate(codes[:skipped], 1)}
    codes[:skipped] = 0
    for left, first, _, last in cells.merged:  # a label that stands for several rows
        column = codes[first - 1 : last, left - 1 : left]
        column[:] = column[:1] if first not in closing else column
    lines = np.arange(shape[0]) + 1
    grid = framed(Grid(words, codes, lines, options, ",", remarks, locked=formulas), {}, closing)
    own = np.ix_(grid.lines - 1, grid.margin + np.arange(grid.codes.shape[1]))
    # A column that is worked out from the others is no measurement, and keeps its formulas.
    computed = np.flatnonzero(2 * formulas[own].sum(axis=0) >= len(grid.lines))
    measured = words.number[np.delete(grid.codes[1:], computed, axis=1)].any()
    return dataclasses.replace(
        grid,
        textual=frozenset(computed.tolist() if measured else ()),
        strings=frozenset(np.flatnonzero(strings[own][1:].any(axis=0)).tolist()),
    )
