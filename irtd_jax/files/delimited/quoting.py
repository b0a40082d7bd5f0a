"""Cells as a text file holds them: quoted where needed, and never live formulas."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from irtd_jax.files.cells.numbers import FORMULA_STARTS, is_missing, is_number
from irtd_jax.files.kinds import suffix_of

# A formula that computes or calls something, as "+44 20 7946" and "-ve" do not.
ACTIVE_FORMULA = r"(?is)^\s*([=＝]\s*[^=\s]|[-+@＋－＠](.*([a-z]\w*\s*\(|[|!])|\d+[+*]\d))"


def output_separator(path: Path, read_with: str = ",") -> str:
    """The separator that a table was read with, unless the output's ending asks for another."""
    if suffix_of(path) == ".tsv":
        return "\t"
    return "," if suffix_of(path) == ".csv" and read_with in ("", "\t", " ", "::") else read_with


def write_rows(file: IO[str], rows: Iterable[Iterable[str]], separator: str) -> None:
    """Write rows in which no cell can act as a spreadsheet formula."""
    writer = csv.writer(file, delimiter=separator, lineterminator="\n")
    writer.writerows([inert(cell) for cell in row] for row in rows)


def inert(cell: str) -> str:
    """The cell, after an apostrophe if a spreadsheet would take it for a formula."""
    formula = cell.lstrip().startswith(FORMULA_STARTS) and not (is_number(cell) or is_missing(cell))
    return "'" + cell if formula else cell


def quoted(cell: str, separator: str, always: bool = False) -> str:
    """The cell, in quotes if it could not be told from its neighbours without them."""
    needed = separator in cell or '"' in cell or "\n" in cell or (separator == " " and not cell)
    return '"' + cell.replace('"', '""') + '"' if needed or always else cell


def disarmed(written: str) -> str:
    """A cell as it stands in a file, with an apostrophe if it is an active formula."""
    start = re.match(r'\s*"?\s*', written).end()  # type: ignore[union-attr]
    active = re.match(ACTIVE_FORMULA, written[start:])
    return f"{written[:start]}'{written[start:]}" if active else written


def written_cells(row: str, separator: str) -> list[str]:
    """A row's cells as they are written, with their quotes and padding.

    Joined by the separator they give the row again. Between spaces, each has those before it.
    """
    if separator == " ":
        return re.findall(r'[ \t]*(?:(?:"[^"]*")+[^ \t]*|[^ \t]+)(?:[ \t]+\Z)?', row)
    if '"' not in row:
        return row.split(separator)
    mark = re.escape(separator)
    return re.findall(rf'((?: *(?:"[^"]*")+)?.*?){mark}', row + separator, re.S)


def disarmed_remark(line: str, separator: str) -> str:
    """A title or comment as it was written, but for an apostrophe before any active formula."""
    if separator == " ":
        return disarmed(line)
    return separator.join(map(disarmed, written_cells(line, separator)))
