"""Writing rows of text as a new table, in the format that the name asks for."""

import csv
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING

from irtd_jax.files import kinds
from irtd_jax.files.cells.numbers import FORMULA_STARTS, is_missing, is_number
from irtd_jax.files.kinds import suffix_of
from irtd_jax.files.text import Text

if TYPE_CHECKING:
    from irtd_jax.files.tables.edits import Edits


def write_table(path: Path, edits: "Edits", text: Text | None = None) -> None:
    """Write a completed table afresh: as text, stored like ``text``, or as Excel or Parquet."""
    grid = edits.grid
    if kinds.BY_SUFFIX.get(suffix_of(path)) in (kinds.EXCEL, kinds.PARQUET):
        rows = edits.rows()
        if suffix_of(path) == ".parquet":  # which has names, and nothing else above its data
            width = grid.codes.shape[1] + len(edits.flag_names)
            names = next(rows) if edits.top else [f"column {n + 1}" for n in range(width)]
            rows = itertools.chain([names], itertools.islice(rows, max(edits.top - 1, 0), None))
        return write_new(path, rows, edits.decimal)
    with (text or Text("")).create(path) as file:
        rows = itertools.chain(grid.title, edits.rows(), grid.footer)
        write_rows(file, rows, output_separator(path, grid.separator))


def write_new(path: Path, rows: Iterable[Iterable[str]], decimal: str = ".") -> None:
    """Write rows that come from no table."""
    kind = kinds.BY_SUFFIX.get(suffix_of(path))
    if kind == kinds.EXCEL:
        from irtd_jax.files.formats.excel import write_workbook

        write_workbook(path, rows, decimal)
    elif kind == kinds.PARQUET:
        from irtd_jax.files.formats.parquet import write_parquet

        write_parquet(path, rows, decimal)
    else:
        with Text("").create(path) as file:
            write_rows(file, rows, output_separator(path))


def output_separator(path: Path, read_with: str = ",") -> str:
    """The separator that a table was read with, unless the output's ending asks for another."""
    if suffix_of(path) == ".tsv":
        return "\t"
    return "," if suffix_of(path) == ".csv" and read_with in ("", "\t", " ", "::") else read_with


def write_rows(file: IO[str], rows: Iterable[Iterable[str]], separator: str) -> None:
    """Write rows in which no cell can act as a spreadsheet formula."""
    inert = ([_inert(cell) for cell in row] for row in rows)
    if len(separator) > 1:  # which the csv module cannot write
        file.writelines(separator.join(row) + "\n" for row in inert)
    else:
        csv.writer(file, delimiter=separator, lineterminator="\n").writerows(inert)


def _inert(cell: str) -> str:
    formula = cell.lstrip().startswith(FORMULA_STARTS) and not (is_number(cell) or is_missing(cell))
    return "'" + cell if formula else cell
