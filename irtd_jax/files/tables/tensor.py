"""A table as a tensor, with an account of how each column was understood."""

import collections
import dataclasses
import functools
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from irtd_jax.cautions import warn
from irtd_jax.entries import Entries
from irtd_jax.files.cautions import ReadingWarning
from irtd_jax.files.cells.grid import Grid
from irtd_jax.files.cells.margins import margins
from irtd_jax.files.cells.table import Column, Table, listing
from irtd_jax.files.listed import index_note, listed_entries
from irtd_jax.files.read_back import Pair
from irtd_jax.files.sentinels import warn_of_sentinels
from irtd_jax.files.source import Axis, Document, Filled, require_room
from irtd_jax.files.tables import layout
from irtd_jax.files.tables.clocks import find_clocks
from irtd_jax.files.tables.edits import Editor, Edits
from irtd_jax.files.tables.keys import Key, distinct_rows, identify
from irtd_jax.files.tables.modes import Mode, key_mode, refuse_blanks, row_mode
from irtd_jax.files.tables.roles import Roles, axis_across, find_roles, is_category
from irtd_jax.files.tables.runs import runs_in


def read_table(grid: Grid, write: Callable[[Path, Edits], Iterable[Pair]]) -> Document:
    """The tensor in a grid. ``write`` stores the grid with the edits that complete it."""
    if min(grid.codes.shape) < 2:
        raise ValueError(
            "it has a single row or column, and the data needs at least two modes: "
            "check the export, or name the separator with --separator"
        )
    table = Table(grid)
    roles = find_roles(table)
    across: Axis | None
    as_matrix = roles is None
    if roles is None:
        table, roles, modes, across, notes = _matrix(table)
    else:
        modes, across, notes = _by_roles(table, roles)
    values, decimal = grid.numbers(table.top, [column.number for column in roles.values])
    if not table.options.filling or across is None:  # filling finds and names them itself
        warn_of_sentinels(values, [column.title for column in roles.values])

    base = 0
    data: np.ndarray | Entries
    if across is not None:
        data = by_keys(modes, values)
    elif _has_indices(table, modes):
        numbers = [key.first.label_numbers[key.levels] for m in modes if (key := m.key)]
        options = table.options
        data, base = listed_entries(
            np.column_stack(numbers), values[:, 0], options.shape, options.index_base
        )
        modes = [
            Mode(Axis(mode.axis.name), index.astype(int) - base, length, mode.key)
            for mode, index, length in zip(modes, numbers, data.shape, strict=True)
        ]
        notes.append(index_note(data, base))
    else:
        seen = ~np.isnan(values[:, 0])
        indices = np.column_stack([mode.index[seen] for mode in modes])
        data = Entries(indices, values[seen, 0], [mode.length for mode in modes])

    editor = Editor(table, roles, modes, values, decimal, listed=across is None, base=base)

    def write_back(target: Path, filled: Filled) -> Iterable[Pair]:
        return write(target, editor.edits(filled))

    axes = [mode.axis for mode in modes] + [across] * (across is not None)
    categories = _categories(table, roles, modes) if across and table.options.filling else []
    notes += _carried_notes(table, roles, modes, categories) + _frame_notes(table)
    notes += _kept_word_notes(categories)
    source = Document(data, write_back, axes, base, notes, is_table=True)  # type: ignore[arg-type]
    source.categories = {column.title: _labels_by_keys(column, modes) for column in categories}
    absent = editor.count_absent() if table.options.filling else 0
    source.added_rows, source.lacks_rows = (
        absent * editor.adds_rows,
        absent > 0 and not editor.adds_rows,
    )
    for row, position in np.argwhere(np.isinf(values))[:1]:
        source.infinite = f"line {grid.lines[table.top + row]}, {roles.values[position].title!r}"
    if table.options.filling and across is not None:
        source.unwritten = editor.unwritten()
    source.value_names = [column.name for column in roles.values]
    source.idle_names = [c.name for c in table.columns if c.numeric and c not in roles.values]
    source.kept = ~np.isnan(values[:, 0]) if across is None else None
    source.layout = {"header": table.header, "value": [str(c.number + 1) for c in roles.values]}
    if as_matrix:
        source.layout = {"header": table.header, "row_labels": modes[0].key is not None}
    source.lines = grid.lines[table.top :] if modes[0].key is None else None
    if across is not None:
        source.runs = functools.partial(runs_in, table, roles, modes, values)
    source.rows = int(grid.lines[-1]) + source.added_rows
    return source


