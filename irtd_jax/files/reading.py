"""Reading a data file of any kind."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from irtd_jax.entries import Entries
from irtd_jax.files import kinds
from irtd_jax.files.source import Options, Source, shape_text


def read(path: str | os.PathLike[str], **options: Any) -> np.ndarray | Entries:
    """The data in a file: an array with NaN for missing, or `Entries` if the file lists them.

    Reads NumPy, MATLAB, FROSTT and Tensor Toolbox files, CSV and TSV tables, and pictures. Where a
    file lists entries, the unlisted ones count as missing, not as zero.

    ``options`` settle what a file leaves open. They are the command line's flags, so
    ``index_base=0`` is ``--index-base 0``: variable, shape, missing, index_base, layout, value,
    keys, header, row_labels, skip_rows, separator, decimal, dates and encoding. See docs/files.md.

    >>> path = getfixture("tmp_path") / "levels.csv"
    >>> _ = path.write_text("site;May;June\\nnorth;1,5;NA\\nsouth;-999;4\\n")
    >>> read(path, missing=-999).tolist()
    [[1.5, nan], [nan, 4.0]]
    """
    known = [field.name for field in dataclasses.fields(Options)]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"read has no option {unknown[0]!r}: choose from {', '.join(known)}")
    return open_source(Path(path), Options(**options)).data


def open_source(path: Path, options: Options) -> Source:
    """The data in a file, with its labels and layout."""
    with naming(path):
        kind = kinds.kind_of(path)
        if kind != kinds.TEXT:
            _require_numeric_sentinels(options)
        source = _reader(kind)(path, options)
        if options.shape is not None and tuple(options.shape) != source.data.shape:
            raise ValueError(
                f"its shape is {shape_text(source.data.shape)}, but --shape says "
                f"{shape_text(options.shape)}: correct the flag or leave it out"
            )
    source.kind = kind
    if isinstance(source.data, Entries):
        source.notes.append("entries that are not listed count as missing, not as zero")
    return source


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of any complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def _require_numeric_sentinels(options: Options) -> None:
    for word in options.missing_words:
        try:
            float(word)
        except ValueError:
            raise ValueError(f"it holds numbers, so --missing must be one, not {word!r}") from None


def _reader(kind: str) -> Any:
    # Each format's libraries load only when a file needs them.
    if kind == kinds.MATLAB:
        from irtd_jax.files.formats.matlab import read_matlab

        return read_matlab
    if kind == kinds.PICTURE:
        from irtd_jax.files.formats.pictures import read_picture

        return read_picture
    if kind == kinds.TEXT:
        from irtd_jax.files.formats.tensor_text import read_text

        return read_text
    from irtd_jax.files.formats.numpy_files import read_npy, read_npz

    return read_npy if kind == kinds.NPY else read_npz
