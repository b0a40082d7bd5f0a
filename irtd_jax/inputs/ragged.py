"""Matrices that share their columns and differ in their rows, as one array padded with NaN."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from irtd_jax.entries import is_traced, real_array
from irtd_jax.execution.limits import require_memory
from irtd_jax.inputs.data import check_values
from irtd_jax.inputs.labels import NO_LABELS, Labels, label_order, labels_of
from irtd_jax.inputs.neighbours import from_neighbour
from irtd_jax.observations.base import working_dtype

COPIES = 8  # of the padded array, that a fit holds at once


class Ragged(NamedTuple):
    """K slices of J columns."""

    values: Any  # (K, L, J), NaN at the holes and after each slice's last row
    lengths: tuple[int, ...]
    # Of the slices, the rows and the columns. Those of all slices' rows stand one after another.
    labels: Labels

    @property
    def rows(self) -> np.ndarray:
        """(K, L): true for each row that holds a value."""
        return ~np.isnan(self.values).all(axis=2)

    @property
    def has_holes(self) -> bool:
        """Whether a row may hold some values and lack others."""
        return is_traced(self.values) or bool(np.isnan(self.values[self.rows]).any())

    def residuals(self, models: Sequence[Any]) -> np.ndarray:
        """The values less each slice's model (L_k, J), in float64."""
        errors = self.values.astype(float)
        errors[unpadded(self.lengths)] -= np.vstack(models)
        return errors

    def name(self, number: int) -> str:
        """A slice, as a message calls it."""
        return _named("slice", self.labels.coords[0], number)

    def check_rank(self, rank: int, remedy: str = "rank") -> None:
        """Refuse more components than a slice has rows."""
        counts = self.lengths if is_traced(self.values) else self.rows.sum(axis=1)
        if (least := min(counts)) < rank:
            raise ValueError(
                f"{self.name(int(np.argmin(counts)))} has {least} row{'s' * int(least > 1)} with "
                f"values, fewer than the {rank} components: leave it out"
                + f", or give {remedy}={least}"
                * bool(remedy)
            )

    def check_columns(self) -> None:
        """Refuse a column that no slice has a value in."""
        if not is_traced(self.values) and (empty := np.isnan(self.values).all(axis=(0, 1))).any():
            name = _named("column", self.labels.coords[2], int(np.argmax(empty)))
            raise ValueError(f"{name} has no value in any slice: leave it out")


def unpadded(lengths: Sequence[int]) -> np.ndarray:
    """(K, L): true for the rows that slices of these ``lengths`` have."""
    return np.arange(max(lengths)) < np.array(lengths)[:, None]


def is_ragged(data: Any) -> bool:
    """Whether ``data`` is a list of matrices that no array could hold."""
    parts = [*data.values()] if isinstance(data, Mapping) else data
    if not isinstance(parts, list | tuple):
        return False
    shapes = {getattr(part, "shape", ()) for part in parts}
    return len(shapes) > 1 and all(len(shape) == 2 for shape in shapes)


def checked_ragged(slices: Any, like: Labels = NO_LABELS, width: int | None = None) -> Ragged:
    """The user's ``slices``. If they are new to a fit, their columns are brought into the order of
    its labels, ``like``, and must number ``width``."""
    if isinstance(slices, Ragged):
        return slices
    dim, keys, parts = _split(slices)
    if not parts:
        raise ValueError("there are no slices: give a list of matrices")
    across = like.dims[2] if width else _labels(parts[0]).dims[1]
    parts = [x.T if across and getattr(x, "dims", (0,))[:1] == (across,) else x for x in parts]
    own = [_labels(part) for part in parts]
    known = (labels.coords[1] for labels in own if labels.coords[1] is not None)
    columns = like.coords[2] if width else next(known, None)
    source = "the fitted data" if width else _named("slice", keys, 0)
    arrays = []
    for number, (part, labels) in enumerate(zip(parts, own, strict=True)):
        name = _named("slice", keys, number)
        array = _matrix(part, name)
        if array.shape[1] != (width := width or array.shape[1]):
            raise ValueError(
                f"{name} has {array.shape[1]} columns, but {source} has {width}: the slices may "
                "differ in rows only, so transpose them if it is the rows that they share"
            )
        if columns is not None and labels.coords[1] is not None:
            array = array[:, label_order(labels.coords[1], columns, name, source)]
        arrays.append(array)
    rows = None
    if all(labels.coords[0] is not None for labels in own):
        first, *others = (labels.coords[0] for labels in own)
        rows = first.append(others)
    dims, units = own[0].dims, own[0].for_order(2).units
    labels = Labels((dim, *dims), (keys, rows, columns), (None, *units))
    return Ragged(_padded(arrays), tuple(map(len, arrays)), labels)


