"""Reading a data file of any kind, or several."""

import contextlib
import dataclasses
import importlib
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypedDict, Unpack

import numpy as np
from jaxtyping import Shaped

from irtd_jax.entries import Entries
from irtd_jax.files import folders, kinds
from irtd_jax.files.formats.numpy_files import load_npy
from irtd_jax.files.sentinels import warn_of_sentinels
from irtd_jax.files.source import Document, Options, dense_data, shape_text
from irtd_jax.files.text import load_text

UNLISTED = "entries that are not listed count as missing, not as zero"
PathLike = str | os.PathLike[str]
# Each format's module, and so its libraries, load only when a file needs them.
_READERS = {
    kinds.NPY: ("formats.numpy_files", "read_npy"),
    kinds.NPZ: ("formats.numpy_files", "read_npz"),
    kinds.MATLAB: ("formats.matlab", "read_matlab"),
    kinds.NETCDF: ("formats.netcdf", "read_netcdf"),
    kinds.PICTURE: ("pictures.reading", "read_picture"),
    kinds.EXCEL: ("excel.reading", "read_excel"),
    kinds.PARQUET: ("parquet.reading", "read_parquet"),
    kinds.TEXT: ("formats.tensor_text", "read_text"),
}


class _ReadOptions(TypedDict, total=False):
    variable: str | None
    shape: Sequence[int] | None
    missing: float | str | Sequence[float | str] | None
    index_base: int | None
    layout: str | None
    value: str | Sequence[str] | None
    keys: Sequence[str] | None
    header: bool | None
    row_labels: bool | None
    skip_rows: int | None
    separator: str | None
    decimal: str | None
    dates: str | None
    encoding: str | None
    sheet: str | int | None
    order: str | None


def read(
    path: PathLike | Sequence[PathLike], **options: Unpack[_ReadOptions]
) -> Shaped[np.ndarray, "*shape"] | Entries:
    """The data in a file: an array with NaN where missing, or `Entries` if the file lists them.

    It reads tables (CSV, Excel, Parquet), NetCDF, NumPy, MATLAB, FROSTT and Tensor Toolbox files,
    and pictures. Where a file lists entries, the unlisted ones count as missing, not as zero.

    Args:
        path: A file. A folder, or a list of files, gives one more mode.
        **options: What the file leaves open, named as the command line's flags, so that
            ``index_base=0`` is ``--index-base 0``: variable, shape, missing, index_base, layout,
            value, keys, header, row_labels, skip_rows, separator, decimal, dates, encoding, sheet
            and order.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "levels.csv")
    ...     _ = path.write_text("site;May;June\\nnorth;1,5;NA\\nsouth;-999;4\\n")
    ...     read(path, missing=-999).tolist()
    [[1.5, nan], [nan, 4.0]]
    """
    known = [field.name for field in dataclasses.fields(Options) if field.name != "filling"]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"read has no option {unknown[0]!r}: choose from {', '.join(known)}")
    paths = [*map(Path, path)] if isinstance(path, list | tuple) else Path(path)  # type: ignore[arg-type]
    return open_source(paths, Options(**options)).data


def open_source(path: Path | Sequence[Path], options: Options) -> Document:
    """The data in a file, a folder or several files, with its labels and layout."""
    source = _open(path, options)
    if options.filling and not options.filling.fill_empty:
        _leave_unobserved_places(source)
    return source


def _leave_unobserved_places(source: Document) -> None:
    """Mark the places of a map, such as land, that have no value at any time in any file."""
    data, modes = source.data, source.time_modes or ()
    if isinstance(data, np.ndarray) and any(data.shape[mode] > 1 for mode in modes):
        source.left_empty = np.isnan(data).all(axis=modes, keepdims=True)
        if count := np.count_nonzero(source.left_empty):
            source.notes.append(
                f"{count:,} places that are never observed stay empty (--fill-empty)"
            )


def _open(path: Path | Sequence[Path], options: Options) -> Document:
    if not isinstance(path, Path):
        if not path:
            raise ValueError("the list of files is empty: name at least one")
        if folders.are_parts(path):
            return _open_parts(path, None, options)
        return folders.stacked(open_alike(path, options))
    if not path.is_dir():
        return _open_file(path, options)
    if pieces := folders.parts_in(path):
        return _open_parts(pieces, path, options)
    with naming(path):
        paths, notes = folders.files_in(path)
    parts = open_alike(paths, options)
    with naming(path):
        source = folders.stacked(parts)
    source.notes += notes
    return source


def read_vector(path: Path) -> np.ndarray | None:
    """The numbers in a file that holds just one list of them, and None for any other."""
    with naming(path):
        kind = None if path.is_dir() else kinds.kind_of(path)
        if kind == kinds.NPY:
            array = load_npy(path)
            return dense_data(array, Options()) if array.ndim == 1 else None
        if kind != kinds.TEXT:
            return None
        lines = load_text(path, None).content.strip().split("\n")
    with contextlib.suppress(ValueError):
        named = lines[0].strip('"')[:1].isalpha()
        return np.array([float(line) for line in lines[named:]])
    return None


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of any complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def _open_parts(paths: Sequence[Path], folder: Path | None, options: Options) -> Document:
    from irtd_jax.files.parquet.reading import read_parts

    with naming(folder or paths[0].parent):
        source = read_parts(paths, folder, options)
    source.kind = kinds.PARQUET
    return source


def open_alike(paths: Sequence[Path], options: Options) -> list[tuple[Path, Document]]:
    """Each file. A column that holds values in one table does so in all, though empty or dry."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parts = [(path, _open_file(path, options)) for path in paths]
    # One day's file cannot show whether the day or the month comes first, but another's may.
    orders = [{axis.date_order for axis in source.axes} - {""} for _, source in parts]
    if len(settled := set().union(*orders)) == 1 and not all(orders) and not options.dates:
        return open_alike(paths, dataclasses.replace(options, dates=settled.pop()))
    for record in caught:
        warnings.warn(record.message, stacklevel=2)
    names = dict.fromkeys(name for _, source in parts for name in source.value_names if name)
    for number, (path, source) in enumerate(parts):
        if idle := [name for name in source.idle_names if name in names]:
            alike = dataclasses.replace(options, value=[*source.value_names, *idle])
            parts[number] = path, _open_file(path, alike)
    return parts


def _open_file(path: Path, options: Options) -> Document:
    with naming(path):
        kind = kinds.kind_of(path)
        if kind not in kinds.TABLES:
            _require_numeric_sentinels(options)
        module, reader = _READERS[kind]
        read_file = getattr(importlib.import_module(f"irtd_jax.files.{module}"), reader)
        source: Document = read_file(path, options)
        if options.shape is not None and tuple(options.shape) != source.data.shape:
            raise ValueError(
                f"its shape is {shape_text(source.data.shape)}, but --shape says "
                f"{shape_text(options.shape)}: correct the flag or leave it out"
            )
        if options.filling and options.filling.rows and not source.is_table:
            raise ValueError("--rows applies only to tables: leave it out")
    source.kind = kind
    if isinstance(source.data, Entries):
        source.notes.append(UNLISTED)
    if (
        options.filling
        and not source.is_table
        and kind != kinds.PICTURE
        and not np.iscomplexobj(source.values)
    ):
        warn_of_sentinels(source.values)
    return source


def _require_numeric_sentinels(options: Options) -> None:
    for word in options.missing_words:
        try:
            float(word)
        except ValueError:
            raise ValueError(f"it holds numbers, so --missing must be one, not {word!r}") from None
