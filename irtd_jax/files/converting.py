"""A table's copy: patched if it stays in its own format, and otherwise written afresh."""

import bisect
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from irtd_jax.files import kinds
from irtd_jax.files.cells.grid import Grid
from irtd_jax.files.cells.new_table import NewTable, Remark
from irtd_jax.files.cells.table import Table
from irtd_jax.files.delimited.creating import create_text
from irtd_jax.files.read_back import Pair
from irtd_jax.files.source import Axis, Document
from irtd_jax.files.tables.edits import Edits
from irtd_jax.files.tables.tensor import read_table
from irtd_jax.files.text import Text

_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 2**20, 2**14, 2**15 - 1


def table_source(
    grid: Grid,
    is_own: Callable[[Path], bool],
    patch: Callable[[Path, Edits], Iterable[Pair]],
    text: Text | None = None,
    patch_losses: Callable[[Path], list[str]] = lambda target: [],
) -> Document:
    """The tensor in a grid, whose copy is made by ``patch`` under a name that ``is_own`` format."""

    def write(target: Path, edits: Edits) -> Iterable[Pair]:
        if is_own(target):
            return patch(target, edits)
        return create(target, _completed(edits, text), text, grid.separator)

    source = read_table(grid, write)
    flagged = grid.options.filling is not None and grid.options.filling.flag_filled

    def losses(target: Path) -> list[str]:
        if kinds.named_kind(target) == kinds.EXCEL:
            flags = len(source.value_names) * flagged
            rows = max([source.rows, *(line + source.added_rows for line in grid.remarks)])
            require_sheet_room(rows, grid.margin + grid.codes.shape[1] + flags)
            _require_short_cells(grid)
        if is_own(target):
            return patch_losses(target)
        if kinds.named_kind(target) != kinds.PARQUET:
            return []
        lines = [line for line, cells in sorted(grid.remarks.items()) if any(cells)]
        top = grid.lines[1 : Table(grid).top] if not grid.typed else ()
        lost = [f"the title or notes, from line {line} on" for line in lines[:1]]
        return lost + [f"the units on line {line}" for line in top]

    source.losses = losses
    return source


def require_sheet_room(rows: int, columns: int) -> None:
    """Refuse a table that is too long or too wide for a sheet."""
    if rows > _SHEET_ROWS:
        raise ValueError(
            f"a sheet holds {_SHEET_ROWS:,} rows, and this takes {rows:,}: "
            "write .csv or .parquet, or give --rows listed"
        )
    if columns > _SHEET_COLUMNS:
        raise ValueError(
            f"a sheet holds {_SHEET_COLUMNS:,} columns, and this takes {columns:,}: "
            "write .csv or .parquet"
        )


def create(
    path: Path, table: NewTable, text: Text | None = None, separator: str = ","
) -> Iterable[Pair]:
    """Write a new table, in the format that the name asks for."""
    if kinds.named_kind(path) == kinds.EXCEL:
        from irtd_jax.files.excel.creating import create_workbook

        return create_workbook(path, table)
    if kinds.named_kind(path) == kinds.PARQUET:
        from irtd_jax.files.parquet.creating import create_parquet

        return create_parquet(path, table)
    return create_text(path, table, text or Text(""), separator)


def matrix_table(matrix: np.ndarray) -> NewTable:
    """A matrix as bare rows of numbers."""
    columns = [pa.array(column.astype(str)) for column in matrix.T]
    return NewTable([], columns, frozenset(range(len(columns))))


def long_table(tensor: np.ndarray, axes: Iterable[Axis], base: int) -> NewTable:
    """A header, and every entry with its keys, the last mode fastest."""
    names, columns = [], []
    for axis, index in zip(axes, np.ix_(*map(np.arange, tensor.shape)), strict=True):
        labels = pa.array(list(axis.labels or (index.ravel() + base).astype(str)), pa.string())
        names.append(axis.name)
        columns.append(labels.take(np.broadcast_to(index, tensor.shape).ravel()))
    blocks = np.array_split(tensor.ravel(), 1 + tensor.size // 2**18)
    values = pa.concat_arrays([pa.array(block.astype(str)) for block in blocks])
    return NewTable([[*names, "value"]], [*columns, values], frozenset([len(columns)]))


def _require_short_cells(grid: Grid) -> None:
    long = pc.utf8_length(grid.words.array).to_numpy() > _CELL_CHARACTERS
    for row, column in np.argwhere(long[grid.codes])[:1] if long.any() else ():
        raise ValueError(
            f"a sheet's cell holds {_CELL_CHARACTERS:,} characters, and line {grid.lines[row]}, "
            f"column {column + 1} has more: write .csv or .parquet"
        )


def _completed(edits: Edits, text: Text | None) -> NewTable:
    grid, width, flags = edits.grid, edits.grid.codes.shape[1], edits.flag_names
    header = grid.words[grid.codes[: edits.top]].tolist()
    header = [cells + ([""] * len(flags) if row else flags) for row, cells in enumerate(header)]
    columns = [edits.column(number) for number in range(width)]
    columns += [pc.if_else(edits.filled[:, position], "1", "0") for position in range(len(flags))]
    # Codes such as 01234 pass for values, but with nothing to fill they need not become numbers.
    padded = (n for n in edits.values if edits.known(n).all() and _has_leading_zeros(columns[n]))
    strings = grid.strings - {*edits.values} | {*padded}
    remarks = _remarks(grid, len(edits.added), text)
    return NewTable(header, columns, frozenset(edits.values), edits.decimal, strings, remarks)


def _has_leading_zeros(column: pa.Array) -> bool:
    return pc.any(pc.match_substring_regex(column, r"^0\d+$")).as_py()


def _remarks(grid: Grid, added: int, text: Text | None) -> list[Remark]:
    """The remarks, with the blank lines that keep those above and below the table in place."""
    first, last = int(grid.lines[0]), int(grid.lines[-1])
    lines = {*range(1, first), *grid.remarks, *range(last + 1, max(grid.remarks, default=0))}
    own = text.content.split("\n") if text and lines else None
    remarks = []
    for line in sorted(lines):
        cells = [*grid.remarks.get(line, ())]
        while cells and not cells[-1]:
            cells.pop()
        cells = cells[grid.margin :] if not any(cells[: grid.margin]) else cells
        written = own[line - 1] if own and cells else None
        if written and grid.separator == " ":
            cells = [written]
        # A row of totals is written in the new format's columns, and prose as it was.
        total = line > last and len(cells) > 1 and len(grid.remarks[line]) >= grid.codes.shape[1]
        prose = not total and not any("\n" in cell for cell in cells)
        after = bisect.bisect(grid.lines, line) + added * (line > last)
        remarks.append(Remark(after, cells, written if prose else None))
    return remarks
