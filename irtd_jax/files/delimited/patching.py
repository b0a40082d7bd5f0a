"""A completed copy of a text table: the text itself, with only its holes written."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from irtd_jax.files.cells.words import tidied
from irtd_jax.files.delimited import quoting, splitting
from irtd_jax.files.read_back import Pair
from irtd_jax.files.tables.edits import Edits
from irtd_jax.files.text import Text


class Layout(NamedTuple):
    """How a grid lies in its text."""

    text: Text
    width: int  # of the rows, with any empty columns at their edges
    spans: np.ndarray  # how many lines each row of the grid takes


def patch(target: Path, edits: Edits, layout: Layout) -> Iterator[Pair]:
    """Write the copy. Added rows follow the last one, and flags the last column."""
    grid, text = edits.grid, layout.text
    separator, starts = grid.separator, grid.lines - 1
    lines, ends = text.lines()
    for row in np.flatnonzero(layout.spans > 1).tolist():  # a row with line breaks in its cells
        first, last = int(starts[row]), int(starts[row] + layout.spans[row] - 1)
        joined = "".join(itertools.chain(*zip(lines[first:last], ends[first:last], strict=True)))
        lines[first : last + 1] = [joined + lines[last], *[""] * (last - first)]
        ends[first : last + 1] = [ends[last], *[""] * (last - first)]
    for line in grid.remarks:
        lines[line - 1] = quoting.disarmed_remark(lines[line - 1], separator)
    _write_cells(lines, edits)

    end = int(starts[-1] + layout.spans[-1])
    added = [separator.join(row) for row in _added_rows(edits, layout.width)]
    if added:
        lines.insert(end, text.line_end.join(added))
        final = not any(ends[int(starts[-1]) : end])  # the text had no last line end
        ends[int(starts[-1])] = ends[int(starts[-1])] or text.line_end
        ends.insert(end, "" if final else text.line_end)
    with text.create(target, newline="") as file:
        file.write("".join(itertools.chain.from_iterable(zip(lines, ends, strict=True))))
    return _read_back(target, edits, layout)


def _write_cells(lines: list[str], edits: Edits) -> None:
    """Rewrite the rows that have a hole, a flag or an active formula."""
    grid, top, separator = edits.grid, edits.top, edits.grid.separator
    glue, listed = separator * (separator != " "), len(grid.codes) - top
    active = pc.match_substring_regex(grid.words.array, quoting.ACTIVE_FORMULA)
    active = active.to_numpy(zero_copy_only=False)
    for line in grid.lines[active[grid.codes].any(axis=1)].tolist() if active.any() else ():
        cells = quoting.written_cells(lines[line - 1], separator)
        lines[line - 1] = glue.join(map(quoting.disarmed, cells))

    rows, positions = np.nonzero(edits.filled[:listed])
    columns = (np.array(edits.columns)[positions] + grid.margin).tolist()
    holes = zip(grid.lines[top:][rows].tolist(), columns, edits.texts[rows, positions], strict=True)
    for line, group in itertools.groupby(holes, lambda hole: hole[0]):
        row = lines[line - 1]
        cells = quoting.written_cells(row, separator)
        always = row[:1] == '"' and all(cell.lstrip()[:1] == '"' for cell in cells)
        for _, column, new in group:
            new = quoting.quoted(quoting.inert(new), separator, always)
            cells[column] = _in_place(cells[column], new, aligned="  " in row)
        lines[line - 1] = glue.join(cells)

    if edits.flag_names:
        names = [quoting.quoted(quoting.inert(name), separator) for name in edits.flag_names]
        blank = [quoting.quoted("", separator)] * len(names)
        flags = [names, *[blank] * top][:top] + np.where(edits.filled[:listed], "1", "0").tolist()
        after = grid.margin + grid.codes.shape[1]
        for line, row_flags in zip(grid.lines.tolist(), flags, strict=True):
            cells = quoting.written_cells(lines[line - 1], separator)
            cells.insert(after, " " * (not glue) + separator.join(row_flags))
            lines[line - 1] = glue.join(cells)


def _in_place(old: str, new: str, aligned: bool) -> str:
    """``new`` with the padding of ``old``, so that aligned columns stay aligned."""
    core = old.strip(" \t")
    if len(core) == len(old):
        return new
    if not core:
        return new.rjust(len(old))
    before, after = old[: old.index(core)], old[old.index(core) + len(core) :]
    aligned = aligned and before.endswith(" ") and "\t" not in before
    return (f" {new}".rjust(len(before) + len(core)) if aligned else before + new) + after


def _added_rows(edits: Edits, width: int) -> Iterator[list[str]]:
    grid, new = edits.grid, slice(len(edits.filled) - len(edits.added), None)
    cells = edits.added.copy()
    cells[:, edits.columns] = np.where(edits.filled[new], edits.texts[new], cells[:, edits.columns])
    flags = np.where(edits.filled[new], "1", "0")[:, : len(edits.flag_names)]
    written = {cell: quoting.quoted(quoting.inert(cell), grid.separator) for cell in {*cells.flat}}
    left, right = [""] * grid.margin, [""] * (width - grid.margin - cells.shape[1])
    for row, row_flags in zip(cells.tolist(), flags.tolist(), strict=True):
        yield [*left, *map(written.__getitem__, row), *row_flags, *right]


def _read_back(target: Path, edits: Edits, layout: Layout) -> Iterator[Pair]:
    grid, top = edits.grid, edits.top
    lines, stops = grid.lines[top:], (grid.lines + layout.spans)[top:]
    between = np.flatnonzero(stops[:-1] < lines[1:])
    passed = [line for row in between for line in range(stops[row], lines[row + 1])]
    columns = splitting.read_rows(
        target,
        layout.text.encoding,
        grid.separator,
        layout.width + len(edits.flag_names),
        passed,
        int(lines[0]),
    )
    for number in range(grid.codes.shape[1]):
        before = grid.words.array.take(grid.codes[top:, number])
        after = columns[grid.margin + number][: len(before)]
        known = edits.known(number)[: len(before)]
        # Few columns have padding or apostrophes to take off, which is slow.
        bare = len(after) == len(before) and (pc.equal(before, after).to_numpy() | ~known).all()
        yield Pair(edits.title(number), before, after if bare else tidied(after), known)
