"""NetCDF. A copy is the file itself with its holes written, so all else in it is kept."""

import contextlib
import math
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from irtd_jax.files import kinds
from irtd_jax.files.source import (
    Axis,
    Filled,
    Options,
    Source,
    reported_as_damage,
    require_room,
    with_holes,
)

with warnings.catch_warnings(action="ignore"):  # its wheels warn of the NumPy that built them
    import netCDF4

_TIME_NAMES = {"time", "t", "date", "day", "month", "year", "step", "valid_time"}


def read_netcdf(path: Path, options: Options) -> Source:
    """The measured variables that share the most dimensions. Several make a last mode."""
    options.allow_only(kinds.NETCDF, "variable")
    # xarray tells data from coordinates and bounds. netCDF4 reads the values, since it also
    # honours valid_range and the default fill value.
    with _opened(path) as file:
        groups = list(_groups(file))
        for group in groups:
            for name in group.dimensions.keys() & group.variables.keys():
                require_room(group[name].shape)
        with reported_as_damage(kinds.NETCDF):
            arrays = _data_variables(groups)
        names, notes = _choose_variables(arrays, options.variable)
        first = arrays[names[0]]
        require_room((*first.shape, len(names)))
        with reported_as_damage(kinds.NETCDF):
            axes = [_axis(first, str(name)) for name in first.dims]
            file.set_auto_maskandscale(True)
            stored = [np.ma.asarray(file[name][...]) for name in names]
            unlimited = {size.name for size in file[names[0]].get_dims() if size.isunlimited()}
            _read_to_the_end(file)
    layers = [
        with_holes(s.data, np.ma.getmaskarray(s) | options.is_sentinel(s.data)) for s in stored
    ]
    stacked = len(names) > 1 or first.ndim == 1
    data = np.stack(layers, axis=-1) if stacked else layers[0]

    left_empty, filling = None, options.filling
    time = _time_mode(axes, unlimited)
    if filling and not filling.fill_empty and time is not None:
        left_empty = np.isnan(data).all(axis=time, keepdims=True)
        if count := np.count_nonzero(left_empty):
            notes.append(f"{count:,} places that are never observed stay empty (--fill-empty)")

    def write_back(target: Path, filled: Filled) -> None:
        holes = filled.replaces(data) & (True if left_empty is None else ~left_empty)
        shutil.copyfile(path, target)
        with netCDF4.Dataset(target, "r+") as copy:
            for number, name in enumerate(names):
                layer = (..., number) if stacked else ...
                _write_holes(copy[name], filled.values[layer], holes[layer])
                if filling and filling.flag_filled:
                    _write_flags(copy[name], holes[layer])

    axes += [Axis("variable", names)] * stacked
    return Source(data, write_back, axes, notes=notes, left_empty=left_empty)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # From disk, the classic format reads zeros past the end of a truncated file; from memory, not.
    with path.open("rb") as stream:
        classic = stream.read(3) == b"CDF"
    require_room([path.stat().st_size // 8 * classic])
    with warnings.catch_warnings(action="ignore"):
        with reported_as_damage(kinds.NETCDF):
            try:
                file = netCDF4.Dataset(path, memory=path.read_bytes() if classic else None)
            except PermissionError:  # the library's word for reading past the end
                raise EOFError("its header is cut short") from None
        with file:
            yield file


def _read_to_the_end(file: Any) -> None:
    for variable in file.variables.values():
        if variable.size and variable.ndim:
            variable[(-1,) * variable.ndim]


def _groups(group: Any) -> Iterator[Any]:
    """A group and all those within it, each after its parent."""
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _data_variables(groups: Sequence[Any]) -> dict[str, xr.DataArray]:
    """Arrays of numbers by path, with the coordinates that they inherit from outer groups."""
    arrays, datasets = {}, {}
    for group in groups:
        store = xr.backends.NetCDF4DataStore(group)
        dataset = datasets[group.path] = xr.open_dataset(
            store, decode_coords="all", decode_times=False
        )
        for name, array in dataset.data_vars.items():
            if array.dtype.kind not in "iuf" or not array.ndim:
                continue
            for dimension in group[name].get_dims():
                outer = datasets.get(dimension.group().path, dataset).coords
                if dimension.name in outer and dimension.name not in array.coords:
                    array = array.assign_coords({dimension.name: outer[dimension.name].variable})
            arrays[f"{group.path}/{name}".lstrip("/")] = array
    return arrays


def _choose_variables(
    arrays: dict[str, xr.DataArray], wanted: str | None
) -> tuple[list[str], list[str]]:
    if not arrays:
        raise ValueError("it holds no numeric variable: save the data as one")
    grids = {name: (name.rpartition("/")[0], array.dims) for name, array in arrays.items()}
    listing = ", ".join(f"{name} ({', '.join(map(str, a.dims))})" for name, a in arrays.items())
    if wanted is not None:
        names = [wanted] if wanted in arrays else list(dict.fromkeys(wanted.split(",")))
        if not {*names} <= {*arrays} or len({grids[name] for name in names}) > 1:
            raise ValueError(
                f"--variable {wanted} must name variables of the same group and dimensions: "
                f"choose from {listing}"
            )
        return names, []
    described = {n for a in arrays.values() for n in a.attrs.get("ancillary_variables", "").split()}
    measured = [
        name
        for name, array in arrays.items()
        if array.name not in described
        and not {"flag_values", "flag_masks", "flag_meanings"} & {*array.attrs}
        and not name.lower().endswith(("_bnds", "_bounds", "mask", "_flag", "_flags", "_qc"))
    ] or list(arrays)
    sizes = {name: (arrays[name].ndim, math.prod(arrays[name].shape)) for name in measured}
    largest = max(sizes, key=sizes.__getitem__)
    if len({grids[name][0] for name in measured if sizes[name] == sizes[largest]}) > 1:
        raise ValueError(
            f"several of its groups could hold the data: choose with --variable from {listing}"
        )
    names = [name for name in measured if grids[name] == grids[largest]]
    others = ", ".join(name for name in arrays if name not in names)
    note = f"read {', '.join(names)} (--variable)" + f"; {others} not read" * bool(others)
    return names, [note]


def _axis(array: xr.DataArray, name: str) -> Axis:
    if name not in array.coords:
        return Axis(name)
    coordinate = array[name].variable
    values = coordinate.values
    labels = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return Axis(name, labels)
    if " since " in str(coordinate.attrs.get("units")):
        with contextlib.suppress(ValueError, OverflowError):
            moments = xr.coders.CFDatetimeCoder().decode(coordinate).values
            labels = [str(m).replace("T", " ")[:19].removesuffix(" 00:00:00") for m in moments]
            if moments.dtype.kind == "M":
                return Axis(name, labels).at(moments)
    # Numbers that only name stations, and need not be in order, are no positions.
    steps = np.diff(values.astype(float))
    ordered = (steps > 0).all() or (steps < 0).all()
    physical = "units" in coordinate.attrs or values.dtype.kind == "f" or name in _TIME_NAMES
    return Axis(name, labels).at(values.astype(float) if ordered and physical else None)


def _time_mode(axes: Sequence[Axis], unlimited: set[str]) -> int | None:
    """The mode along which a place is observed again, if there is one."""
    for mode, axis in enumerate(axes):
        name, labels = axis
        dated = axis.positions is not None and axis.positions.dtype.kind == "M"
        if dated or name.lower() in _TIME_NAMES or name in unlimited:
            return mode if labels is None or len(labels) > 1 else None
    return 0 if len(axes) > 2 else None


def _write_holes(variable: Any, values: np.ndarray, holes: np.ndarray) -> None:
    """Pack the filled values as the variable is packed, within what it can hold."""
    variable.set_auto_maskandscale(False)
    stored, attributes = variable[...], variable.__dict__
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i"
    kind = np.dtype(f"u{stored.itemsize}") if unsigned else stored.dtype

    def as_stored(name: str, default: Any) -> np.ndarray:
        given = np.ravel(attributes.get(name, default))
        return given.astype(kind) if unsigned and name in attributes else given

    packed = np.asarray(values[holes], float) - float(attributes.get("add_offset", 0))
    packed /= float(attributes.get("scale_factor", 1))
    limits = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    low, high = as_stored("valid_range", (limits.min, limits.max)).astype(float)
    low = max(float(as_stored("valid_min", low)[0]), float(limits.min))
    high = min(float(as_stored("valid_max", high)[0]), float(limits.max))
    packed = packed.clip(low, high)
    if kind.kind != "f":
        default = netCDF4.default_fillvals[stored.dtype.str[1:]]
        reserved = [*as_stored("_FillValue", default), *as_stored("missing_value", [])]
        packed = np.rint(packed)
        inward = np.where(packed < (low + high) / 2, 1, -1)
        for _ in reserved:  # a value must not come out as the mark of a hole
            packed += inward * np.isin(packed, reserved)
    stored[holes] = packed.astype(kind).astype(stored.dtype)
    variable[...] = stored


def _write_flags(variable: Any, holes: np.ndarray) -> None:
    group, flag = variable.group(), f"{variable.name}_filled"
    if flag not in group.variables:
        group.createVariable(flag, "i1", variable.dimensions).setncatts(
            {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "unchanged filled"}
        )
    group[flag][...] = holes.astype(np.int8)
