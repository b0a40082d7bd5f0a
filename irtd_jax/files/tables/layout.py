"""Telling a long table from a matrix, and a header from data."""

import math
import re
import warnings
from typing import NamedTuple

import numpy as np

from irtd_jax.files.source import Options, Source
from irtd_jax.files.tables.grid import Grid, split_grid
from irtd_jax.files.tables.long_table import read_long
from irtd_jax.files.tables.matrix_table import is_monotone, read_matrix, rough_numbers
from irtd_jax.files.tables.numbers import is_number, is_whole
from irtd_jax.files.text import Text
from irtd_jax.limits import MAX_ORDER

_VALUE_NAMES = {"value", "values", "val", "count", "rating", "measurement", "intensity"}
_SAMPLE_ROWS = 2000


class _Column(NamedTuple):
    """What the cells of a column suggest about its role."""

    numeric: bool  # mostly numbers
    gaps: bool
    whole: bool
    distinct: int
    rows: int

    @property
    def repeats(self) -> bool:
        return 2 * self.distinct <= self.rows

    @property
    def measured(self) -> bool:
        """Whether it can only hold values, not keys."""
        return self.numeric and (self.gaps or not (self.whole or self.repeats))


def read_table(text: Text, options: Options) -> Source:
    """A table in long form, or a matrix."""
    if options.variable is not None:
        raise ValueError("--variable does not apply to a table: choose a column with --value")
    grid = split_grid(text, options)
    if min(grid.cells.shape) < 2:
        raise ValueError(
            "it has a single row or column, and the data needs at least two modes: "
            "check the export, or name the separator with --separator"
        )
    header = _has_header(grid) if options.header is None else options.header
    body = grid.cells[int(header) :]
    columns = [_describe(grid, cells) for cells in body.T]
    names = list(grid.cells[0]) if header else [""] * len(columns)
    # pandas and R write a first column that has no name and counts the rows.
    counter = header and not names[0] and columns[0].distinct == len(body)
    roles = {n: column for n, column in enumerate(columns) if n or not counter}

    layout = options.layout or ("long" if options.value or options.keys else None)
    if (layout or _layout(grid, header, names, roles)) == "long":
        value = _value_column(body, names, roles, options)
        source = read_long(text, grid, header, _key_columns(names, roles, value, options), value)
    else:
        source = read_matrix(text, grid, header, text_labels=not columns[0].numeric)
    if re.fullmatch(r"(grand )?totals?:?|sum|mean|average", grid.cells[-1, 0], re.I):
        warnings.warn(
            f"line {grid.lines[-1]}, {grid.cells[-1, 0]!r}, is read as data: "
            "remove it if it sums up the others",
            stacklevel=2,
        )
    if grid.title:
        source.notes.append(f"the table starts at line {grid.lines[0]} (--skip-rows)")
    source.is_table = True
    return source


