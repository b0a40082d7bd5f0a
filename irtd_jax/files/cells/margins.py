"""Whether a matrix has labels on its rows and columns, when the labels may be numbers."""

import re

import numpy as np

from irtd_jax.files.cells.grid import Grid
from irtd_jax.files.cells.numbers import to_float

_AXIS_NAME = re.compile(
    r"(id|index|row|sample|year|month|week|day|date|hour|time\w*|wave\w+)\b", re.I
)


def margins(grid: Grid, top: int, text_labels: bool) -> tuple[bool, bool]:
    """Whether the first row, and the first column, hold labels, which may be numbers."""
    options, corner, header = grid.options, grid.words[grid.codes[0, 0]], top > 0
    across = rough_numbers(grid.words[grid.codes[:21, 1:]])
    if options.header is None and not header:
        if not corner:
            down = _down(grid, 1)
            header = text_labels or (stands_out(across) and is_monotone(down[0]))
            header = header or (is_monotone(across[0]) and stands_out(down))
        elif stands_out(across) or (
            corner.isdigit() and stands_out(rough_numbers(grid.words[grid.codes[:21]]))
        ):
            if not text_labels:
                raise ValueError(
                    f"line {grid.lines[0]} could be data or the columns' labels: "
                    "give --header or --no-header"
                )
            header = True
    top = max(top, header)
    if options.row_labels is not None:
        return header, options.row_labels
    if text_labels or (header and not corner):
        return header, True
    down = _down(grid, top)
    if header and _AXIS_NAME.match(corner) and is_monotone(down[0]):
        return header, True
    if not stands_out(down):
        return header, False
    if not header:
        raise ValueError(
            "the first column could be data or the rows' labels: "
            "give --row-labels or --no-row-labels"
        )
    return header, True


def _down(grid: Grid, top: int) -> np.ndarray:
    """The first columns as numbers, a line for each."""
    point, comma = (grid.words.values(mark)[grid.codes[top:, :21].T] for mark in ".,")
    numbers = np.where(np.isnan(point), comma, point)
    return np.where(np.abs(numbers) < 1e100, numbers, np.nan)


def rough_numbers(cells: np.ndarray) -> np.ndarray:
    """Cells as numbers, well enough to see their pattern."""
    numbers = np.array([to_float(cell.replace(",", "."), ".") for cell in cells.flat])
    return np.where(np.abs(numbers) < 1e100, numbers, np.nan).reshape(cells.shape)


def is_monotone(line: np.ndarray) -> bool:
    """Whether the numbers only rise, or only fall."""
    steps = np.diff(line)
    return len(line) > 1 and bool((steps > 0).all() or (steps < 0).all())


def stands_out(lines: np.ndarray) -> bool:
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
