"""Parquet tables. A copy keeps every column's type, and the file's metadata."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from irtd_jax.files import kinds
from irtd_jax.files.cells.grid import Grid
from irtd_jax.files.cells.words import encode
from irtd_jax.files.formats.rows import write_table
from irtd_jax.files.source import Options, Source, reported_as_damage
from irtd_jax.files.tables.edits import Edits
from irtd_jax.files.tables.tensor import read_table
from irtd_jax.limits import require_memory

_BYTES_PER_CELL = 60


def read_parquet(path: Path, options: Options) -> Source:
    """The table in a Parquet file."""
    allowed = ("layout", "value", "keys", "index_base", "row_labels", "dates")
    options.allow_only(kinds.PARQUET, *allowed)
    with path.open("rb") as stream:
        with reported_as_damage(kinds.PARQUET):
            file = pq.ParquetFile(stream)
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        require_memory(
            rows * width * _BYTES_PER_CELL,
            f"a table of {rows:,} rows and {width:,} columns",
            "check that the file is intact, or keep only the rows and columns that you need",
        )
        with reported_as_damage(kinds.PARQUET):
            table = file.read()
            table.validate(full=True)
    if not table.num_rows:
        raise ValueError("it has no rows of data: check the export")
    columns = [column.combine_chunks() for column in table.columns]
    names = pa.array(table.column_names, pa.string())
    words, flat = encode([names, *map(_text, columns)], options.missing_words)
    codes = np.vstack([flat[: len(names)], flat[len(names) :].reshape(len(names), -1).T])
    textual = frozenset(n for n, column in enumerate(columns) if not _holds_numbers(column.type))
    lines = np.arange(len(codes))
    grid = Grid(words, np.asfortranarray(codes), lines, options, textual=textual, typed=True)

    def write(target: Path, edits: Edits) -> None:
        if kinds.suffix_of(target) != ".parquet":
            return write_table(target, edits)
        codec = file.metadata.row_group(0).column(0).compression.replace("UNCOMPRESSED", "NONE")
        pq.write_table(_edited(table, columns, edits), target, compression=codec)

    return read_table(grid, write)


def write_parquet(path: Path, rows: Iterable[Iterable[str]], decimal: str) -> None:
    """Write a new table from a header and rows of text. A column of numbers becomes numbers."""
    names, *body = rows
    columns = []
    for cells in zip(*body, strict=True):
        text = pa.array(cells, pa.string())
        words, codes = encode([text], ())
        numbers = words.values(decimal)[codes]
        padded = pc.any(pc.match_substring_regex(text, r"^(0\d|\d{16,}$)")).as_py()
        if padded or (np.isnan(numbers) & ~words.missing[codes]).any():
            columns.append(text)
        else:
            whole = pc.all(pc.match_substring_regex(text, r"^-?\d+$")).as_py()
            columns.append(pa.array(numbers.astype(np.int64) if whole else numbers))
    pq.write_table(pa.Table.from_arrays(columns, list(names)), path)


def _holds_numbers(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def _text(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type):  # whose distinct values are few, and slow to spell
        encoded = column.dictionary_encode()
        text = encoded.dictionary.cast(pa.string())
        text = pc.replace_substring_regex(text, r"\.0+(Z|[+-]\d+)?$", r"\1").take(encoded.indices)
        return text.fill_null("")
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # lists, structs and bytes
        return pa.array(["" if cell is None else str(cell) for cell in column.to_pylist()])


def _edited(table: pa.Table, columns: list[pa.Array], edits: Edits) -> pa.Table:
    columns = [_extended(column, n, edits) for n, column in enumerate(columns)]
    for position, number in enumerate(edits.values):
        filled, column = edits.filled[:, position], columns[number]
        if pa.types.is_null(column.type):
            column = column.cast(pa.float64())
        numbers = _as_type(edits.numbers[filled, position].astype(float), column.type)
        columns[number] = pc.replace_with_mask(column, pa.array(filled), numbers)
    fields = [
        field.with_type(column.type).with_nullable(field.nullable or column.null_count > 0)
        for field, column in zip(table.schema, columns, strict=True)
    ]
    for position, name in enumerate(edits.flag_names):
        fields.append(pa.field(name, pa.bool_()))
        columns.append(pa.array(edits.filled[:, position]))
    metadata = dict(table.schema.metadata or {})
    if len(edits.added) and b"pandas" in metadata:  # its range of row numbers no longer holds
        frame = json.loads(metadata[b"pandas"])
        frame["index_columns"] = [name for name in frame["index_columns"] if isinstance(name, str)]
        metadata[b"pandas"] = json.dumps(frame)
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, metadata or None))


def _as_type(numbers: np.ndarray, kind: pa.DataType) -> pa.Array:
    if pa.types.is_integer(kind):
        limits = np.iinfo(kind.to_pandas_dtype())
        numbers = np.rint(numbers).clip(limits.min, limits.max)
    elif pa.types.is_decimal(kind):
        largest = (10**kind.precision - 1) / 10**kind.scale
        numbers = numbers.clip(-largest, largest)
    return pa.array(numbers).cast(kind, safe=False)


def _extended(column: pa.Array, number: int, edits: Edits) -> pa.Array:
    """The column with the added rows, whose labels are copies of its own where it has them."""
    if not len(edits.added):
        return column
    texts = edits.added[:, number].tolist()
    rows = {text: row for row, text in enumerate(edits.grid.cells[1:, number]) if text}
    new = sorted({*texts} - {*rows, ""})
    rows |= {text: len(column) + row for row, text in enumerate(new)}
    if new and pa.types.is_time(column.type):
        days = pa.array([f"1970-01-01 {text}" for text in new]).cast(pa.timestamp("us"))
        extra = [days.cast(column.type)]
    else:
        extra = [pa.array(new).cast(column.type)] if new else []
    added = pa.concat_arrays([column, *extra]).take(pa.array(map(rows.get, texts), pa.int64()))
    return pa.concat_arrays([column, added])
