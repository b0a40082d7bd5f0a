"""NumPy's .npy and .npz, never unpickled."""

import shutil
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from irtd_jax.files import kinds
from irtd_jax.files.formats.variables import choose_variable, folded, target_shapes
from irtd_jax.files.source import (
    Filled,
    Options,
    Source,
    dense_data,
    reported_as_damage,
    require_room,
)

FIT_MARK = "irtd_format"


def read_npy(path: Path, options: Options) -> Source:
    """The array in an .npy file."""
    options.allow_only(kinds.NPY)
    with path.open("rb") as file:
        array = stored_array(file)
    shape = tuple(options.shape or array.shape)
    return Source(
        dense_data(folded(array, shape, "C"), options),
        lambda target, filled: write_npy(target, filled.values.reshape(array.shape)),
    )


def read_npz(path: Path, options: Options) -> Source:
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
    order = "F" if name == "X" and dim_x is not None else "C"

    def write_back(target: Path, filled: Filled) -> None:
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
            for member in old.infolist():
                with (
                    old.open(member) as stored,
                    new.open(member.filename, "w", force_zip64=True) as copy,
                ):
                    if member.filename == f"{name}.npy":
                        np.save(copy, filled.values.reshape(array.shape, order=order))  # type: ignore[call-overload]
                    else:
                        shutil.copyfileobj(stored, copy)

    data = dense_data(folded(array, tuple(options.shape or shapes[name]), order), options)
    return Source(data, write_back, notes=notes)


def write_npy(path: Path, array: np.ndarray) -> None:
    """Write an .npy file under exactly this name."""
    with path.open("wb") as file:
        np.save(file, array, allow_pickle=False)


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
