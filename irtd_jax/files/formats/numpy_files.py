"""NumPy's .npy and .npz, never unpickled."""

import shutil
import types
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.lib import format as npy

from irtd_jax.files import kinds
from irtd_jax.files.casting import patched
from irtd_jax.files.formats.variables import choose_variable, folded, rounding_note, target_shapes
from irtd_jax.files.read_back import Pair
from irtd_jax.files.source import (
    Document,
    Filled,
    Options,
    dense_data,
    exceeds_doubles,
    reported_as_damage,
    require_room,
)

FIT_MARK = "irtd_format"


def read_npy(path: Path, options: Options) -> Document:
    """The array in an .npy file."""
    options.allow_only(kinds.NPY)
    array = load_npy(path)
    return _source(array, tuple(options.shape or array.shape), "C", options, write_npy, load_npy)


def read_npz(path: Path, options: Options) -> Document:
    """One array of an .npz file; the others are copied when it is written back."""
    options.allow_only(kinds.NPZ, "variable")
    with Archive(path) as archive:
        if FIT_MARK in archive.names:
            raise ValueError("it is a saved fit, not data: use it with irtd predict or irtd.load")
        if {"format", "data", "shape"} <= set(archive.names):
            raise ValueError("it is a SciPy sparse matrix: list its entries in a .tns or CSV file")
        dim_x = archive["DimX"] if "DimX" in archive.names else None
        shapes = target_shapes(archive.shapes(), dim_x, options)
        name, notes = choose_variable(shapes, options.variable)
        array = archive[name]

    def store(target: Path, copy: np.ndarray) -> None:
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
            for member in old.infolist():
                entry = zipfile.ZipInfo(member.filename, member.date_time)
                entry.compress_type = member.compress_type
                with old.open(member) as stored, new.open(entry, "w", force_zip64=True) as file:
                    if member.filename == f"{name}.npy":
                        np.save(file, copy, allow_pickle=False)
                    else:
                        shutil.copyfileobj(stored, file)

    shape, by_columns = tuple(options.shape or shapes[name]), name == "X" and dim_x is not None
    source = _source(
        array, shape, "F" if by_columns else "C", options, store, lambda copy: load_npz(copy, name)
    )
    source.notes[:0] = notes
    return source


def _source(
    array: np.ndarray,
    shape: tuple[int, ...],
    order: Literal["C", "F"],
    options: Options,
    store: Callable[[Path, np.ndarray], None],
    load: Callable[[Path], np.ndarray],
) -> Document:
    """A stored array, folded into ``shape``, whose copy has the type and shape of the original."""
    data = dense_data(folded(array, shape, order), options)

    def write_back(target: Path, filled: Filled) -> list[Pair]:
        holes = filled.replaces(data).reshape(array.shape, order=order)
        values = filled.values.reshape(array.shape, order=order)
        store(target, patched(array, values, holes, options.sentinels))
        return [Pair("the array", array, load(target), ~holes)]

    notes = rounding_note(array.dtype, data, options)
    return Document(data, write_back, notes=notes, rounded=exceeds_doubles(array))


def load_npy(path: Path) -> np.ndarray:
    """The array in an .npy file, as it is stored."""
    with path.open("rb") as file:
        return stored_array(file)


def load_npz(path: Path, name: str) -> np.ndarray:
    """One array of an .npz file, as it is stored."""
    with Archive(path) as archive:
        return archive[name]


def write_npy(path: Path, array: np.ndarray) -> None:
    """Write an .npy file under exactly this name."""
    with path.open("wb") as file:
        # Given a real file, NumPy writes through C, and misses a disk that fills at the very end.
        np.save(types.SimpleNamespace(write=file.write), array, allow_pickle=False)


def write_npz(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Write an .npz file under exactly this name."""
    # Not numpy.savez, which before NumPy 2.2 stores allow_pickle as one more array.
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


class Archive:
    """An open .npz file, whose arrays are checked before they are allocated."""

    def __init__(self, path: Path) -> None:
        with reported_as_damage(kinds.NPZ):
            self._zip = zipfile.ZipFile(path)
        self.names = [name[:-4] for name in self._zip.namelist() if name.endswith(".npy")]

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *_: object) -> None:
        self._zip.close()

    def __getitem__(self, name: str) -> np.ndarray:
        with self._open(name) as file:
            return stored_array(file)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of every array that is not text."""
        shapes = {}
        for name in self.names:
            with self._open(name) as file:
                shape, dtype = _header(file)
            if dtype.kind not in "SU":
                shapes[name] = shape
        return shapes

    def _open(self, name: str) -> IO[bytes]:
        with reported_as_damage(f"an archive with the array {name}"):
            return self._zip.open(f"{name}.npy")


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    with reported_as_damage(kinds.NPY):
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def stored_array(file: IO[bytes]) -> np.ndarray:
    """The array in a stream of the .npy format."""
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which could run code if opened: "
            "save the data as numbers, with array.astype(float)"
        )
    require_room(shape)
    with reported_as_damage(kinds.NPY):
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
