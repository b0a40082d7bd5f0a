"""MATLAB files: choosing the variable, and understanding Tensor Toolbox objects."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from irtd_jax.entries import Entries
from irtd_jax.files import kinds
from irtd_jax.files.formats.matlab_storage import ClassicFile, Hdf5File, Struct
from irtd_jax.files.formats.variables import choose_variable, folded, folded_shape, target_shapes
from irtd_jax.files.listed import listed_entries
from irtd_jax.files.source import Options, Source, dense_data, reported_as_damage, require_room


def read_matlab(path: Path, options: Options) -> Source:
    """One variable of a .mat file of any version, with its axes in MATLAB's order."""
    options.allow_only(kinds.MATLAB, "variable")
    with reported_as_damage(kinds.MATLAB), path.open("rb") as stream:
        version = scipy.io.matlab.matfile_version(stream)[0]
    file = Hdf5File(path) if version == 2 else ClassicFile(path, version)
    found = _arrays(file.variables())
    stored_shapes = {name: _shape(variable) for name, variable in found.items()}
    dim_x = np.asarray(found["DimX"]) if "DimX" in found else None
    shapes = target_shapes(stored_shapes, dim_x, options)
    name, notes = choose_variable(shapes, options.variable)
    variable, location = found[name], name.split(".")
    shape = tuple(options.shape or shapes[name])

    data: np.ndarray | Entries
    if isinstance(variable, Struct) and variable.matlab_class == "tensor":
        variable, location = variable.fields["data"], [*location, "data"]
    if isinstance(variable, Struct) or scipy.sparse.issparse(variable):
        data, stored_shape = _sparse_entries(variable, shape, options), shape
    else:
        require_room(variable.shape)
        with reported_as_damage(kinds.MATLAB):
            array = np.asarray(variable)
        data, stored_shape = dense_data(folded(array, shape, "F"), options), array.shape

    def write_back(target: Path, filled: np.ndarray) -> None:
        file.copy_with(target, location, filled.reshape(stored_shape, order="F"))

    return Source(data, write_back, index_base=1, notes=notes)


def write_matlab(path: Path, variables: dict[str, Any]) -> None:
    """Write a version 5 file under exactly this name."""
    with path.open("wb") as file:
        scipy.io.savemat(file, variables)


def _arrays(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Numeric arrays and toolbox tensors by name; a struct's fields are ``struct.field``."""
    found = {}
    for name, variable in variables.items():
        if not isinstance(variable, Struct) or variable.matlab_class in ("tensor", "sptensor"):
            found[prefix + name] = variable
        elif variable.matlab_class in ("ktensor", "ttensor"):
            if len(variables) == 1:
                raise ValueError(
                    f"{name} is a {variable.matlab_class}, a model and not data: save full({name})"
                )
        else:
            found |= _arrays(variable.fields, f"{prefix}{name}.")
    return found


def _shape(variable: Any) -> tuple[int, ...]:
    if not isinstance(variable, Struct):
        return tuple(variable.shape)
    with reported_as_damage("a Tensor Toolbox object"):
        size = np.asarray(variable.fields["size"])
        if variable.matlab_class == "tensor":
            return folded_shape(variable.fields["data"].shape, size)
        return tuple(int(length) for length in size.ravel())


def _sparse_entries(variable: Any, shape: tuple[int, ...], options: Options) -> Entries:
    with reported_as_damage("a sparse array"):
        if isinstance(variable, Struct):
            indices = np.asarray(variable.fields["subs"]).reshape(-1, len(shape))
            values = np.asarray(variable.fields["vals"]).reshape(len(indices))
        else:
            listed = variable.tocoo()
            indices, values = np.column_stack([listed.row, listed.col]) + 1, listed.data
    return listed_entries(indices, dense_data(values, options), shape, index_base=1)[0]