def _split(slices: Any) -> tuple[Any, Any, list[Any]]:
    """The name of the slices' mode, their labels, and the slices."""
    if isinstance(slices, str | bytes) or hasattr(slices, "__fspath__"):
        raise TypeError("slices is text or a path: pass matrices, as [irtd.read(f) for f in files]")
    if hasattr(slices, "ngroups"):  # pandas' groups
        keys = slices.size().loc[lambda sizes: sizes > 0].index  # a category may be unused
        parts = (x.drop(columns=keys.names, errors="ignore") for _, x in slices if len(x))
        return keys.name, keys.to_numpy(), [_without_levels(part, keys.names) for part in parts]
    if isinstance(slices, Mapping):
        return None, np.fromiter(slices, object, len(slices)), list(slices.values())
    if hasattr(slices, "iloc") and slices.index.nlevels == 2:
        groups = slices.groupby(level=0, sort=False, dropna=False, observed=True)
        return slices.index.names[0], *_split({key: x.droplevel(0) for key, x in groups})[1:]
    cells = isinstance(slices, np.ndarray) and slices.dtype == object and slices.ndim == 1
    if cells or isinstance(slices, list | tuple):
        return None, None, list(slices)
    if getattr(slices, "ndim", None) != 3:
        raise TypeError(
            "slices must be a list or a dict of matrices, a pandas groupby, or an array (slices, "
            f"rows, columns) padded with NaN, not {type(slices).__name__}"
            + f" of shape {getattr(slices, 'shape', '')}"
            * hasattr(slices, "shape")
        )
    labels, values = labels_of(slices).for_order(3), real_array(from_neighbour(slices), "slices")
    if is_traced(values):
        return None, None, list(values)
    values = np.asarray(values)
    # Whatever follows a slice's last value is padding.
    ends = (~np.isnan(values).all(axis=2) * np.arange(1, values.shape[1] + 1)).max(1, initial=0)
    whole = slices if labels else values
    return labels.dims[0], labels.coords[0], [whole[k, :end] for k, end in enumerate(ends)]


def _without_levels(frame: Any, names: Sequence[Any]) -> Any:
    """A group's frame without the levels of its index that it was grouped by."""
    shared = [name for name in frame.index.names if name is not None and name in names]
    return frame.reset_index(shared, drop=True) if shared else frame


def _labels(part: Any) -> Labels:
    """A matrix's, with the names of a frame's axes."""
    labels = labels_of(part).for_order(2)
    if hasattr(part, "iloc"):
        return Labels(tuple(axis.name for axis in part.axes), labels.coords)
    if not labels and hasattr(part, "schema"):  # polars and Arrow
        return Labels((None, None), (None, np.array(getattr(part, "column_names", part.columns))))
    return labels if len(labels.dims) == 2 else NO_LABELS.for_order(2)


def _matrix(part: Any, name: str) -> Any:
    try:
        array = real_array(from_neighbour(part), name)
    except TypeError as error:
        raise TypeError(str(error) if name in str(error) else f"{name}: {error}") from None
    if array.ndim != 2 and array.size:
        raise ValueError(f"{name} has the shape {array.shape}: give a matrix (rows, columns)")
    if not is_traced(array):
        array = np.asarray(array)
        for place in np.argwhere(np.isinf(array))[:1].tolist():
            raise ValueError(
                f"{name} is infinite at row {place[0]}, column {place[1]}: correct the value, or "
                "set it to NaN if it is missing"
            )
    if not array.size or not (is_traced(array) or (array == array).any()):
        raise ValueError(f"{name} is empty, with no value at all: leave it out")
    return array


def _padded(arrays: list[Any]) -> Any:
    dtype = working_dtype(functools.reduce(jnp.promote_types, (a.dtype for a in arrays)))
    shape = len(arrays), max(map(len, arrays)), arrays[0].shape[1]
    if is_traced(arrays):
        rooms = (((0, shape[1] - len(a)), (0, 0)) for a in arrays)
        pairs = zip(arrays, rooms, strict=True)
        return jnp.stack(
            [jnp.pad(jnp.asarray(a, dtype), r, constant_values=np.nan) for a, r in pairs]
        )
    require_memory(
        COPIES * int(np.prod(shape)) * dtype.itemsize,
        f"a fit of slices that are padded to the shape {shape}",
        "thin out the rows of the longest",
    )
    check_values(np.concatenate(arrays), None)
    values = np.full(shape, np.nan, dtype)
    for padded, array in zip(values, arrays, strict=True):
        padded[: len(array)] = array
    return values


def _named(kind: str, labels: Any, number: int) -> str:
    if labels is None:
        return f"{kind} {number}"
    label = labels[number]
    return f"{kind} {label!r}" if type(label) is str else f"{kind} {label}"
