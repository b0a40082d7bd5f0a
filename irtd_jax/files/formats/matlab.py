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
from irtd_jax.files.casting import patched
from irtd_jax.files.formats.matlab_storage import ClassicFile, Hdf5File, Holder, Place
from irtd_jax.files.formats.variables import (
    choose_variable,
    folded,
    folded_shape,
    rounding_note,
    target_shapes,
)
from irtd_jax.files.listed import listed_entries
from irtd_jax.files.read_back import Pair
from irtd_jax.files.source import (
    Document,
    Filled,
    Options,
    as_dense,
    dense_data,
    exceeds_doubles,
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


def read_matlab(path: Path, options: Options) -> Document:
    """One variable of a .mat file of any version, with its axes in MATLAB's order."""
    options.allow_only(kinds.MATLAB, "variable")
    file = _open(path)
    found = dict(_variables(file.variables()))
    dim_x = np.asarray(found["DimX"].parts[0]) if "DimX" in found else None
    shapes = target_shapes({name: v.shape for name, v in found.items()}, dim_x, options)
    name, notes = _choose(found, shapes, options.variable)
    shape, first = tuple(options.shape or shapes[name]), found[name].parts[0]
    places, rounded = found[name].places, False
    data: np.ndarray | Entries
    if isinstance(first, Holder) and first.matlab_class == "tensor":
        places, first = [first.places["data"]], first.parts["data"]
    if sparse := isinstance(first, Holder) or scipy.sparse.issparse(first):
        data = _sparse_entries(first, shape, options)
    else:
        array = _stacked(found[name])
        rounded = exceeds_doubles(array)
        array = array.reshape(found[name].shape) if len(places) > 1 else array[..., 0]
        data = dense_data(folded(array, shape, "F"), options)

    def stored(file: ClassicFile | Hdf5File) -> np.ndarray:
        return _stacked(dict(_variables(file.variables()))[name])

    def write_back(target: Path, filled: Filled) -> list[Pair]:
        dense = as_dense(data)
        before = dense[..., None] if sparse else in_class(_stacked(found[name]))
        holes = filled.replaces(dense).reshape(before.shape, order="F")
        values = filled.values.reshape(before.shape, order="F")
        after = patched(before, values, holes, options.sentinels)
        file.copy_with(target, {place: after[..., n] for n, place in enumerate(places)})
        return [Pair(name, before, stored(_open(target)), ~holes)]

    def in_class(array: np.ndarray) -> np.ndarray:
        """A classic file may store doubles as bytes, so only the class tells what they hold."""
        return stored(file.in_classes()) if array.dtype.kind in "iu" else array

    if options.filling and not sparse and array.dtype.kind in "iub":
        notes += rounding_note(in_class(array).dtype, as_dense(data), options)
    losses = file.losses + [f"the sparse storage of {name}"] * sparse
    return Document(
        data, write_back, index_base=1, notes=notes, losses=lambda _: losses, rounded=rounded
    )


def load_matlab(path: Path, name: str) -> np.ndarray:
    """One plain array of a file, as it is stored."""
    return np.asarray(_open(path).variables().parts[name])


def write_matlab(path: Path, variables: dict[str, Any]) -> None:
    """Write a version 5 file under exactly this name."""
    with path.open("wb") as file:
        scipy.io.savemat(file, variables)


def _open(path: Path) -> ClassicFile | Hdf5File:
    with reported_as_damage(kinds.MATLAB), path.open("rb") as stream:
        version = scipy.io.matlab.matfile_version(stream)[0]
    return Hdf5File(path) if version == 2 else ClassicFile(path, version)


def _stacked(variable: _Variable) -> np.ndarray:
    """A dense variable's arrays, along one more mode."""
    parts = [part.parts["data"] if isinstance(part, Holder) else part for part in variable.parts]
    require_room((*parts[0].shape, len(parts)))
    with reported_as_damage(kinds.MATLAB):
        return np.stack([np.asarray(part) for part in parts], axis=-1)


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
