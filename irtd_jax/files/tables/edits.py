"""What completing a table changes in it: cells filled, rows added, and columns of flags."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from irtd_jax.files import digits
from irtd_jax.files.cells.grid import Grid
from irtd_jax.files.cells.numbers import python_spelling
from irtd_jax.files.cells.table import Column, Table
from irtd_jax.files.listed import count_distinct
from irtd_jax.files.source import Filled, Filling
from irtd_jax.files.tables.clocks import Clock, days_of
from irtd_jax.files.tables.modes import Mode
from irtd_jax.files.tables.roles import Roles

_ENOUGH_VALUES = 10  # to show how many decimals a column is kept to
_ROWS_AT_ONCE = 2**15


@dataclasses.dataclass
class Edits:
    """A completed table, as changes to its grid. Every cell is text."""

    grid: Grid
    top: int
    decimal: str
    values: list[int]  # the columns that hold values
    filled: np.ndarray  # (rows of the body and added rows, value columns): which cells were filled
    numbers: np.ndarray  # the text of those cells, and None elsewhere
    added: np.ndarray  # the added rows' other cells
    flag_names: list[str]  # of the columns that --flag-filled adds

    def rows(self) -> Iterator[list[str]]:
        """The whole table from its header on."""
        blank = [""] * len(self.flag_names)
        for number, cells in enumerate(self.grid.words[self.grid.codes[: self.top]].tolist()):
            yield cells + (blank if number else self.flag_names)
        for block in self.blocks():
            yield from block.tolist()

    def blocks(self) -> Iterator[np.ndarray]:
        """The body and the added rows, some at a time."""
        codes = self.grid.codes[self.top :]
        for start in range(0, len(self.filled), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            added = self.added[max(rows.start - len(codes), 0) : max(rows.stop - len(codes), 0)]
            cells = np.concatenate([self.grid.words[codes[rows]], added])
            filled = self.filled[rows]
            cells[:, self.values] = np.where(filled, self.numbers[rows], cells[:, self.values])
            yield np.hstack([cells, np.where(filled, "1", "0")]) if self.flag_names else cells


@dataclasses.dataclass
class Editor:
    """Turns a completed tensor into edits of the table that it came from."""

    table: Table
    roles: Roles
    modes: Sequence[Mode]
    known: np.ndarray
    decimal: str
    listed: bool  # one value column, which is no mode
    base: int

    def __post_init__(self) -> None:
        self.filling = self.table.options.filling or Filling()
        self.shape = [mode.length for mode in self.modes]
        self.adds_rows = self.filling.rows == "all" or (self.listed and not self.filling.rows)

    def count_added(self) -> int:
        """How many rows the completed table gains, at most."""
        if not self.adds_rows:
            return 0
        places = np.column_stack([mode.index for mode in self.modes])
        return math.prod(self.shape) - count_distinct(places)

    def unlisted(self) -> np.ndarray:
        """Which combinations of the keys have no row."""
        unlisted = np.ones(self.shape, bool)
        unlisted[tuple(mode.index for mode in self.modes)] = False
        return unlisted

    def edits(self, filled: Filled) -> Edits:
        """The changes that put these values into the table."""
        new = np.zeros((len(self.shape), 0), int)
        if self.adds_rows:
            new = np.array(np.nonzero(self.unlisted()))
            for clock in self.roles.clocks:
                new = new[:, self._in_calendar(clock, new)]
        places = np.hstack([[mode.index for mode in self.modes], new])
        gaps = np.ones((places.shape[1], self.known.shape[1]), bool)
        gaps[: len(self.known)] = np.isnan(self.known)
        if filled.hidden is not None:
            gaps |= filled.hidden[tuple(places)].reshape(gaps.shape)
        numbers = np.full(gaps.shape, None)
        for position in np.flatnonzero(gaps.any(axis=0)).tolist():
            rows = np.flatnonzero(gaps[:, position])
            at = (*places[:, rows], *[np.full(len(rows), position)] * (not self.listed))
            errors = [slices[index] for slices, index in zip(filled.errors, at, strict=False)]
            known, decimals = self.known[:, position], self._decimals(position)
            spelled = digits.spelled(np.asarray(filled.values[at], float), errors, known, decimals)
            numbers[rows, position] = [number.replace(".", self.decimal) for number in spelled]
        columns = self.roles.values
        flags = [f"{column.title}_filled" for column in columns] * self.filling.flag_filled
        values, table = [column.number for column in columns], self.table
        added = self._added_cells(new)
        return Edits(table.grid, table.top, self.decimal, values, gaps, numbers, added, flags)

    def _in_calendar(self, clock: Clock, places: np.ndarray) -> np.ndarray:
        """False for a place such as 31 April, where the parts of a date are separate modes."""
        parts, moments = {}, pd.DatetimeIndex(clock.moments)
        for mode, index in zip(self.modes, places, strict=True):
            for field in clock.fields.keys() & {"year", "month", "day", "day_of_year"}:
                if mode.key and mode.key.columns == [clock.fields[field]]:
                    listed = np.asarray(getattr(moments, field))[mode.first_rows()]
                    parts[field] = index + self.base if mode.axis.labels is None else listed[index]
        year = parts.get("year", moments.year[0])
        real = days_of(parts | {"year": np.broadcast_to(year, places.shape[1])})[1]
        return real | (len(parts) < 2)

    def _decimals(self, position: int) -> int:
        """The decimals that a column is kept to, or that its neighbours are if it shows too few."""
        columns, known = self.roles.values[position : position + 1], self.known[:, position]
        if np.count_nonzero(~np.isnan(known)) < _ENOUGH_VALUES:
            columns = self.roles.values[max(position - 5, 0) : position + 6]
        words = np.concatenate([c.words[:: c.distinct // 200 + 1] for c in columns])
        cells = self.table.grid.words[words]
        return digits.decimals_of(
            [s for cell in cells if (s := python_spelling(cell, self.decimal))]
        )

    def _added_cells(self, new: np.ndarray) -> np.ndarray:
        """The keys of new rows, and whatever follows from one of them."""
        table = self.table
        cells = np.full((new.shape[1], len(table.columns)), "", object)
        if not len(cells):
            return cells
        values = set(self.roles.values)
        for mode, index in zip(self.modes, new, strict=True):
            if mode.key is None:
                continue
            rows = mode.first_rows()
            for column in table.columns:
                own = column in mode.key.columns
                follows = mode.key.count < table.rows and mode.key.determines(column.levels)
                timed = mode.key.clock and any(column in c.columns for c in self.roles.clocks)
                if own or (
                    column not in values
                    and not self._is_key(column)
                    and (follows or timed or column.distinct == 1)
                ):
                    labels = table.grid.words[column.codes[rows]]
                    if mode.axis.labels is None and own:
                        labels = (np.arange(mode.length) + self.base).astype(str).astype(object)
                    elif column.distinct > 1:
                        labels[rows < 0] = ""
                    cells[:, column.number] = labels[index]
            if mode.key.clock and (rows < 0).any():
                self._add_skipped_times(cells, mode, index, rows)
        return cells

    def _is_key(self, column: Column) -> bool:
        return any(mode.key and column in mode.key.columns for mode in self.modes)

    def _add_skipped_times(
        self, cells: np.ndarray, mode: Mode, index: np.ndarray, rows: np.ndarray
    ) -> None:
        """Each clock moves on from the last listed time, and so keeps its own zone."""
        assert mode.axis.positions is not None
        skipped = np.flatnonzero(rows < 0)
        before = np.maximum.accumulate(np.where(rows < 0, 0, np.arange(len(rows))))[skipped]
        elapsed = mode.axis.positions[skipped] - mode.axis.positions[before]
        at = rows[index] < 0
        for clock in self.roles.clocks:
            for column, labels in clock.spelled(clock.moments[rows[before]] + elapsed):
                spelled = np.array(labels, object)
                cells[at, column.number] = spelled[np.searchsorted(skipped, index[at])]
