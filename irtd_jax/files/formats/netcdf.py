"""NetCDF. A copy is the file itself with its holes written, so all else in it is kept."""

import contextlib
import errno
import math
import shutil
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from irtd_jax.files import kinds
from irtd_jax.files.formats import cf
from irtd_jax.files.read_back import Pair
from irtd_jax.files.source import (
    Axis,
    Document,
    Filled,
    Options,
    exceeds_doubles,
    reported_as_damage,
    require_room,
    with_holes,
)

with warnings.catch_warnings(action="ignore"):  # its wheels warn of the NumPy that built them
    import netCDF4

_TIME_NAMES = {"time", "t", "date", "day", "month", "year", "step", "valid_time"}
# netCDF4 rounds all that it writes to a variable with this attribute, so it is renamed meanwhile.
_DIGITS, _DIGITS_ASIDE = "least_significant_digit", "least_significant_aside"
_NO_CREATION_ORDER = -103  # NC_ECANTWRITE: the library reads such a file, but will not change it
_FLAG_MEANINGS = {
    "flag_values": np.array([0, 1], "i1"),
    "flag_meanings": np.bytes_("unchanged filled"),
}

_Patch = tuple[str, np.ndarray, np.ndarray]  # a variable's path, its new numbers, and its holes


def read_netcdf(path: Path, options: Options) -> Document:
    """The measured variables that share the most dimensions. Several make a last mode."""
    options.allow_only(kinds.NETCDF, "variable")
    # xarray tells the data from its coordinates and bounds.
    with _opened(path) as file:
        groups = list(_groups(file))
        for group in groups:
            for name in group.dimensions.keys() & group.variables.keys():
                require_room(group[name].shape)
        with reported_as_damage(kinds.NETCDF):
            arrays = _data_variables(groups)
        names, notes = choose_variables(arrays, options.variable)
        first = arrays[names[0]]
        require_room((*first.shape, len(names)))
        with reported_as_damage(kinds.NETCDF):
            axes = [_axis(first, str(name)) for name in first.dims]
            stored = [_stored(file[name]) for name in names]
            described = [(file[name].__dict__, _default_fill(file[name])) for name in names]
            unlimited = {size.name for size in file[names[0]].get_dims() if size.isunlimited()}
            _read_to_the_end(file)
    packings, layers = [], []
    for name, numbers, (attributes, fill) in zip(names, stored, described, strict=True):
        packings.append(packing := cf.packing_of(name, numbers, attributes, fill))
        values = packing.unpacked(numbers)
        layers.append(with_holes(values, packing.holes(numbers) | options.is_sentinel(values)))
    stacked = len(names) > 1 or first.ndim == 1
    data = np.stack(layers, axis=-1) if stacked else layers[0]

    def write_back(target: Path, filled: Filled) -> Iterator[Pair]:
        holes, values = (
            np.moveaxis(array, -1, 0) if stacked else array[None]
            for array in (filled.replaces(data), filled.values)
        )

        def patches() -> Iterator[_Patch]:
            for name, before, packing, at, layer in zip(
                names, stored, packings, holes, values, strict=True
            ):
                numbers = before.copy()
                numbers.view(packing.dtype)[at] = packing.packed(layer[at])
                yield name, numbers, at

        shutil.copyfile(path, target)
        flagged = bool(options.filling and options.filling.flag_filled)
        try:
            _patch(target, names, patches(), flagged)
        except OSError as error:
            if error.errno != _NO_CREATION_ORDER:
                raise
            _patch_as_hdf5(target, patches(), flagged)
        return read_back(target, holes)

    def read_back(target: Path, holes: np.ndarray) -> Iterator[Pair]:
        with netCDF4.Dataset(target) as copy:
            for name, numbers, at in zip(names, stored, holes, strict=True):
                yield Pair(name, numbers, _stored(copy[name]), ~at)

    source = Document(data, write_back, [*axes, *[Axis("variable", names)] * stacked], notes=notes)
    source.time_modes = time_modes(first, unlimited)
    source.rounded = any(map(exceeds_doubles, stored))
    return source


def _stored(variable: netCDF4.Variable) -> np.ndarray:
    variable.set_auto_maskandscale(False)
    return np.asarray(variable[...])


