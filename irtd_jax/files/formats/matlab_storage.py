"""The two ways that MATLAB stores variables: its classic formats, and HDF5 from version 7.3."""

import dataclasses
import io
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from irtd_jax.files import kinds
from irtd_jax.files.source import reported_as_damage, require_room

_HEADER_BYTES = 128
_OBJECT_TABLE_OFFSET = slice(116, 124)
_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclasses.dataclass
class Struct:
    """A scalar struct or object, with the fields that hold numbers."""

    matlab_class: str
    fields: dict[str, Any]


@dataclasses.dataclass
class ClassicFile:
    """A file of version 4 (``version`` 0) or of versions 5 to 7 (``version`` 1)."""

    path: Path
    version: int

    def variables(self) -> dict[str, Any]:
        """The arrays, sparse matrices and structs."""
        try:
            listing = scipy.io.whosmat(str(self.path), appendmat=False)
        except Exception:  # It fails on some objects that loadmat reads; loadmat reports damage.
            listing = []
        for _, shape, matlab_class in listing:
            if matlab_class in _NUMERIC:
                require_room(shape)
        with reported_as_damage(kinds.MATLAB):
            return self._numeric(self._load())

    def copy_with(self, target: Path, location: list[str], array: np.ndarray) -> None:
        """Write a copy in which the variable or field at ``location`` is ``array``."""
        name, *fields = location
        with self.path.open("rb") as file:
            header = bytearray(file.read(_HEADER_BYTES))
            spliced = self.version == 1 and header.endswith(b"IM")
            parts = scipy.io.matlab.varmats_from_mat(file) if spliced else []
        variables = self._load([name] if spliced else None)
        holder, key = variables, name
        for field in fields:
            holder, key = holder[key][0, 0], field
        holder[key] = array
        written = io.BytesIO()
        scipy.io.savemat(written, variables, long_field_names=True)
        with target.open("wb") as file:
            if not spliced:
                file.write(written.getbuffer())
                return
            # The other variables are copied as bytes, since SciPy cannot write all that it reads.
            file.seek(_HEADER_BYTES)
            for part_name, part in parts:
                if not part_name:
                    header[_OBJECT_TABLE_OFFSET] = file.tell().to_bytes(8, "little")
                file.write((written if part_name == name else part).getbuffer()[_HEADER_BYTES:])
            file.seek(0)
            file.write(header)

    def _load(self, names: list[str] | None = None) -> dict[str, Any]:
        with self.path.open("rb") as file:
            loaded = scipy.io.loadmat(file, variable_names=names)
        return {name: value for name, value in loaded.items() if not name.startswith("__")}

    def _numeric(self, variables: dict[str, Any]) -> dict[str, Any]:
        found = {}
        for name, value in variables.items():
            if not hasattr(value, "dtype") or isinstance(value, scipy.io.matlab.MatlabOpaque):
                continue
            if value.dtype.kind in "biufc":
                found[name] = value
            elif value.dtype.names and value.shape == (1, 1):
                fields = {field: value[0, 0][field] for field in value.dtype.names}
                found[name] = Struct(getattr(value, "classname", "struct"), self._numeric(fields))
        return found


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
        return array["real"] + 1j * array["imag"] if array.dtype.names else array


@dataclasses.dataclass
class Hdf5File:
    """A file of version 7.3, which stores every array with its axes reversed."""

    path: Path

    def variables(self) -> dict[str, Any]:
        """The arrays, sparse matrices and structs."""
        import h5py

        with reported_as_damage(kinds.MATLAB), h5py.File(self.path, "r") as file:
            return self._numeric(file)

    def copy_with(self, target: Path, location: list[str], array: np.ndarray) -> None:
        """Write a copy in which the variable or field at ``location`` is ``array``."""
        import h5py

        shutil.copyfile(self.path, target)
        with h5py.File(target, "r+") as file:
            del file["/".join(location)]
            dataset = file.create_dataset("/".join(location), data=array.T)
            single = array.dtype == np.float32
            dataset.attrs["MATLAB_class"] = np.bytes_("single" if single else "double")

    def _numeric(self, group: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, node in group.items():
            if name.startswith("#") or node.attrs.get("MATLAB_empty"):
                continue
            matlab_class = np.asarray(node.attrs.get("MATLAB_class", "double"), str).item()
            if "MATLAB_sparse" in node.attrs:
                if "data" in node:
                    shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
                    parts = tuple(node[part][()] for part in ("data", "ir", "jc"))
                    found[name] = scipy.sparse.csc_array(parts, shape=shape)
            elif hasattr(node, "keys"):
                found[name] = Struct(matlab_class, self._numeric(node))
            elif matlab_class in _NUMERIC:
                found[name] = _Dataset(self.path, node.name, node.shape[::-1])
        return found
