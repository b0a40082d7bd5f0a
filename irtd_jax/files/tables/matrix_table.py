"""Tables that are a matrix, with or without labels on its rows and columns."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np

from irtd_jax.files.source import Axis, Source
from irtd_jax.files.tables.grid import Grid, output_separator, write_rows
from irtd_jax.files.tables.numbers import to_float
from irtd_jax.files.text import Text

_AXIS_NAME = re.compile(
    r"(id|index|row|sample|year|month|week|day|date|hour|time\w*|wave\w+)\b", re.I
)


def read_matrix(text: Text, grid: Grid, header: bool, text_labels: bool) -> Source:
    """The matrix in the file's own order. Its copy changes only the cells that were filled."""
    if grid.options.index_base is not None:
        raise ValueError("it was read as a matrix: give --layout long, or leave --index-base out")
    header, labelled = _margins(grid, header, text_labels)
    top, left = int(header), int(labelled)
    values, decimal = grid.numbers(top, range(left, grid.cells.shape[1]))
    if labelled and (unnamed := grid.lines[top:][grid.cells[top:, 0] == ""]).size:
        raise ValueError(f"line {unnamed[0]} has no row label: fill it in, or remove the line")
    if grid.bare_lines and not labelled:
        warnings.warn(
            f"line {grid.bare_lines[0]} has only separators and is passed over: "
            "write NA in it if it is a row of the matrix",
            stacklevel=2,
        )

    def write_back(target: Path, filled: np.ndarray) -> None:
        cells, changed = grid.cells.copy(), filled != values
        cells[top:, left:][changed] = [str(v).replace(".", decimal) for v in filled[changed]]
        with text.create(target) as file:
            rows = itertools.chain(grid.title, cells)
            write_rows(file, rows, output_separator(target, grid.separator))

    corner = grid.cells[0, 0] if header and labelled else ""
    axes = [
        Axis(corner or "row", list(grid.cells[top:, 0]) if labelled else None),
        Axis("column", list(grid.cells[0, left:]) if header else None),
    ]
    note = (
        f"read a matrix (--layout) {'with' if header else 'without'} a header (--header) "
        f"and {'with' if labelled else 'without'} row labels (--row-labels)"
    )
    return Source(values, write_back, axes, notes=[note])


def _margins(grid: Grid, header: bool, text_labels: bool) -> tuple[bool, bool]:
    """Whether the first row, and the first column, hold labels, which may be numbers."""
    options, corner = grid.options, grid.cells[0, 0]
    across = rough_numbers(grid.cells[:21, 1:])
    if options.header is None and not header:
        if not corner:
            down = rough_numbers(grid.cells[1:, :21]).T
            header = text_labels or (_stands_out(across) and is_monotone(down[0]))
            header = header or (is_monotone(across[0]) and _stands_out(down))
        elif _stands_out(across) or (
            corner.isdigit() and _stands_out(rough_numbers(grid.cells[:21]))
        ):
            if not text_labels:
                raise ValueError(
                    f"line {grid.lines[0]} could be data or the columns' labels: "
                    "give --header or --no-header"
                )
            header = True
    if options.row_labels is not None:
        return header, options.row_labels
    if text_labels or (header and not corner):
        return header, True
    down = rough_numbers(grid.cells[int(header) :, :21]).T
    if header and _AXIS_NAME.match(corner) and is_monotone(down[0]):
        return header, True
    if not _stands_out(down):
        return header, False
    if not header:
        raise ValueError(
            "the first column could be data or the rows' labels: "
            "give --row-labels or --no-row-labels"
        )
    return header, True


def rough_numbers(cells: np.ndarray) -> np.ndarray:
    """Cells as numbers, well enough to see their pattern."""
    numbers = np.array([to_float(cell.replace(",", "."), ".") for cell in cells.flat])
    return np.where(np.abs(numbers) < 1e100, numbers, np.nan).reshape(cells.shape)


def is_monotone(line: np.ndarray) -> bool:
    """Whether the numbers only rise, or only fall."""
    steps = np.diff(line)
    return len(line) > 1 and bool((steps > 0).all() or (steps < 0).all())


def _stands_out(lines: np.ndarray) -> bool:
    """Whether the first line looks like an axis, such as years or wavelengths, unlike the rest."""

    def is_even(line: np.ndarray) -> bool:
        seen = np.flatnonzero(~np.isnan(line))
        steps = np.diff(line[seen]) / np.diff(seen)
        return len(steps) < 2 or np.allclose(steps, steps[0], rtol=1e-3, atol=0)

    def is_whole(line: np.ndarray) -> bool:
        return not (line % 1 > 0).any()

    first, *rest = lines
    if not is_monotone(first):
        return False
    return any(
        len(first) >= enough and test(first) and 2 * sum(map(test, rest)) < len(rest)
        for test, enough in ((is_even, 4), (is_whole, 2 if first.min() >= 100 else 3))
    )
