"""Tables with a row for each entry: a column for each mode, and one for the value."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from irtd_jax.entries import Entries
from irtd_jax.files.listed import count_distinct, index_note, listed_entries
from irtd_jax.files.source import Axis, Source
from irtd_jax.files.tables.grid import Grid, output_separator, write_rows
from irtd_jax.files.tables.keys import ordered_labels
from irtd_jax.files.tables.numbers import is_whole
from irtd_jax.files.text import Text


def read_long(text: Text, grid: Grid, header: bool, keys: list[int], value: int) -> Source:
    """The entries of a long table. Its copy keeps every row, and adds the unlisted ones."""
    options, first = grid.options, int(header)
    body = grid.cells[first:]
    names = [
        (grid.cells[0, n] if header else "") or f"column {n + 1}" for n in range(body.shape[1])
    ]
    block, decimal = grid.numbers(first, [value])
    values = block[:, 0]
    for row, mode in np.argwhere(body[:, keys] == "")[:1]:
        raise ValueError(
            f"line {grid.lines[first + row]} has no key in {names[keys[mode]]!r}: fill it in, "
            "remove the line, or choose the key columns with --keys"
        )
    notes = [
        f"read {names[value]!r} (--value) by {', '.join(repr(names[n]) for n in keys)} (--keys)"
    ]

    wanted = options.shape is not None or options.index_base is not None
    if (wanted or not header) and all(map(is_whole, set(body[:, keys].flat))):
        numbers = np.array([float(cell.replace(",", ".")) for cell in body[:, keys].flat])
        numbers = numbers.reshape(len(body), -1)
        entries, base = listed_entries(numbers, values, options.shape, options.index_base)
        indices, axes = numbers.astype(int) - base, [Axis(names[n]) for n in keys]
        notes.append(index_note(entries, base))
    else:
        if options.index_base is not None:
            raise ValueError("its keys are labels, not whole numbers: leave --index-base out")
        ordered = [ordered_labels(list(body[:, n]), names[n], options) for n in keys]
        indices = np.column_stack([positions for _, positions in ordered])
        axes = [Axis(names[n], labels) for n, (labels, _) in zip(keys, ordered, strict=True)]
        seen, base = ~np.isnan(values), 0
        entries = Entries(indices[seen], values[seen], [len(labels) for labels, _ in ordered])
        if options.keys is None:
            _refuse_idle_keys(indices, entries.shape, axes)
    if repeats := len(entries.values) - count_distinct(entries.indices):
        notes.append(f"rows that repeat keys ({repeats:,}) count as repeated observations")

    def write_back(target: Path, filled: np.ndarray) -> None:
        def spelled(number: float) -> str:
            return str(number).replace(".", decimal)

        def unlisted_rows() -> Iterator[list[str]]:
            unlisted = np.ones(filled.shape, bool)
            unlisted[tuple(indices.T)] = False
            row = [""] * body.shape[1]
            pairs = zip(key_rows(axes, filled.shape, base), filled.flat, strict=True)
            for labels, number in itertools.compress(pairs, unlisted.flat):
                for column, cell in zip((*keys, value), (*labels, spelled(number)), strict=True):
                    row[column] = cell
                yield row

        cells, gaps = grid.cells.copy(), np.flatnonzero(np.isnan(values))
        cells[first + gaps, value] = [spelled(number) for number in filled[tuple(indices[gaps].T)]]
        with text.create(target) as file:
            rows = itertools.chain(grid.title, cells, unlisted_rows())
            write_rows(file, rows, output_separator(target, grid.separator))

    return Source(entries, write_back, axes, base, notes)


def key_rows(axes: Sequence[Axis], shape: Sequence[int], base: int) -> Iterator[tuple[str, ...]]:
    """The keys of every entry, the last mode fastest."""
    return itertools.product(
        *(
            axis.labels or [str(index + base) for index in range(length)]
            for axis, length in zip(axes, shape, strict=True)
        )
    )


def _refuse_idle_keys(indices: np.ndarray, shape: Sequence[int], axes: Sequence[Axis]) -> None:
    """Refuse a row number, or a column that restates another: neither is a mode."""
    rows = len(indices)
    if rows < 12:  # too few to tell a rule from chance
        return
    for mode, other in itertools.permutations(range(len(shape)), 2):
        if shape[mode] == rows and shape[other] > 1 and rows >= 3 * shape[other]:
            problem = f"{axes[mode].name!r} differs in every row"
        elif (
            shape[other] > 1
            and rows >= 3 * shape[mode]
            and (len(np.unique(indices[:, mode] * shape[other] + indices[:, other])) == shape[mode])
        ):
            problem = f"{axes[other].name!r} follows from {axes[mode].name!r}"
        else:
            continue
        raise ValueError(
            f"the column {problem}, so it may not be a mode: "
            "name the columns that are with --keys, separated by commas"
        )
