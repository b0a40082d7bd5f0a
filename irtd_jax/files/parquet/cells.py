"""Arrow columns as the text cells of a grid, and such cells in a column's own type."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from irtd_jax.files.casting import cast
from irtd_jax.files.cells.grid import Grid
from irtd_jax.files.cells.words import encode
from irtd_jax.files.source import Options


def holds_numbers(kind: pa.DataType) -> bool:
    """Whether a column of this type may hold measurements."""
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def as_text(column: pa.Array) -> pa.Array:
    """A column's cells as text, which is empty where they are null."""
    if pa.types.is_timestamp(column.type):  # whose distinct values are few, and slow to spell
        encoded = column.dictionary_encode()
        text = encoded.dictionary.cast(pa.string())
        text = pc.replace_substring_regex(text, r"\.0+(Z|[+-]\d+)?$", r"\1").take(encoded.indices)
        return text.fill_null("")
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # lists, structs and bytes
        return pa.array(["" if cell is None else str(cell) for cell in column.to_pylist()])


def typed_grid(titles: Sequence[str], columns: Sequence[pa.Array], options: Options) -> Grid:
    """The grid of these columns under their titles, which knows from their types which are text."""
    names = pa.array(titles, pa.string())
    words, flat = encode([names, *map(as_text, columns)], options.missing_words)
    codes = np.vstack([flat[: len(names)], flat[len(names) :].reshape(len(names), -1).T])
    textual = frozenset(n for n, column in enumerate(columns) if not holds_numbers(column.type))
    grid = Grid(words, np.asfortranarray(codes), np.arange(len(codes)), options, textual=textual)
    grid.typed, grid.strings = True, textual
    return grid


def from_text(texts: Sequence[str], kind: pa.DataType) -> pa.Array:
    """Labels in a column's type."""
    if pa.types.is_dictionary(kind):
        return from_text(texts, kind.value_type).dictionary_encode().cast(kind)
    if pa.types.is_time(kind):
        days = pa.array([f"1970-01-01 {text}" for text in texts], pa.string())
        return days.cast(pa.timestamp("us")).cast(kind)
    return pa.array(texts, pa.string()).cast(kind)


def from_numbers(numbers: np.ndarray, kind: pa.DataType, reserved: Sequence[float]) -> pa.Array:
    """Filled values, rounded and clipped to a column's type."""
    if not pa.types.is_decimal(kind):
        return pa.array(cast(numbers, np.dtype(kind.to_pandas_dtype()), reserved=reserved))
    largest = np.nextafter((10**kind.precision - 1) / 10**kind.scale, 0)
    return pa.array(numbers.clip(-largest, largest)).cast(kind, safe=False)


def taken(column: pa.Array, rows: np.ndarray) -> pa.Array:
    """A column's cells at these rows, and null at -1, whatever its type."""
    with contextlib.suppress(pa.ArrowNotImplementedError):
        return column.take(pa.array(rows, mask=rows < 0))
    runs = np.split(rows, np.flatnonzero((np.diff(rows) != 1) | (rows[:-1] < 0)) + 1)
    null = pa.nulls(1, column.type)
    return pa.concat_arrays([null if r[0] < 0 else column.slice(r[0], len(r)) for r in runs])
