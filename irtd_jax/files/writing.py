"""Writing a completed tensor: in its input's layout, or in the format that the name asks for."""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from irtd_jax.files import kinds
from irtd_jax.files.atomic import replacing, replacing_in
from irtd_jax.files.formats.numpy_files import write_npy, write_npz
from irtd_jax.files.formats.rows import write_new
from irtd_jax.files.formats.tensor_text import write_listed
from irtd_jax.files.source import Filled, Source, label_arrays
from irtd_jax.files.text import Text

MOST_ADDED_ROWS = 5_000_000  # unless --rows all asks for more
_EXCEL_ROWS = 2**20
_MATLAB_5_BYTES = 2**31
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".parquet")


def is_folder(path: Path, source: Source) -> bool:
    """Whether this name asks for a folder with a file for each of the inputs."""
    return bool(source.parts) and (path.is_dir() or kinds.suffix_of(path) not in kinds.BY_SUFFIX)


def keeps_layout(path: Path, source: Source, input_path: Path) -> bool:
    """Whether this name gets a copy of the input, and not a conversion."""
    return _writer(path, source, input_path) is source.write_back


def check_format(path: Path, source: Source, input_path: Path, all_rows: bool = False) -> None:
    """Raise ``ValueError`` unless this name's format can hold the completed tensor."""
    writer, suffix = _writer(path, source, input_path), kinds.suffix_of(path)
    copies, cells = writer is source.write_back, math.prod(source.data.shape)
    if copies and source.added_rows > MOST_ADDED_ROWS and not all_rows:
        raise ValueError(
            f"a row for every combination of the keys would add {source.added_rows:,} rows, past "
            f"the limit of {MOST_ADDED_ROWS:,}: give --rows listed to fill only the rows that the "
            "file has, or --rows all to add them anyway"
        )
    if is_folder(path, source):
        return
    rows = source.rows if copies else cells + 1
    if kinds.BY_SUFFIX.get(suffix) == kinds.EXCEL and rows > _EXCEL_ROWS:
        raise ValueError(
            f"a sheet holds {_EXCEL_ROWS:,} rows, and this takes {rows:,}: "
            "write .csv or .parquet, or give --rows listed"
        )
    if kinds.BY_SUFFIX.get(suffix) == kinds.PICTURE:
        with tempfile.TemporaryDirectory() as folder:
            writer(Path(folder, path.name), Filled(np.zeros(source.data.shape)))
    if suffix == ".mat" and 8 * cells >= _MATLAB_5_BYTES:
        with (source.parts[0][0] if source.parts else input_path).open("rb") as file:
            if not (copies and file.read(10).startswith(b"MATLAB 7.3")):
                raise ValueError("a .mat file holds at most 2 GB in one array: write .npy")


def write_filled(path: Path, filled: Filled | np.ndarray, source: Source, input_path: Path) -> None:
    """Write the completed tensor, whole or not at all."""
    if not isinstance(filled, Filled):  # a bare array replaces whatever it differs from
        dense = isinstance(source.data, np.ndarray)
        filled = Filled(filled, hidden=filled != source.data if dense else None)
    with (replacing_in if is_folder(path, source) else replacing)(path) as scratch:
        _writer(path, source, input_path)(scratch, filled)


def _writer(path: Path, source: Source, input_path: Path) -> Callable[[Path, Filled], None]:
    if is_folder(path, source):
        return source.write_back
    suffix = kinds.suffix_of(path)
    same = not source.parts and suffix == kinds.suffix_of(input_path)
    kind = source.kind if same else kinds.BY_SUFFIX.get(suffix)
    if suffix not in kinds.BY_SUFFIX and kind != kinds.TEXT:
        raise ValueError(f"its ending names no format: use one of {' '.join(kinds.BY_SUFFIX)}")
    if path.suffix.lower() == ".gz" and kind != kinds.TEXT:
        raise ValueError("only text is written gzipped: leave .gz out")
    if kind in (kinds.PICTURE, kinds.NETCDF) and (source.kind != kind or source.parts):
        raise ValueError(f"only {kind} is written as {kind}: use .npy, .mat or .csv")
    if source.is_table:  # which any table's format can hold, and .tns promises that it is none
        copies = kind in kinds.TABLES and suffix != ".tns"
    else:
        copies = kind == source.kind and suffix not in _TABLE_SUFFIXES
    if same or (copies and not source.parts):
        return source.write_back
    return lambda target, filled: _write_converted(target, filled.values, source)


def _write_converted(path: Path, filled: np.ndarray, source: Source) -> None:
    suffix = kinds.suffix_of(path)
    if source.left_empty is not None:
        filled = np.where(source.left_empty, np.nan, filled)
    if suffix == ".mat":
        from irtd_jax.files.formats.matlab import write_matlab

        write_matlab(path, {"X": filled, **label_arrays(source.axes, object)})
    elif suffix == ".npz":
        write_npz(path, {"X": filled, **label_arrays(source.axes, str)})
    elif suffix == ".npy":
        write_npy(path, filled)
    elif suffix not in _TABLE_SUFFIXES:
        with Text("").create(path) as file:
            write_listed(file, filled, base=1)
    elif filled.ndim == 2 and suffix != ".parquet" and not any(a.labels for a in source.axes):
        write_new(path, filled.astype(str))
    else:
        write_new(path, _long_rows(filled, source))


def _long_rows(filled: np.ndarray, source: Source) -> Iterator[tuple[str, ...]]:
    """A header, and every entry with its keys, the last mode fastest."""
    yield (*(axis.name for axis in source.axes), "value")
    labels = [
        axis.labels or [str(index + source.index_base) for index in range(length)]
        for axis, length in zip(source.axes, filled.shape, strict=True)
    ]
    for keys, value in zip(itertools.product(*labels), filled.flat, strict=True):
        yield (*keys, str(value))
