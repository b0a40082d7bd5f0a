"""What every reader takes and gives."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from irtd_jax.entries import Entries
from irtd_jax.limits import check_shape, require_memory

CHOICES: dict[str, tuple[Any, ...]] = {
    "index_base": (0, 1),
    "layout": ("long", "matrix"),
    "decimal": (".", ","),
    "dates": ("day-first", "month-first"),
    "order": ("rows", "columns"),
}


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

    def is_sentinel(self, values: np.ndarray) -> np.ndarray:
        """Where ``values`` equal a number that ``missing`` names."""
        found = np.zeros(values.shape, bool)
        for word in self.missing_words:
            # A Python float is compared in the values' own precision.
            with contextlib.suppress(ValueError), np.errstate(over="ignore"):
                found |= values == float(word)
        return found


class _Labelled(NamedTuple):
    name: str
    labels: Sequence[str] | None = None


class Axis(_Labelled):
    """A mode's name, its labels if it has any, and where they lie if they are coordinates.

    The positions, numbers or datetime64, only restate the labels, and so are not compared.
    """

    positions: np.ndarray | None = None

    def at(self, positions: np.ndarray | None) -> "Axis":
        """This axis with its labels at these positions."""
        axis = Axis(*self)
        axis.positions = positions
        return axis


class Filled(NamedTuple):
    """A completed tensor. A table only indexes ``values``, so there they need not be dense."""

    values: Any
    errors: Sequence[np.ndarray] = ()  # the expected error, for each mode by slice
    hidden: np.ndarray | None = None  # values of the file that a mask set aside

    def replaces(self, data: np.ndarray) -> np.ndarray:
        """Where ``data`` is to take a filled value."""
        return np.isnan(data) if self.hidden is None else np.isnan(data) | self.hidden


@dataclasses.dataclass
class Source:
    """A file's data, and what it takes to write a completed copy in the same layout."""

    data: np.ndarray | Entries
    write_back: Callable[[Path, Filled], None]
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
    left_empty: np.ndarray | None = None  # places that get no value; broadcasts to the data
    unwritten: np.ndarray | None = None  # likewise, places that a table's copy has no row for
    parts: Sequence[tuple[Path, "Source"]] = ()  # the files of a folder

    def __post_init__(self) -> None:
        check_shape(self.data.shape)
        self.axes = self.axes or unnamed_axes(len(self.data.shape))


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
    """A floating-point copy of ``array`` with NaN at ``holes``."""
    if array.dtype.kind == "c":
        raise ValueError("the data is complex: save its real part, imaginary part or magnitude")
    if array.dtype.kind not in "biuf":
        found = "text" if array.dtype.kind in "SU" else f"of type {array.dtype}"
        raise ValueError(f"the data is {found}: save it as real numbers, NaN where missing")
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    array = np.array(array, np.float32 if single else np.float64, order="C")
    array[holes] = np.nan
    return array


def dense_data(array: np.ndarray, options: Options) -> np.ndarray:
    """A stored array as data: floating point, with NaN for the sentinels."""
    return with_holes(array, options.is_sentinel(array))


@contextlib.contextmanager
def reported_as_damage(kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on bad bytes into one clear error."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"it is truncated or damaged, or is not {kind} ({error}): copy or export it again"
        ) from error