def _default_fill(variable: netCDF4.Variable) -> float | None:
    """What the library leaves where nothing was written. Bytes need all their values."""
    if variable.dtype.itemsize == 1:
        return None
    return netCDF4.default_fillvals[variable.dtype.str[1:]]  # type: ignore[return-value]


def _patch(path: Path, names: Sequence[str], patches: Iterable[_Patch], flagged: bool) -> None:
    """Write these variables' stored numbers as they are."""
    try:
        with netCDF4.Dataset(path, "r+") as file:
            rounding = [name for name in names if _DIGITS in file[name].ncattrs()]
            for name in rounding:
                file[name].renameAttribute(_DIGITS, _DIGITS_ASIDE)
        with netCDF4.Dataset(path, "r+") as file:
            file.set_auto_maskandscale(False)
            for name, numbers, holes in patches:
                if holes.any():
                    file[name][...] = numbers
                if flagged:
                    _write_flags(file[name], holes)
            for name in rounding:
                file[name].renameAttribute(_DIGITS_ASIDE, _DIGITS)
    except RuntimeError as error:  # the library's word for any write that fails
        raise OSError(errno.EIO, f"the disk may be full ({error})") from None


def _patch_as_hdf5(path: Path, patches: Iterable[_Patch], flagged: bool) -> None:
    """Likewise in a NetCDF-4 file that keeps no creation order, as h5netcdf once wrote them."""
    import h5py

    with h5py.File(path, "r+") as file:
        for name, numbers, holes in patches:
            outer, _, own = name.rpartition("/")
            group = file[outer or "/"]
            # A variable that has a dimension's name, and is not its coordinate, is stored apart.
            variable = group.get(f"_nc4_non_coord_{own}", group[own])
            if variable.shape != numbers.shape:  # it ends before its unlimited dimension does
                variable.resize(numbers.shape)
            if holes.any():
                variable[...] = numbers
            if flagged:
                if (flag := f"{own}_filled") not in group:
                    flags = group.create_dataset(
                        flag, holes.shape, "i1", maxshape=variable.maxshape
                    )
                    flags.attrs.update(_FLAG_MEANINGS)
                    for new, dimension in zip(flags.dims, variable.dims, strict=True):
                        for scale in dimension.values():
                            new.attach_scale(scale)
                group[flag][...] = holes.astype(np.int8)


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
            # By name, since xarray once declared a dimension again in each group that used it.
            for outer in (datasets[str(path)] for path in PurePosixPath(group.path).parents):
                for mode in {*array.dims} & {*outer.coords} - {*array.coords}:
                    if outer[mode].sizes == {mode: array.sizes[mode]}:
                        array = array.assign_coords({mode: outer[mode].variable})
            arrays[f"{group.path}/{name}".lstrip("/")] = array
    return arrays


def choose_variables(
    arrays: dict[str, xr.DataArray], wanted: str | None
) -> tuple[list[str], list[str]]:
    """The names of the variables to fill, and a note of the choice."""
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
    if times := cf.times_of(coordinate):
        axis = Axis(name, times[0]).at(times[1])
        axis.in_days = times[1].dtype.kind == "f"
        return axis
    # Numbers that only name stations, and need not be in order, are no positions.
    steps = np.diff(values.astype(float))
    ordered = (steps > 0).all() or (steps < 0).all()
    physical = "units" in coordinate.attrs or values.dtype.kind == "f" or name in _TIME_NAMES
    return Axis(name, labels).at(values.astype(float) if ordered and physical else None)


def time_modes(array: xr.DataArray, unlimited: set[str]) -> tuple[int, ...]:
    """The mode along which a place is observed again, if there is one."""
    for mode, name in enumerate(map(str, array.dims)):
        dated = name in array.coords and " since " in str(array[name].attrs.get("units"))
        dated = dated or array[name].dtype.kind == "M"  # once xarray has decoded it
        if dated or name.lower() in _TIME_NAMES or name in unlimited:
            return (mode,)
    return (0,) if array.ndim > 2 else ()


def _write_flags(variable: Any, holes: np.ndarray) -> None:
    group, flag = variable.group(), f"{variable.name}_filled"
    if flag not in group.variables:
        group.createVariable(flag, "i1", variable.dimensions).setncatts(_FLAG_MEANINGS)
    group[flag][...] = holes.astype(np.int8)