def _matrix(table: Table) -> tuple[Table, Roles, list[Mode], Axis, list[str]]:
    """The matrix in the file's own order."""
    grid, options = table.grid, table.options
    if options.index_base is not None:
        raise ValueError("it was read as a matrix: give --layout long, or leave --index-base out")
    header, labelled = margins(grid, table.top, text_labels=not table.columns[0].numeric)
    if header != table.header:
        table = Table(dataclasses.replace(grid, options=dataclasses.replace(options, header=True)))
    first = table.columns[0]
    if labelled and first.blanks:
        line = grid.lines[table.top + np.argmin(first.codes)]
        raise ValueError(f"line {line} has no row label: fill it in, or remove the line")
    if grid.bare_lines and not labelled:
        warn(
            ReadingWarning(
                f"line {grid.bare_lines[0]} has only separators and is passed over: "
                "write NA in it if it is a row of the matrix"
            )
        )
    values = table.columns[int(labelled) :]
    if options.rearranges and options.layout is None:
        named = [c for c in values if re.match(r"\D", c.name) and not c.name[-1].isdigit()]
        idle = {
            c
            for c in named
            if layout.passes_empty(c) or (c.identifier and not c.gaps) or c.counts_rows
        }
        values = [column for column in values if column not in idle] or values
    clocks = find_clocks([first]) if labelled and options.rearranges else []
    timed = [Key(clock) for clock in clocks if identify([Key(clock)])]
    mode = key_mode(timed[0], True) if timed else row_mode(table, first if labelled else None)
    note = (
        f"read a matrix (--layout) {'with' if header else 'without'} a header (--header) "
        f"and {'with' if labelled else 'without'} row labels (--row-labels)"
    )
    across = axis_across(values, "column") if header else Axis("column")
    return (
        table,
        Roles(timed, values, clocks),
        [mode],
        across,
        [note + f": {_described(mode)}" * bool(timed)],
    )


def _by_roles(table: Table, roles: Roles) -> tuple[list[Mode], Axis | None, list[str]]:
    keys, filling = roles.keys, table.options.rearranges
    refuse_blanks(table, [column for key in keys for column in key.columns])
    several = len(roles.values) > 1
    if not several and not filling:
        # For a decomposition, days by hours is a finer model than one long time.
        keys = [part for key in keys for part in _separated(key)]
        keys.sort(key=lambda key: key.first.number if table.options.keys is None else 0)
    label = None
    lone = len(keys) == 1 and not (keys[0].clock and (filling or len(keys[0].columns) > 1))
    # One key only labels the rows, unless it is named in order to gather them.
    if lone and (table.options.keys is None or identify(keys, 0)):
        keys, label = [], keys[0].first
    modes = [key_mode(key, filling or several or len(key.columns) > 1) for key in keys]
    modes = modes or [row_mode(table, label)]

    by = [_described(mode) for mode in modes]
    notes = [f"read {listing(roles.values)} (--value) by {', '.join(by)} (--keys)"]
    if keys and (repeats := table.rows - distinct_rows(keys)):
        notes.append(f"rows that repeat keys ({repeats:,}) count as repeated observations")
    listed = not several and len(modes) > 1
    return modes, None if listed else axis_across(roles.values, "variable"), notes


def _separated(key: Key) -> list[Key]:
    return [Key(column) for column in key.columns] if len(key.columns) > 1 else [key]


def _described(mode: Mode) -> str:
    if mode.key is None:
        return "row"
    if mode.key.clock is None:
        return listing(mode.key.columns)
    skipped = mode.length - mode.key.count
    return f"the time in {listing(mode.key.columns)}" + f" with {skipped:,} skipped" * (skipped > 0)


def _has_indices(table: Table, modes: Sequence[Mode]) -> bool:
    """Whether the keys are positions, so that one that never occurs still has its slice."""
    options = table.options
    wanted = options.shape is not None or options.index_base is not None or not table.header
    keys = [mode.key for mode in modes if mode.key and len(mode.key.columns) == 1]
    if wanted and sum(key.first.whole and not key.first.gaps for key in keys) == len(modes):
        return True
    if options.index_base is not None:
        raise ValueError("its keys are labels, not whole numbers: leave --index-base out")
    return False