def _describe(grid: Grid, cells: np.ndarray) -> _Column:
    distinct = set(cells)
    present = [cell for cell in distinct if not grid.is_missing(cell)]
    sample = [c for c in cells[:: len(cells) // _SAMPLE_ROWS + 1] if not grid.is_missing(c)]
    numeric = 2 * sum(map(is_number, sample)) >= len(sample)
    whole = all(map(is_whole, present))
    return _Column(numeric, len(present) < len(distinct), whole, len(distinct), len(cells))


def _has_header(grid: Grid) -> bool:
    """Whether the first row has names over columns of numbers, and is not data with a bad cell."""
    first, body = grid.cells[0], grid.cells[1:]
    numeric = [_describe(grid, cells).numeric for cells in body.T]
    over_numbers = first[numeric]
    if not any(map(grid.is_text, over_numbers)):
        return False
    if any(first[n] and first[n] in body[:, n] for n in np.flatnonzero(~np.array(numeric))):
        return False
    if not any(map(is_number, over_numbers)):
        return True
    named_axis = grid.is_text(first[0]) and not re.match(r"[^a-z]*\d|.* [\d.,]+$", first[0], re.I)
    if named_axis and is_monotone(rough_numbers(first[1:])):
        return True
    word = next(filter(grid.is_text, over_numbers))
    raise ValueError(
        f"line {grid.lines[0]} has {word[:40]!r} among numbers: give --header if it names the "
        "columns, and otherwise correct the cell or name it with --missing"
    )


def _layout(grid: Grid, header: bool, names: list[str], roles: dict[int, _Column]) -> str:
    columns = list(roles.values())
    first, *rest = columns
    if any(not column.numeric for column in rest):
        return "long"
    measured = sum(column.measured for column in columns)
    if not 3 <= len(columns) <= MAX_ORDER + 1:
        return "matrix"
    if not first.numeric:
        return "matrix" if first.distinct == first.rows else "long"
    if measured > 1 or (not all(names[n] for n in roles) and header):
        return "matrix"
    if any(names[n].lower() in _VALUE_NAMES for n in roles):
        return "long"
    if (
        header
        and first.distinct == first.rows
        and not first.measured
        and not any(c.repeats for c in rest)
    ):
        return "matrix"
    if any(column.measured for column in columns[:-1]):
        return (
            "matrix" if not (header and first.measured and all(c.repeats for c in rest)) else "long"
        )
    *keys, last = columns
    if all(key.whole for key in keys) and not last.whole:
        return "long"
    # Rows of measurements would coincide by chance, where the keys of a long table never do.
    body = grid.cells[int(header) :, list(roles)[:-1]]
    possible = math.prod(key.distinct for key in keys)
    crowded = len(body) == possible or len(body) ** 2 > 10 * possible
    if crowded and _identify_rows(body):
        return "long"
    like_indices = all(key.whole for key in keys) and any(key.distinct < key.rows for key in keys)
    like_indices = like_indices and len(keys) < 7 and bool({"0", "1"} & set(body.flat))
    if not crowded and not like_indices:
        return "matrix"
    raise ValueError(
        "it could be a matrix, or a list of entries with the value in the last column: "
        "give --layout matrix or --layout long"
    )


def _identify_rows(keys: np.ndarray) -> bool:
    return len(set(map(tuple, keys))) >= 0.99 * len(keys)


def _value_column(
    body: np.ndarray, names: list[str], roles: dict[int, _Column], options: Options
) -> int:
    if options.value is not None:
        return _find_column(options.value, names)
    keys = _named_keys(names, options)
    numeric = [n for n, column in roles.items() if column.numeric and n not in keys]
    measured = [n for n in numeric if roles[n].measured]
    named = [n for n in roles if names[n].lower() in _VALUE_NAMES]
    last = len(names) - 1
    if not any(names) and not keys:
        return last
    for candidates in (named, numeric, measured):
        if len(candidates) == 1:
            return candidates[0]
    if not numeric:
        return last
    if not measured and last in numeric:
        richer = [n for n in numeric if roles[n].distinct > roles[last].distinct]
        if not any(_identify_rows(body[:, [k for k in roles if k != n]]) for n in richer):
            return last
    raise ValueError(
        f"the values could be in any of the columns {_listing(measured or numeric, names)}: "
        "choose one with --value, or, for a matrix, keep text in the first column only"
    )


def _key_columns(
    names: list[str], roles: dict[int, _Column], value: int, options: Options
) -> list[int]:
    keys = _named_keys(names, options)
    if value in keys or len(set(keys)) < len(keys):
        raise ValueError("--keys and --value name a column twice: give each column one role")
    # Keys such as 0.25 can look like values, so such a column is passed over only with --value.
    keys = keys or [
        n
        for n, column in roles.items()
        if n != value and not (column.measured and (options.value or column.distinct == 1))
    ]
    if len(keys) < 2:
        raise ValueError(
            "a long table needs two or more key columns beside the values: "
            "name them with --keys, or give --layout matrix"
        )
    return keys


def _named_keys(names: list[str], options: Options) -> list[int]:
    keys = options.keys.split(",") if isinstance(options.keys, str) else options.keys or ()
    return [_find_column(key, names) for key in keys]


def _find_column(wanted: str | int, names: list[str]) -> int:
    wanted = str(wanted).strip()
    found = [n for n, name in enumerate(names) if name == wanted]
    found = found or [n for n, name in enumerate(names) if name.casefold() == wanted.casefold()]
    found = found or [n for n in range(len(names)) if wanted == str(n + 1)]
    if len(found) != 1:
        raise ValueError(
            f"it has {len(found) or 'no'} columns {wanted!r}: choose from "
            f"{_listing(list(range(len(names))), names)}, by name or by number from 1"
        )
    return found[0]


def _listing(columns: list[int], names: list[str]) -> str:
    return ", ".join(repr(names[n]) if names[n] else str(n + 1) for n in columns[:20])
