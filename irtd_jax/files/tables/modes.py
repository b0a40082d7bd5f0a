"""A key as a mode: its labels in order, and each row's place among them."""

import dataclasses

import numpy as np

from irtd_jax.files.cells.margins import is_monotone
from irtd_jax.files.cells.table import TIME_NAME, Column, Table
from irtd_jax.files.source import Axis
from irtd_jax.files.tables.keys import Key
from irtd_jax.files.tables.labels import ordered_labels, warn_of_near_twins
from irtd_jax.files.times.steps import iso_labels


@dataclasses.dataclass
class Mode:
    """One mode of a table's tensor."""

    axis: Axis
    index: np.ndarray  # of each row
    length: int
    key: Key | None = None

    def first_rows(self) -> np.ndarray:
        """For each slice, the first row that lies in it, or -1."""
        rows = np.full(self.length, -1)
        rows[self.index[::-1]] = np.arange(len(self.index))[::-1]
        return rows


def refuse_blanks(table: Table, columns: list[Column]) -> None:
    """Name the first line on which one of these keys is blank."""
    blanks = [(int(np.argmin(c.codes)), c.title) for c in columns if c.blanks]
    for row, name in sorted(blanks)[:1]:
        raise ValueError(
            f"line {table.grid.lines[table.top + row]} has no key in {name!r}, which is blank "
            "there: fill it in, remove the line, or choose the key columns with --keys"
        )


def key_mode(key: Key, spaced: bool) -> Mode:
    """The key's labels in their own order. If ``spaced``, a time gets the steps that it skips."""
    if key.clock is None:
        labels, index = ordered_labels(key.first)
        mode = Mode(Axis(key.name, labels), index, len(labels), key)
        return _with_positions(mode, key.first)
    moments, index = key.clock.ranked
    if spaced and (steps := key.clock.steps) is not None and len(steps) > len(moments):
        moments, index = steps, np.searchsorted(steps, moments)[index]
    mode = Mode(Axis(key.name), index, len(moments), key)
    if len(key.columns) > 1:
        yearless = {"month", "day"} <= set(key.clock.fields) and "year" not in key.clock.fields
        labels = [label[5 * yearless :] for label in iso_labels(moments)]
    else:
        rows = mode.first_rows()
        cells = key.first.grid.words[key.first.codes[rows]]
        if (rows < 0).any():
            cells[rows < 0] = next(key.clock.spelled(moments[rows < 0]))[1]
        labels = cells.tolist()
    mode.axis = key.clock.axis(key.name, labels, moments)
    return mode


def row_mode(table: Table, column: Column | None) -> Mode:
    """The rows in the file's order, labelled by a column if there is one."""
    mode = Mode(Axis("row"), np.arange(table.rows), table.rows)
    if column is None:
        return mode
    mode.axis = Axis(column.name or "row", table.grid.words[column.codes].tolist())
    mode.key = Key(column)
    if not column.numeric:
        warn_of_near_twins(column.labels, column.title)
    return _with_positions(mode, column)


def _with_positions(mode: Mode, column: Column) -> Mode:
    """Numbers under a name such as "week" are times, and so tell the spacing."""
    if column.numeric and TIME_NAME.match(column.name):
        numbers = column.label_numbers[column.levels[mode.first_rows()]]
        if np.isfinite(numbers).all() and is_monotone(numbers):
            mode.axis = mode.axis.at(numbers)
    return mode
