"""MATLAB files: choosing the variable, and understanding cells and Tensor Toolbox objects."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from irtd_jax.entries import Entries
from irtd_jax.files import kinds
from irtd_jax.files.formats.matlab_storage import ClassicFile, Hdf5File, Holder, Place
from irtd_jax.files.formats.variables import choose_variable, folded, folded_shape, target_shapes
from irtd_jax.files.listed import listed_entries
from irtd_jax.files.source import (
    Filled,
    Options,
    Source,
    dense_data,
    reported_as_damage,
    require_room,
)


class _Variable(NamedTuple):
    """One array, or the like arrays of a cell array, which lie along one more mode."""

    parts: list[Any]
    places: list[Place]
    in_cells: bool = False
    stacked: bool = False  # one of a cell array's like arrays

    @property
    def shape(self) -> tuple[int, ...]:
        shape = _shape(self.parts[0])
        if len(self.parts) == 1:
            return shape
        return (*([length for length in shape if length > 1] or [1]), len(self.parts))


def read_matlab(path: Path, options: Options) -> Source:
    """One variable of a .mat file of any version, with its axes in MATLAB's order."""
    options.allow_only(kinds.MATLAB, "variable")
    with reported_as_damage(kinds.MATLAB), path.open("rb") as stream:
        version = scipy.io.matlab.matfile_version(stream)[0]
    file = Hdf5File(path) if version == 2 else ClassicFile(path, version)
    found = dict(_variables(file.variables()))
    dim_x = np.asarray(found["DimX"].parts[0]) if "DimX" in found else None
    shapes = target_shapes({name: v.shape for name, v in found.items()}, dim_x, options)
    name, notes = _choose(found, shapes, options.variable)
    parts, places, *_ = found[name]
    shape, first = tuple(options.shape or shapes[name]), parts[0]

    data: np.ndarray | Entries
    if isinstance(first, Holder) and first.matlab_class == "tensor":
        places = [first.places["data"]]
        parts = [first := first.parts["data"]]
    if isinstance(first, Holder) or scipy.sparse.issparse(first):
        data, stored_shape = _sparse_entries(first, shape, options), shape
    else:
        require_room((*first.shape, len(parts)))
        with reported_as_damage(kinds.MATLAB):
            array = np.stack([np.asarray(part) for part in parts], axis=-1)
        array = array.reshape(found[name].shape) if len(parts) > 1 else array[..., 0]
        data, stored_shape = dense_data(folded(array, shape, "F"), options), first.shape

    def write_back(target: Path, filled: Filled) -> None:
        arrays = filled.values.reshape((*stored_shape, len(places)), order="F")
        file.copy_with(target, {place: arrays[..., n] for n, place in enumerate(places)})

    return Source(data, write_back, index_base=1, notes=notes)


def write_matlab(path: Path, variables: dict[str, Any]) -> None:
    """Write a version 5 file under exactly this name."""
    with path.open("wb") as file:
        scipy.io.savemat(file, variables)


def _variables(holder: Holder, prefix: str = "") -> Iterator[tuple[str, _Variable]]:
    """Arrays and toolbox tensors, named as in MATLAB: ``struct.field`` and ``cells{2}``."""
    cells, parts = holder.matlab_class == "cell", list(holder.parts.values())
    dense = not any(isinstance(part, Holder) or scipy.sparse.issparse(part) for part in parts)
    alike = cells and dense and len(parts) > 1 and len({part.shape for part in parts}) == 1
    if alike:
        yield prefix, _Variable(parts, list(holder.places.values()), in_cells=True)
    for key, part in holder.parts.items():
        name = key if not prefix else prefix + key if cells else f"{prefix}.{key}"
        if not isinstance(part, Holder) or part.matlab_class in ("tensor", "sptensor"):
            yield name, _Variable([part], [holder.places[key]], "{" in name, alike)
        elif part.matlab_class not in ("ktensor", "ttensor"):
            yield from _variables(part, name)
        elif len(parts) == 1:
            raise ValueError(
                f"{name} is a {part.matlab_class}, a model and not data: save full({name})"
            )


def _choose(
    found: dict[str, _Variable], shapes: dict[str, tuple[int, ...]], wanted: str | None
) -> tuple[str, list[str]]:
    """Cells often hold the axes of a tensor, so they compete only if they hold more than it."""
    if wanted is None:
        sizes = {name: math.prod(shape) for name, shape in shapes.items()}
        plain = max((sizes[name] for name in shapes if not found[name].in_cells), default=0)
        shapes = {name: shape for name, shape in shapes.items() if not found[name].stacked}
        small = [name for name in shapes if found[name].in_cells and sizes[name] < plain]
        name, notes = choose_variable({n: s for n, s in shapes.items() if n not in small}, None)
        passed = f"passed over the smaller {', '.join(small[:4])}, in cells (--variable)"
        return name, notes + [passed] * bool(small)
    return choose_variable(shapes, wanted)


def _shape(variable: Any) -> tuple[int, ...]:
    if not isinstance(variable, Holder):
        return tuple(variable.shape)
    with reported_as_damage("a Tensor Toolbox object"):
        size = np.asarray(variable.parts["size"])
        if variable.matlab_class == "tensor":
            return folded_shape(variable.parts["data"].shape, size)
        return tuple(int(length) for length in size.ravel())


def _sparse_entries(variable: Any, shape: tuple[int, ...], options: Options) -> Entries:
    with reported_as_damage("a sparse array"):
        if isinstance(variable, Holder):
            indices = np.asarray(variable.parts["subs"]).reshape(-1, len(shape))
            values = np.asarray(variable.parts["vals"]).reshape(len(indices))
        else:
            listed = variable.tocoo()
            indices, values = np.column_stack([listed.row, listed.col]) + 1, listed.data
    return listed_entries(indices, dense_data(values, options), shape, index_base=1)[0]
