"""The two ways that MATLAB stores variables: its classic formats, and HDF5 from version 7.3."""

import dataclasses
import io
import shutil
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from irtd_jax.files import kinds
from irtd_jax.files.source import reported_as_damage, require_room

_HEADER_BYTES = 128
_OBJECT_TABLE_OFFSET = slice(116, 124)
_INT8, _MATRIX, _COMPRESSED = 1, 14, 15  # types of element in a classic file
_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}

Place = tuple[Any, ...]  # a variable's name, then whatever leads to one of its parts


@dataclasses.dataclass
class Holder:
    """A struct, an object, a cell array or a whole file, with the parts that hold numbers."""

    matlab_class: str
    parts: dict[str, Any] = dataclasses.field(default_factory=dict)
    places: dict[str, Place] = dataclasses.field(default_factory=dict)

    def add(self, name: str, part: Any, place: Place) -> None:
        """Keep a part, unless it is None."""
        if part is not None:
            self.parts[name], self.places[name] = part, place


@dataclasses.dataclass
class ClassicFile:
    """A file of version 4 (``version`` 0) or of versions 5 to 7 (``version`` 1)."""

    path: Path
    version: int
    by_class: bool = False  # load each array as its class, and not as the type that stores it

    @property
    def losses(self) -> list[str]:
        """What a copy cannot keep."""
        with self.path.open("rb") as file:
            swapped = self.version == 1 and file.read(_HEADER_BYTES)[-2:] != b"IM"
        return ["the byte order, and any objects among the other variables"] * swapped

    def in_classes(self) -> "ClassicFile":
        """The file with each real array in the type that MATLAB gives it."""
        return dataclasses.replace(self, by_class=self.version == 1)

    def variables(self) -> Holder:
        """The arrays, sparse matrices, structs and cells."""
        try:
            listing = scipy.io.whosmat(str(self.path), appendmat=False)
        except Exception:  # It fails on some objects that loadmat reads; loadmat reports damage.
            listing = []
        for _, shape, matlab_class in listing:
            if matlab_class in _NUMERIC:
                require_room(shape)
        file = Holder("file")
        with reported_as_damage(kinds.MATLAB):
            for name, value in self._load(self.by_class).items():
                file.add(name, self._numeric(value, (name,)), (name,))
        return file

    def copy_with(self, target: Path, arrays: dict[Place, np.ndarray]) -> None:
        """Write a copy in which each of these places holds its array."""
        stored = self.path.read_bytes()
        if self.version == 0 or stored[_HEADER_BYTES - 2 : _HEADER_BYTES] != b"IM":
            stored = _as_version_5(self._load(mat_dtype=self.version == 1))
        header = bytearray(stored[:_HEADER_BYTES])
        # All else is copied as bytes, since SciPy cannot write all that it reads, or not alike.
        with target.open("wb") as file:
            file.seek(_HEADER_BYTES)
            for name, part in scipy.io.matlab.varmats_from_mat(io.BytesIO(stored)):
                if not name:
                    header[_OBJECT_TABLE_OFFSET] = file.tell().to_bytes(8, "little")
                element = part.getvalue()[_HEADER_BYTES:]
                packed = element[0] == _COMPRESSED
                for (variable, *steps), array in arrays.items():
                    if variable == name:
                        element = _replaced(element, steps, name, array)
                if packed and element[0] != _COMPRESSED:
                    element = _tagged(_COMPRESSED, zlib.compress(element))
                file.write(element)
            file.seek(0)
            file.write(header)

    def _load(self, mat_dtype: bool = False) -> dict[str, Any]:
        # With mat_dtype, SciPy drops the imaginary parts, so complex arrays are loaded without it.
        with self.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            loaded = scipy.io.loadmat(file)
            if mat_dtype:
                real = [name for name, value in loaded.items() if not np.iscomplexobj(value)]
                loaded |= scipy.io.loadmat(file, mat_dtype=True, variable_names=real)
        return {name: value for name, value in loaded.items() if not name.startswith("__")}

    def _numeric(self, value: Any, place: Place) -> Any:
        if not hasattr(value, "dtype") or isinstance(value, scipy.io.matlab.MatlabOpaque):
            return None
        if value.dtype.kind in "biufc":
            return value
        if isinstance(value, scipy.io.matlab.MatlabFunction):
            return None
        items = value.ravel("F")
        if value.dtype == object:
            return self._cells(items, [(*place, n) for n in range(len(items))])
        holder, names = Holder(getattr(value, "classname", "struct")), value.dtype.names or ()
        for number, name in enumerate(names):
            places = [(*place, n * len(names) + number) for n in range(len(items))]
            if len(items) == 1:
                holder.add(name, self._numeric(items[name][0], places[0]), places[0])
            else:  # an array of structs, each of whose fields is read like a cell array
                holder.add(name, self._cells(items[name], places), place)
        return holder

    def _cells(self, items: np.ndarray, places: list[Place]) -> Holder:
        holder = Holder("cell")
        for number, (item, place) in enumerate(zip(items, places, strict=True), 1):
            holder.add(f"{{{number}}}", self._numeric(item, place), place)
        return holder


