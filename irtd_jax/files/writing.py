"""Writing a completed tensor: in its input's layout, or in the format that the name asks for."""

import itertools
import math
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from irtd_jax.files import kinds
from irtd_jax.files.atomic import replacing
from irtd_jax.files.formats.numpy_files import write_npy, write_npz
from irtd_jax.files.formats.tensor_text import write_listed
from irtd_jax.files.source import Source, label_arrays
from irtd_jax.files.tables.grid import output_separator, write_rows
from irtd_jax.files.tables.long_table import key_rows
from irtd_jax.files.text import Text

_MATLAB_5_BYTES = 2**31


def check_format(path: Path, source: Source, input_path: Path) -> None:
    """Raise ``ValueError`` unless this name's format can hold the completed tensor."""
    writer = _writer(path, source, input_path)
    if kinds.BY_SUFFIX.get(kinds.suffix_of(path)) == kinds.PICTURE:
        with tempfile.TemporaryDirectory() as folder:
            writer(Path(folder, path.name), np.zeros(source.data.shape))
    if kinds.suffix_of(path) == ".mat" and 8 * math.prod(source.data.shape) >= _MATLAB_5_BYTES:
        with input_path.open("rb") as file:
            if not file.read(10).startswith(b"MATLAB 7.3"):
                raise ValueError("a .mat file holds at most 2 GB in one array: write .npy")


def write_filled(path: Path, filled: np.ndarray, source: Source, input_path: Path) -> None:
    """Write the completed tensor, whole or not at all."""
    with replacing(path) as scratch:
        _writer(path, source, input_path)(scratch, filled)


def _writer(path: Path, source: Source, input_path: Path) -> Callable[[Path, np.ndarray], None]:
    suffix, input_suffix = kinds.suffix_of(path), kinds.suffix_of(input_path)
    kind = source.kind if suffix == input_suffix else kinds.BY_SUFFIX.get(suffix)
    if suffix not in kinds.BY_SUFFIX and kind != kinds.TEXT:
        raise ValueError(f"its ending names no format: use one of {' '.join(kinds.BY_SUFFIX)}")
    if path.suffix.lower() == ".gz" and kind != kinds.TEXT:
        raise ValueError("only text is written gzipped: leave .gz out")
    if kind == kinds.PICTURE and source.kind != kind:
        raise ValueError("only a picture is written as a picture: use .npy, .mat or .csv")
    # Among text files, .csv and .tsv promise a table and .tns promises that it is none.
    other_text = suffix in (".csv", ".tsv", ".tns") and (suffix == ".tns") == source.is_table
    if kind == source.kind and (suffix == input_suffix or not other_text):
        return source.write_back
    return lambda target, filled: _write_converted(target, filled, source)


def _write_converted(path: Path, filled: np.ndarray, source: Source) -> None:
    suffix = kinds.suffix_of(path)
    if suffix == ".mat":
        from irtd_jax.files.formats.matlab import write_matlab

        write_matlab(path, {"X": filled, **label_arrays(source.axes, object)})
    elif suffix == ".npz":
        write_npz(path, {"X": filled, **label_arrays(source.axes, str)})
    elif suffix == ".npy":
        write_npy(path, filled)
    else:
        with Text("").create(path) as file:
            if suffix not in (".csv", ".tsv"):
                write_listed(file, filled, base=1)
            elif filled.ndim == 2 and not any(axis.labels for axis in source.axes):
                write_rows(file, filled.astype(str), output_separator(path))
            else:
                keys = key_rows(source.axes, filled.shape, source.index_base)
                rows = ((*key, str(value)) for key, value in zip(keys, filled.flat, strict=True))
                header = (*(axis.name for axis in source.axes), "value")
                write_rows(file, itertools.chain([header], rows), output_separator(path))
