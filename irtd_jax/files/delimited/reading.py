"""The table in a text."""

import itertools
import re
from pathlib import Path

import numpy as np

from irtd_jax.files import kinds
from irtd_jax.files.cells.grid import Grid, framed
from irtd_jax.files.cells.words import encode
from irtd_jax.files.converting import table_source
from irtd_jax.files.delimited import comments, splitting
from irtd_jax.files.delimited.patching import Layout, patch
from irtd_jax.files.delimited.quoting import output_separator
from irtd_jax.files.source import Document, Options
from irtd_jax.files.text import Text, require_room_for_text

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_BYTES_PER_CHARACTER = 20
_SAMPLE_LINES = 200


def read_delimited(path: Path, text: Text, options: Options) -> Document:
    """The table in a text. Its copy is the text itself, with the holes written."""
    if options.variable is not None:
        raise ValueError("--variable does not apply to a table: choose a column with --value")
    options.allow_only("a table in text", *Options.FOR_TABLES, "separator", "encoding")
    grid, layout = split_grid(text, options)

    def is_own(target: Path) -> bool:
        suffix = kinds.suffix_of(target)
        kept = suffix == kinds.suffix_of(path)
        kept = kept or output_separator(target, grid.separator) == grid.separator
        return kept and kinds.BY_SUFFIX.get(suffix) not in (kinds.EXCEL, kinds.PARQUET)

    return table_source(grid, is_own, lambda target, edits: patch(target, edits, layout), text)


def split_grid(text: Text, options: Options) -> tuple[Grid, Layout]:
    """Find the separator and the table's extent."""
    require_room_for_text(len(text.content), _BYTES_PER_CHARACTER)
    *skipped, content = text.content.split("\n", options.skip_rows or 0)
    separator = _SEPARATOR_NAMES.get(options.separator or "", options.separator)
    if declared := re.match(r'"?sep=(.)"?\n', content, re.I):
        separator, content = separator or declared[1], content[declared.end() - 1 :]
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"--separator must be one character, tab or space, not {separator!r}")
    if separator is None and re.match(r"(\d+::){2}", content):  # as MovieLens writes
        separator = "::"
    start = _start(content)
    separator = separator or splitting.find_separator(start)
    sample = [cells for cells in splitting.rows_of(start, separator) if any(cells)]
    width = splitting.usual_width([len(cells) for cells in sample])
    sample = [cells for cells in sample if len(cells) == width] or [[""]]
    body, commented = comments.without_comments(content, separator, sample)
    columns, ragged, spans = splitting.split(body.encode(), separator, width)
    if 3 * len(ragged) > len(spans):  # the start was all title
        later = splitting.usual_width([len(cells) for cells in ragged.values() if any(cells)])
        rows = [cells for cells in ragged.values() if len(cells) == later]
        if len(rows) > len(spans) - len(ragged):
            width = later
            body, commented = comments.without_comments(content, separator, rows[:_SAMPLE_LINES])
            columns, ragged, spans = splitting.split(body.encode(), separator, width)

    words, flat = encode(columns, options.missing_words)
    codes = flat.reshape(width, -1).T
    lines = np.cumsum(spans) - spans + 1 + len(skipped)
    blank = lines[~codes.any(axis=1)]
    texts = text.content.split("\n") if len(blank) or commented else []
    remarks = {line + len(skipped): [texts[line + len(skipped) - 1]] for line in commented}
    bare = [n for n in blank.tolist() if separator in texts[n - 1] and n not in remarks]
    for number, line in enumerate(skipped, 1):
        remarks[number] = (
            [line]
            if separator == " " or comments.MARKED.match(line)
            else next(splitting.rows_of(line, separator), [])
        )
    sheet = Grid(words, codes, lines, options, separator, remarks, bare_lines=bare)
    grid = framed(sheet, {int(lines[n]): cells for n, cells in ragged.items()})
    return grid, Layout(text, width, spans[np.searchsorted(lines, grid.lines)])


def _start(content: str) -> str:
    """The first lines, without those that may be comments unless all may be."""
    lines = content[: 2**20].split("\n")
    plain = (line for line in lines if not comments.MARKED.match(line))
    chosen = list(itertools.islice(plain, _SAMPLE_LINES))
    enough = sum(map(bool, chosen)) > 1
    return "\n".join(chosen if enough else lines[:_SAMPLE_LINES])
