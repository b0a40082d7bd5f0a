"""What every reader takes and gives."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from irtd_jax.entries import Entries
from irtd_jax.execution.limits import check_shape, require_memory
from irtd_jax.files.read_back import Pair

CHOICES: dict[str, tuple[Any, ...]] = {
    "index_base": (0, 1),
    "layout": ("long", "matrix"),
    "decimal": (".", ","),
    "order": ("rows", "columns"),
}
DATE_ORDERS = ("day-first", "month-first", "year-first")


def flag(option: str) -> str:
    """An option's name on the command line."""
    return "--" + option.replace("_", "-")


class Filling(NamedTuple):
    """What a completed copy is to hold, from the flags of ``irtd complete``."""

    rows: str | None = None
    fill_empty: bool = False
    flag_filled: bool = False
    masked: bool = False  # a mask comes with the data, in the layout that `read` gives


@dataclasses.dataclass(frozen=True)
class Options:
    """What a file can leave open. Each is a keyword of `read` and a flag of the commands.

    The exception is ``filling``, which says that the data is read in order to be completed.
    """

    variable: str | None = None
    shape: Sequence[int] | None = None
    missing: Any = None
    index_base: int | None = None
    layout: str | None = None
    value: str | Sequence[str] | None = None
    keys: Sequence[str] | None = None
    header: bool | None = None
    row_labels: bool | None = None
    skip_rows: int | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    order: str | None = None
    filling: Filling | None = None

    FOR_TABLES: ClassVar = (
        *("index_base", "layout", "value", "keys", "header", "row_labels"),
        *("skip_rows", "decimal", "dates"),
    )

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (given := getattr(self, name)) not in (None, *choices):
                raise ValueError(f"{name} must be {choices[0]!r} or {choices[1]!r}, not {given!r}")
        if self.dates not in (None, *DATE_ORDERS) and "%" not in str(self.dates):
            raise ValueError(
                f"dates must be {', '.join(DATE_ORDERS)} or a format such as '%b-%y', "
                f"not {self.dates!r}"
            )
        if self.shape is not None:
            check_shape(self.shape)
        if self.skip_rows is not None and self.skip_rows < 0:
            raise ValueError(f"--skip-rows must be 0 or more, not {self.skip_rows}")

    def allow_only(self, kind: str, *names: str) -> None:
        """Refuse an option that this kind of file would ignore."""
        for name, given in vars(self).items():
            if given is not None and name not in ("shape", "missing", "filling", *names):
                raise ValueError(f"{flag(name)} does not apply to {kind}: leave it out")

    @property
    def rearranges(self) -> bool:
        """Whether a table is laid out for filling: one time in order, and no idle column."""
        return self.filling is not None and not self.filling.masked

    @property
    def missing_words(self) -> list[str]:
        """Everything that ``missing`` names, as text."""
        return [] if self.missing is None else [str(word) for word in np.ravel(self.missing)]

    @property
    def sentinels(self) -> list[float]:
        """The numbers that ``missing`` names."""
        numbers = []
        for word in self.missing_words:
            with contextlib.suppress(ValueError):
                numbers.append(float(word))
        return numbers

    def is_sentinel(self, values: np.ndarray) -> np.ndarray:
        """Where ``values`` equal a number that ``missing`` names."""
        found = np.zeros(values.shape, bool)
        for number in self.sentinels if values.dtype.kind in "biufc" else ():
            with np.errstate(over="ignore"):  # a Python float is compared in the values' precision
                found |= values == number
        return found


class _Labelled(NamedTuple):
    name: str
    labels: Sequence[str] | None = None


class Axis(_Labelled):
    """A mode's name, its labels if it has any, and where they lie if they are coordinates.

    The positions, numbers or datetime64, only restate the labels, and so are not compared.
    """

    positions: np.ndarray | None = None
    describe: Callable[[np.ndarray], list[str]] | None = None  # times, if not as plain ISO 8601
    date_order = ""  # such as "day-first", if the labels settle it
    in_days = False  # the positions count the days of a model's calendar

    def at(self, positions: np.ndarray | None, labels: Sequence[str] | None = None) -> "Axis":
        """This axis with its labels, or these others, at these positions."""
        axis = Axis(self.name, self.labels if labels is None else labels)
        vars(axis).update(vars(self), positions=positions)
        return axis


class Filled(NamedTuple):
    """A completed tensor, with NaN where a gap is to stay.

    A table only indexes ``values``, so there they need not be dense.
    """

    values: Any
    errors: Sequence[np.ndarray] = ()  # the expected error, for each mode by slice
    hidden: np.ndarray | None = None  # values of the file that a mask set aside
    categories: Mapping[str, np.ndarray] = {}  # as `Document.categories`, with their gaps filled

    def replaces(self, data: np.ndarray) -> np.ndarray:
        """Where ``data`` is to take a filled value."""
        gaps = np.isnan(data) if self.hidden is None else np.isnan(data) | self.hidden
        return gaps & ~np.isnan(self.values)

    def onto(self, data: np.ndarray | Entries) -> np.ndarray:
        """The whole tensor, with the known values of ``data`` in their own precision."""
        array = as_dense(data)
        return np.where(self.replaces(array), self.values, array)


# Writes a file, and reads its known values back, to be compared with the input's.
Writer = Callable[[Path, Filled], Iterable[Pair]]


