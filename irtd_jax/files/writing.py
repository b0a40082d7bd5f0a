"""Writing a completed tensor: in its input's layout, or in the format that the name asks for."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from irtd_jax.cautions import warn
from irtd_jax.entries import Entries
from irtd_jax.files import kinds
from irtd_jax.files.atomic import replacing, replacing_in
from irtd_jax.files.cautions import LossWarning
from irtd_jax.files.formats.numpy_files import load_npy, load_npz, write_npy, write_npz
from irtd_jax.files.formats.tensor_text import write_listed
from irtd_jax.files.listed import count_distinct
from irtd_jax.files.read_back import Pair, verify
from irtd_jax.files.source import Document, Filled, Writer, as_dense, label_arrays
from irtd_jax.files.text import Text

MOST_ADDED_ROWS = 5_000_000  # unless --rows all asks for more
_MATLAB_5_BYTES = 2**31
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".parquet")


def is_folder(path: Path, source: Document) -> bool:
    """Whether this name asks for a folder with a file for each of the inputs."""
    return bool(source.parts) and (path.is_dir() or kinds.named_kind(path) is None)


def keeps_layout(path: Path, source: Document, input_path: Path) -> bool:
    """Whether this name gets a copy of the input, and not a conversion."""
    return _writer(path, source, input_path) is source.write_back


def check_format(path: Path, source: Document, input_path: Path, all_rows: bool = False) -> None:
    """Raise ``ValueError`` unless this name's format can hold the completed tensor."""
    writer, suffix = _writer(path, source, input_path), kinds.suffix_of(path)
    copies, cells = writer is source.write_back, math.prod(source.data.shape)
    if copies and source.added_rows > MOST_ADDED_ROWS and not all_rows:
        raise ValueError(
            f"a row for every combination of the keys would add {source.added_rows:,} rows, past "
            f"the limit of {MOST_ADDED_ROWS:,}: give --rows listed to fill only the rows that the "
            "file has, or --rows all to add them anyway"
        )
    if copies:
        source.losses(path)
    if is_folder(path, source):
        return
    is_complex = np.iscomplexobj(source.values)
    if is_complex and suffix not in _ARRAY_SUFFIXES:
        raise ValueError(f"{suffix} cannot hold complex numbers: write .npy, .npz or .mat")
    if not copies and kinds.named_kind(path) == kinds.EXCEL:
        from irtd_jax.files.converting import require_sheet_room

        bare = _is_bare(source, suffix)
        require_sheet_room(*(source.data.shape if bare else (cells + 1, len(source.axes) + 1)))
    if suffix == ".mat" and 8 * (1 + is_complex) * cells >= _MATLAB_5_BYTES:
        with (source.parts[0][0] if source.parts else input_path).open("rb") as file:
            if not (copies and file.read(10).startswith(b"MATLAB 7.3")):
                raise ValueError("a .mat file holds at most 2 GB in one array: write .npy")


def check_losses(path: Path, source: Document, input_path: Path, replaces_input: bool) -> None:
    """Warn of whatever this output cannot keep, and refuse it if it would replace the input."""
    copies, data = keeps_layout(path, source, input_path), source.data
    rounded = ["digits of the known values beyond those of double precision"] * source.rounded
    losses = [*source.losses(path)] if copies else rounded
    if isinstance(data, Entries) and not copies and not _lists(path):
        repeats = len(data.values) - count_distinct(np.asarray(data.indices))
        losses += [f"{repeats:,} repeated entries, but only their means"] * bool(repeats)
    if losses and replaces_input:
        raise ValueError(
            f"a copy cannot keep {'; '.join(losses)}: so that the input is not lost, choose "
            "another name for the output and leave --overwrite out"
        )
    if losses:
        warn(LossWarning(f"{path} cannot keep {'; '.join(losses)}"))


def write_filled(
    path: Path, filled: Filled | np.ndarray, source: Document, input_path: Path
) -> None:
    """Write the completed tensor, whole or not at all, and only if no known value has changed."""
    if not isinstance(filled, Filled):
        filled = Filled(filled)
    if source.left_empty is not None:
        filled = filled._replace(values=np.where(source.left_empty, np.nan, filled.values))
    with (replacing_in if is_folder(path, source) else replacing)(path) as scratch:
        verify(_writer(path, source, input_path)(scratch, filled))


def _writer(path: Path, source: Document, input_path: Path) -> Writer:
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
    if same or (copies and (source.in_parts or not source.parts)):
        return source.write_back
    return lambda target, filled: _write_converted(target, filled, source)


def _is_bare(source: Document, suffix: str) -> bool:
    """Whether the tensor is written as a matrix of numbers alone, and not as a row an entry."""
    plain = len(source.axes) == 2 and not any(axis.labels for axis in source.axes)
    return plain and suffix != ".parquet"


def _lists(path: Path) -> bool:
    """Whether this name gets FROSTT's list of entries, as any text but a table's does."""
    return kinds.suffix_of(path) not in (*_ARRAY_SUFFIXES, *_TABLE_SUFFIXES)


def _write_converted(path: Path, filled: Filled, source: Document) -> Iterable[Pair]:
    suffix = kinds.suffix_of(path)
    if _lists(path):
        return write_listed(path, source.data, filled, 1, Text(""))
    data = as_dense(source.data)
    tensor = filled.onto(data)
    if suffix in _TABLE_SUFFIXES:
        from irtd_jax.files import converting

        if _is_bare(source, suffix):
            return converting.create(path, converting.matrix_table(tensor))
        table = converting.long_table(tensor, source.axes, source.index_base)
        return converting.create(path, table)
    if suffix == ".mat":
        from irtd_jax.files.formats.matlab import load_matlab, write_matlab

        write_matlab(path, {"X": tensor, **label_arrays(source.axes, object)})
        written = load_matlab(path, "X")
    elif suffix == ".npz":
        write_npz(path, {"X": tensor, **label_arrays(source.axes, str)})
        written = load_npz(path, "X")
    else:
        write_npy(path, tensor)
        written = load_npy(path)
    return [Pair("the tensor", data, written, ~filled.replaces(data))]