def by_keys(modes: Sequence[Mode], values: np.ndarray) -> np.ndarray:
    """The rows' values in place, with the mean where rows repeat their keys."""
    shape = [mode.length for mode in modes]
    require_room([*shape, values.shape[1]])
    cells = np.ravel_multi_index([mode.index for mode in modes], shape)
    data = np.full((np.prod(shape), values.shape[1]), np.nan)
    data[cells] = values
    if (shared := np.bincount(cells)[cells] > 1).any():
        places, group = np.unique(cells[shared], return_inverse=True)
        sums, counts = np.zeros((2, len(places), values.shape[1]))
        with np.errstate(invalid="ignore"):
            np.add.at(sums, group, np.where(np.isnan(values[shared]), 0, values[shared]))
            np.add.at(counts, group, ~np.isnan(values[shared]))
            data[places] = sums / counts
    return data.reshape(*shape, -1)


def _categories(table: Table, roles: Roles, modes: Sequence[Mode]) -> list[Column]:
    """The columns of labels that are neither keys nor times. They are known by their titles."""
    taken = {column for clock in roles.clocks for column in clock.columns}
    taken |= {column for mode in modes if mode.key for column in mode.key.columns}
    titles = collections.Counter(column.title for column in table.columns)
    texts = [c for c in table.columns if not c.numeric and c not in taken and titles[c.title] == 1]
    return [column for column in texts if is_category(column)]


def _labels_by_keys(column: Column, modes: Sequence[Mode]) -> np.ndarray:
    """A column's text in its rows' places, with None where there is none."""
    words, cells = column.grid.words, np.full([mode.length for mode in modes], None)
    rows = column.labelled
    cells[tuple(mode.index[rows] for mode in modes)] = words[column.codes[rows]]
    return cells


def _carried_notes(
    table: Table, roles: Roles, modes: Sequence[Mode], categories: list[Column]
) -> list[str]:
    keys = [mode.key for mode in modes if mode.key]
    used = {*roles.values, *(column for key in keys for column in key.columns)}
    timed = {column for clock in roles.clocks for column in clock.columns}

    def reason(column: Column) -> str:
        if column.gaps == column.rows:
            return "empty; see --fill-empty"
        if column.distinct == 1:
            return "constant"
        if column in timed:
            return "the time again" if any(key.clock for key in keys) else "a time"
        if column.counts_rows or (column.identifier and column.numeric):
            return "a row number" if column.counts_rows else "an identifier"
        for key in keys:
            if key.count < key.rows and key.determines(column.levels):
                return f"follows from {key.name!r}"
        return "numbers" if column.numeric else "text"

    reasons: dict[str, list[Column]] = {}
    for column in table.columns:
        if column not in used:
            reasons.setdefault(reason(column), []).append(column)
    carried = "; ".join(f"{listing(columns)} ({why})" for why, columns in reasons.items())
    used_too = f"the labels in {listing(categories)} inform the fill; --fill-categories fills them"
    return [f"carried along unchanged: {carried}"] * bool(carried) + [used_too] * bool(categories)


def _kept_word_notes(categories: list[Column]) -> list[str]:
    """A note for each label that would be a gap among numbers."""
    columns: dict[str, list[Column]] = {}
    for column in categories:
        words = column.grid.words
        for word in words[column.words[(words.missing & ~words.no_label)[column.words]]]:
            columns.setdefault(word, []).append(column)
    return [
        f"{word!r} in {listing(own)} is kept as a label: "
        f"give --missing{'=' if word[0] == '-' else ' '}{shlex.quote(word)} if it marks a gap"
        for word, own in columns.items()
    ]


def _frame_notes(table: Table) -> list[str]:
    grid = table.grid
    last = grid.words[grid.codes[-1, 0]]
    if re.fullmatch(r"(grand )?totals?:?|sum|mean|average", last, re.I):
        warn(
            ReadingWarning(
                f"line {grid.lines[-1]}, {last!r}, is read as data: "
                "remove it if it sums up the others"
            )
        )
    notes = [f"line {line} gives units" for line in grid.lines[1 : table.top]]
    if grid.title:
        notes.append(f"the table starts at line {grid.lines[0]} (--skip-rows)")
    return notes + [f"the table ends at line {grid.lines[-1]}"] * bool(grid.footer)