@dataclasses.dataclass
class Document:
    """A file's data, and what it takes to write a completed copy in the same layout."""

    data: np.ndarray | Entries
    write_back: Writer
    axes: Sequence[Axis] = ()
    index_base: int = 0
    notes: list[str] = dataclasses.field(default_factory=list)  # how the file was understood
    kind: str = ""
    is_table: bool = False
    value_names: Sequence[str] = ()  # of a table's value columns
    idle_names: Sequence[str] = ()  # of its other columns of numbers
    layout: dict[str, Any] = dataclasses.field(default_factory=dict)  # options that read it so
    kept: np.ndarray | None = None  # which of a list's rows have a value, and so are entries
    lines: np.ndarray | None = None  # of a table's rows, where they are a mode with no labels
    rows: int = 0  # of a table's completed copy
    added_rows: int = 0
    lacks_rows: bool = False  # --rows all would add some
    infinite: str = ""  # where in a text or a table its first infinite value stands
    left_empty: np.ndarray | None = None  # places that get no value; broadcasts to the data
    unwritten: np.ndarray | None = None  # likewise, places that a table's copy has no row for
    parts: Sequence[tuple[Path, "Document"]] = ()  # the files of a folder
    in_parts: bool = False  # they are one table, which ``write_back`` also writes as one file
    # By a text column's title, its cells in the shape data.shape[:-1], and None where missing.
    categories: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    # What ``write_back`` cannot keep under a name. It raises if that format cannot hold the data.
    losses: Callable[[Path], list[str]] = lambda target: []
    rounded: bool = False  # whether ``data`` has lost digits that the file stores
    # For maps, the modes along which a place is observed again. One that never is stays empty.
    time_modes: tuple[int, ...] | None = None
    runs: Callable[[str | None], tuple] | None = None  # `tables.runs.runs_in`, by a column's name

    def __post_init__(self) -> None:
        check_shape(self.data.shape)
        self.axes = self.axes or unnamed_axes(len(self.data.shape))

    @property
    def values(self) -> np.ndarray:
        """The array, or the values of the listed entries."""
        return np.asarray(self.data.values) if isinstance(self.data, Entries) else self.data


def unnamed_axes(order: int) -> list[Axis]:
    """Axes for data that came with no names."""
    return [Axis(f"mode_{mode}") for mode in range(order)]


def label_arrays(axes: Sequence[Axis], dtype: type) -> dict[str, np.ndarray]:
    """The labels as arrays to store: of ``str`` for NumPy, or ``object`` for MATLAB's cells."""
    return {
        f"labels_{n}": np.array(axis.labels, dtype) for n, axis in enumerate(axes) if axis.labels
    }


def shape_text(shape: Sequence[int]) -> str:
    """A shape as people write it."""
    return " x ".join(str(length) for length in shape)


def require_room(shape: Sequence[int]) -> None:
    """Refuse an array that a header announces, before it is allocated."""
    require_memory(
        8 * math.prod(int(length) for length in shape),
        f"an array of {shape_text(shape)}",
        "check that the file is intact, or list its observed entries in a .tns file",
    )


def with_holes(array: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """A floating-point copy of ``array``, real or complex, with NaN at ``holes``."""
    if array.dtype.kind not in "biufc":
        found = "text" if array.dtype.kind in "SU" else f"of type {array.dtype}"
        raise ValueError(f"the data is {found}: save it as numbers, NaN where missing")
    if array.dtype.kind == "c":
        array = np.array(array, np.complex64 if array.itemsize <= 8 else complex, order="C")
    else:
        single = array.dtype.kind == "f" and array.itemsize <= 4
        array = np.array(array, np.float32 if single else float, order="C")
    array[holes] = np.nan
    return array


def dense_data(array: np.ndarray, options: Options) -> np.ndarray:
    """A stored array as data: floating point, with NaN for the sentinels."""
    return with_holes(array, options.is_sentinel(array))


def exceeds_doubles(array: np.ndarray) -> bool:
    """Whether some stored value has more digits than double precision holds."""
    if array.dtype.kind in "iu" and array.itemsize == 8:
        return any(int(float(n)) != n for n in array[(array > 2**53) | (array < 0)].tolist())
    return array.dtype.type in (np.longdouble, np.clongdouble)


def as_dense(data: np.ndarray | Entries) -> np.ndarray:
    """An array with NaN where nothing is listed, and the mean where an entry is listed again."""
    if isinstance(data, np.ndarray):
        return data
    values = np.asarray(data.values)
    cells = np.ravel_multi_index(tuple(np.asarray(data.indices).T), data.shape)
    array = np.full(math.prod(data.shape), np.nan, np.result_type(values, np.float32))
    array[cells] = values
    if (shared := np.bincount(cells)[cells] > 1).any():
        places, group, counts = np.unique(cells[shared], return_inverse=True, return_counts=True)
        array[places] = 0
        np.add.at(array, cells[shared], values[shared] / counts[group])
    return array.reshape(data.shape)


class RefusalError(ValueError):
    """An intact file is refused, so the message is not to speak of damage."""


@contextlib.contextmanager
def reported_as_damage(kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on bad bytes into one clear error."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError, RefusalError):
        raise
    except Exception as error:
        raise ValueError(
            f"it is truncated or damaged, or is not {kind} ({error}): copy or export it again"
        ) from error