def _as_version_5(variables: dict[str, Any]) -> bytes:
    written = io.BytesIO()
    scipy.io.savemat(written, variables, long_field_names=True)
    return written.getvalue()


def _tagged(kind: int, content: bytes) -> bytes:
    return np.array([kind, len(content)], "<u4").tobytes() + content


def _elements(content: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(content):
        kind, size = np.frombuffer(content, "<u4", 2, start).tolist()
        end = start + 8 + (0 if kind >> 16 else size + -size % 8)  # a small one lies in its tag
        yield content[start:end]
        start = end


def _replaced(element: bytes, steps: Sequence[int], name: str, array: np.ndarray) -> bytes:
    """A stored variable, with ``array`` for the field or cell that ``steps`` count their way to."""
    if not steps:
        flags, shape, label, *data = _elements(_as_version_5({name or "x": array})[136:])
        label = label if name else _tagged(_INT8, b"")
        return _tagged(_MATRIX, b"".join([flags, shape, label, *data]))
    parts = list(
        _elements((zlib.decompress(element[8:]) if element[0] == _COMPRESSED else element)[8:])
    )
    inner = [number for number, part in enumerate(parts) if part[0] == _MATRIX][steps[0]]
    parts[inner] = _replaced(parts[inner], steps[1:], "", array)
    return _tagged(_MATRIX, b"".join(parts))


def _joined(array: np.ndarray) -> np.ndarray:
    """Version 7.3's pairs of a real and an imaginary part as complex numbers, bit for bit."""
    if not array.dtype.names:
        return array
    joined = array["real"].astype(np.result_type(array["real"], np.complex64))
    joined.imag = array["imag"]
    return joined


@dataclasses.dataclass
class _Dataset:
    """An HDF5 array that is read only if it is the one chosen."""

    path: Path
    name: str
    shape: tuple[int, ...]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        import h5py

        with h5py.File(self.path, "r") as file:
            array = file[self.name][()].T
        return _joined(array)


@dataclasses.dataclass
class Hdf5File:
    """A file of version 7.3, which stores every array with its axes reversed."""

    path: Path
    losses: list[str] = dataclasses.field(default_factory=list)

    def in_classes(self) -> "Hdf5File":
        """The file itself, which stores each array in the type that MATLAB gives it."""
        return self

    def variables(self) -> Holder:
        """The arrays, sparse matrices, structs and cells."""
        import h5py

        with reported_as_damage(kinds.MATLAB), h5py.File(self.path, "r") as file:
            return self._numeric(file)

    def copy_with(self, target: Path, arrays: dict[Place, np.ndarray]) -> None:
        """Write a copy in which each of these places holds its array."""
        import h5py

        shutil.copyfile(self.path, target)
        with h5py.File(target, "r+") as file:
            for (name, *cell), array in arrays.items():
                stored = array.T
                if array.dtype.kind == "c":
                    pair = [("real", stored.real.dtype), ("imag", stored.real.dtype)]
                    stored = np.ascontiguousarray(stored).view(pair)
                if isinstance(file[name], h5py.Dataset):
                    file[name][...] = stored
                    continue
                del file[name]  # a sparse array, which becomes a dense one
                dataset = file.create_dataset(name, data=stored)
                single = array.real.dtype == np.float32
                dataset.attrs["MATLAB_class"] = np.bytes_("single" if single else "double")
                if cell:
                    file[cell[0]][cell[1]] = dataset.ref

    def _numeric(self, node: Any) -> Any:
        if node.attrs.get("MATLAB_empty"):
            return None
        matlab_class = np.asarray(node.attrs.get("MATLAB_class", "double"), str).item()
        if "MATLAB_sparse" in node.attrs:
            if "data" not in node:
                return None
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            stored = tuple(_joined(node[part][()]) for part in ("data", "ir", "jc"))
            return scipy.sparse.csc_array(stored, shape=shape)
        if hasattr(node, "keys"):
            holder = Holder(matlab_class)
            for name, part in node.items():
                if not name.startswith("#"):
                    holder.add(name, self._numeric(part), (part.name,))
            return holder
        if node.dtype == object:  # references: a cell array, or a field of an array of structs
            holder = Holder("cell")
            for number, (index, reference) in enumerate(np.ndenumerate(node[()]), 1):
                part = node.file[reference]
                holder.add(f"{{{number}}}", self._numeric(part), (part.name, node.name, index))
            return holder
        return (
            _Dataset(self.path, node.name, node.shape[::-1]) if matlab_class in _NUMERIC else None
        )
