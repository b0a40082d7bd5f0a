"""The check that a written file holds every known value exactly as its input does.

Every writer returns `Pair`s, which it reads from the finished file. `verify` compares them
before that file takes the output's place.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import pyarrow as pa

Values: TypeAlias = "np.ndarray | pa.Array | pa.ChunkedArray"


class Pair(NamedTuple):
    """Some values as the input stores them, and as they were read back from the copy."""

    name: str  # such as "column 'pH'"
    before: Values
    after: Values
    known: np.ndarray | bool = True  # where they must be the same


def verify(pairs: Iterable[Pair]) -> None:
    """Raise ``ValueError``, naming the first known value that a copy has changed."""
    for name, before, after, known in pairs:
        shapes = [v.shape if isinstance(v, np.ndarray) else (len(v),) for v in (before, after)]
        if shapes[0] != shapes[1]:
            raise _refusal(f"{name} would have the shape {shapes[1]} in place of {shapes[0]}")
        if isinstance(before, np.ndarray):
            changed = np.argwhere(_differ(before, np.asarray(after)) & known)
        else:
            changed = _changed_cells(before, after, np.broadcast_to(known, shapes[0]))[:, None]
        if len(changed):
            place = tuple(changed[0].tolist())
            at = place if len(place) > 1 else place[0]
            raise _refusal(
                f"{len(changed):,} known values of {name} would change, such as {before[at]} "
                f"to {after[at]} at index {at}"
            )


def _refusal(cause: str) -> ValueError:
    return ValueError(f"nothing was written, because {cause}: write another format, such as .npy")


def _differ(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Bit for bit where the types agree, and otherwise by exact value."""
    if before.dtype == after.dtype and before.dtype.kind in "fc":
        bits = np.dtype(f"u{before.itemsize}" if before.itemsize <= 8 else f"V{before.itemsize}")
        if before.dtype.type not in (np.longdouble, np.clongdouble):  # which have idle bits
            return before.view(bits) != after.view(bits)
    differ = before != after
    if before.dtype.kind in "iu" and after.dtype.kind == "f":  # NumPy compares these as floats
        with np.errstate(invalid="ignore"):
            differ |= after.astype(before.dtype) != before
    return differ & ((before == before) | (after == after))


def _changed_cells(before: Values, after: Values, known: np.ndarray) -> np.ndarray:
    """The known rows at which two Arrow columns differ, whatever their type."""
    import pyarrow as pa
    import pyarrow.compute as pc

    columns = [pa.chunked_array(getattr(c, "chunks", [c]), c.type) for c in (before, after)]  # type: ignore[union-attr]
    if pa.types.is_floating(columns[0].type) and pa.types.is_floating(columns[1].type):
        return np.flatnonzero(_differ(*(column.to_numpy() for column in columns)) & known)
    if columns[0].equals(columns[1]):
        return np.zeros(0, int)
    try:
        same = pc.equal(*columns)
        if same.null_count:
            same = pc.coalesce(same, pc.and_(*(column.is_null() for column in columns)))
        same = same.to_numpy()
    except pa.ArrowException:  # lists and structs, in which NaN would not equal itself either
        same = np.equal(*(np.array([*map(repr, c.to_pylist())], object) for c in columns))
    return np.flatnonzero(~same & known)
