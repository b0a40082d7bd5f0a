"""Writing a table as new text."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from irtd_jax.files.cells.new_table import NewTable
from irtd_jax.files.cells.words import tidied
from irtd_jax.files.delimited import quoting, splitting
from irtd_jax.files.read_back import Pair
from irtd_jax.files.text import Text

_ROWS_AT_ONCE = 2**15


def create_text(path: Path, table: NewTable, text: Text, read_with: str = ",") -> Iterator[Pair]:
    """Write the table, stored like ``text``. Its remarks keep their lines."""
    separator = quoting.output_separator(path, read_with)

    def line_of(cells: list[str]) -> str:
        return separator.join(quoting.quoted(quoting.inert(cell), separator) for cell in cells)

    columns = [_written(column, separator) for column in table.columns]
    body = pc.binary_join_element_wise(*columns, pa.scalar(separator, pa.large_string()))
    blocks = (body[n : n + _ROWS_AT_ONCE].to_pylist() for n in range(0, len(body), _ROWS_AT_ONCE))
    rows = itertools.chain(map(line_of, table.header), itertools.chain.from_iterable(blocks))
    line, done = 1, 0  # the next line, and the rows so far
    passed: list[int] = []  # the lines that hold no data
    with text.create(path) as file:

        def write(lines: Iterator[str], data: bool) -> None:
            nonlocal line
            while block := list(itertools.islice(lines, _ROWS_AT_ONCE)):
                file.write(joined := "\n".join(block) + "\n")
                start, line = line, line + joined.count("\n")
                passed.extend(() if data else range(start, line))

        for after, cells, own in (*table.remarks, (len(table.header) + len(body), None, None)):
            names = max(0, min(after, len(table.header)) - done)
            write(itertools.islice(rows, names), data=False)
            write(itertools.islice(rows, after - done - names), data=True)
            done = after
            if own is not None:
                write(iter([quoting.disarmed_remark(own, separator)]), data=False)
            elif cells is not None:
                write(iter([line_of([*cells])]), data=False)
    first = next(n for n, line in enumerate([*passed, 0], 1) if n != line)
    after_all = splitting.read_rows(path, text.encoding, separator, len(columns), passed, first)
    return (
        Pair(f"column {number + 1}", tidied(before), tidied(after))
        for number, (before, after) in enumerate(zip(table.columns, after_all, strict=True))
    )


def _written(column: pa.Array, separator: str) -> pa.Array:
    """The cells with their quotes and apostrophes, which few need."""
    encoded = column.dictionary_encode()
    words = encoded.dictionary
    special = pc.match_substring_regex(words, r'["\n]|^\s*([=+@＝＋－＠]|-.*[^\d.e+-]|-.*[^e][+-])')
    special = pc.or_(special, pc.match_substring(words, separator))
    cells = [quoting.quoted(quoting.inert(w), separator) for w in words.filter(special).to_pylist()]
    words = pc.replace_with_mask(words, special, pa.array(cells, words.type)) if cells else words
    return words.cast(pa.large_string()).take(encoded.indices)
