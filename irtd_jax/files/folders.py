"""Several files of one kind as one tensor: a further mode, or one longer time."""

import collections
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irtd_jax.cautions import warn
from irtd_jax.entries import Entries
from irtd_jax.files import kinds
from irtd_jax.files.cautions import ReadingWarning
from irtd_jax.files.read_back import Pair, verify
from irtd_jax.files.source import Axis, Document, Filled, require_room, shape_text

# As Spark, Dask, Arrow, DuckDB, Polars, Hive and Hugging Face name the first of a table's parts.
_PART_NAME = re.compile(
    r"(.*[-_.])?(part|chunk|shard)[-_.]?\d.*|.*\d-of-\d+|[\da-f]{32}-\d+|data_0|0{4,}(_.*)?", re.I
)


def are_parts(paths: Sequence[Path]) -> bool:
    """Whether these files are named as the parts of one Parquet table."""
    named = any(_PART_NAME.fullmatch(path.name.lower().removesuffix(".parquet")) for path in paths)
    return named and all(kinds.named_kind(path) == kinds.PARQUET for path in paths)


def parts_in(folder: Path) -> list[Path]:
    """The parts of the Parquet table that a folder is, in order, or none if it is not one."""

    def files(folder: Path) -> list[Path]:
        paths = [path for path in folder.iterdir() if not path.name.startswith((".", "_"))]
        inner = [
            file for path in paths if "=" in path.name and path.is_dir() for file in files(path)
        ]
        return inner + [p for p in paths if kinds.named_kind(p) == kinds.PARQUET and p.is_file()]

    paths = sorted(files(folder), key=lambda path: _natural(str(path)))
    marked = any((folder / name).exists() for name in ("_SUCCESS", "_metadata", "_common_metadata"))
    marked = marked or kinds.named_kind(folder) == kinds.PARQUET
    return paths if marked or are_parts(paths) or any(p.parent != folder for p in paths) else []


def files_in(folder: Path) -> tuple[list[Path], list[str]]:
    """The folder's data files in natural order, and a note of any others."""
    files = [p for p in folder.iterdir() if p.is_file() and not p.name.startswith((".", "~$"))]
    endings = collections.Counter(
        kinds.suffix_of(path)
        for path in sorted(files)
        if kinds.suffix_of(path) in kinds.BY_SUFFIX and not _describes_others(path)
    )
    if not endings:
        raise ValueError("it is a folder with no data file in it: name the one that has them")
    ending = endings.most_common(1)[0][0]
    chosen = [p for p in files if kinds.suffix_of(p) == ending and not _describes_others(p)]
    others = sorted(path.name for path in files if path not in chosen)
    note = f"passed over {', '.join(others[:5])}" + ", ..." * (len(others) > 5)
    return sorted(chosen, key=lambda path: _natural(path.name)), [note] * bool(others)


def stacked(parts: Sequence[tuple[Path, Document]]) -> Document:
    """The files' tensors, matched by their labels. Its copy is a folder of the same names."""
    sources, names = [source for _, source in parts], file_labels(parts)
    for path, source in parts:
        if len(source.axes) != len(sources[0].axes):
            raise _unlike(parts[0], (path, source))
    axes, places = zip(*(joined(parts, mode) for mode in range(len(sources[0].axes))), strict=True)
    shape = [1 + max(int(index.max()) for index in indices) for indices in places]
    # Files that each hold their own stretch of time are one series, not several.
    in_turn = len(parts) > 1 and any(
        axis.positions is not None and length == sum(map(len, indices)) and _follow(indices)
        for axis, length, indices in zip(axes, shape, places, strict=True)
    )
    maps = [list(indices) for indices in zip(*places, strict=True)]
    if not in_turn:
        maps = [[np.array([number]), *indices] for number, indices in enumerate(maps)]
        axes, shape = (Axis("file", names), *axes), [len(parts), *shape]

    def part_of(array: Any, number: int) -> Any:
        return array[np.ix_(*maps[number])].reshape(sources[number].data.shape)

    def write_back(folder: Path, filled: Filled) -> list[Pair]:
        # Each file is checked at once, so that only one is held in memory twice.
        for number, (path, source) in enumerate(parts):
            errors = [e[index] for e, index in zip(filled.errors, maps[number], strict=False)]
            hidden = None if filled.hidden is None else part_of(filled.hidden, number)
            categories = {
                title: filled.categories[title][np.ix_(*maps[number][:-1])].reshape(cells.shape)
                for title, cells in source.categories.items()
                if title in filled.categories
            }
            values = part_of(filled.values, number)
            own = Filled(values, errors[int(not in_turn) :], hidden, categories)
            verify(source.write_back(folder / path.name, own))
        return []

    data = _merged([source.data for source in sources], maps, shape)
    how = "one series in time" if in_turn else "the mode 'file'"
    notes = [f"read {len(parts)} files as {how}", *common_notes(parts)]
    whole = Document(data, write_back, axes, sources[0].index_base, notes, sources[0].kind)
    whole.parts, whole.is_table = parts, sources[0].is_table
    whole.layout = sources[0].layout
    whole.added_rows = sum(source.added_rows for source in sources)
    whole.lacks_rows = any(source.lacks_rows for source in sources)
    whole.infinite = next((f"{p.name}, {s.infinite}" for p, s in parts if s.infinite), "")
    whole.rounded = any(source.rounded for source in sources)
    whole.losses = lambda folder: list(
        dict.fromkeys(loss for path, source in parts for loss in source.losses(folder / path.name))
    )
    whole.time_modes = _time_modes(sources[0], in_turn)
    for source, own in zip(sources, maps, strict=True):
        for title, cells in source.categories.items():
            merged = whole.categories.setdefault(title, np.full(shape[:-1], None))
            merged[np.ix_(*own[:-1])] = cells
    if isinstance(data, np.ndarray):
        whole.unwritten = _marks([source.unwritten for source in sources], maps, shape)
    return whole


def _time_modes(first: Document, in_turn: bool) -> tuple[int, ...] | None:
    """A place is observed again in each further file, as it is at each time."""
    if in_turn or first.time_modes is None:
        return first.time_modes
    return (0, *(mode + 1 for mode in first.time_modes))


def _describes_others(path: Path) -> bool:
    return path.stem.lower().startswith(("readme", "licen", "changelog", "metadata"))


def _natural(name: str) -> list[Any]:
    runs = ["".join(run) for _, run in itertools.groupby("x" + name.lower(), str.isdecimal)]
    return [int(run) if run.isdecimal() else run for run in runs]


def file_labels(parts: Sequence[tuple[Path, Document]]) -> list[str]:
    """A distinct name for each file."""
    paths = [path for path, _ in parts]
    if len({path.name for path in paths}) < len(paths):
        raise ValueError("two of the files have the same name: rename one")
    stems = [path.stem for path in paths]
    return stems if len({*stems}) == len(stems) else [path.name for path in paths]


def _follow(indices: Sequence[np.ndarray]) -> bool:
    spans = sorted((index.min(), index.max()) for index in indices)
    return all(before[1] < after[0] for before, after in itertools.pairwise(spans))


def joined(parts: Sequence[tuple[Path, Document]], mode: int) -> tuple[Axis, list[np.ndarray]]:
    """One mode of every file as one axis, and where each file's slices lie on it."""
    axes = [source.axes[mode] for _, source in parts]
    lengths = [source.data.shape[mode] for _, source in parts]
    first = axes[0]
    labels = [list(axis.labels or ()) for axis in axes]
    if all(own == labels[0] for own in labels) and len({*lengths}) == 1:
        return first, [np.arange(length) for length in lengths]
    for part, own, length in zip(parts, labels, lengths, strict=True):
        if len({*own}) < length and (length != lengths[0] or own != labels[0] or own):
            raise _unlike(parts[0], part)
    if not all(labels):
        raise _unlike(parts[0], next(p for p, own in zip(parts, labels, strict=True) if own))
    every = np.array([label for own in labels for label in own], object)
    positions = [axis.positions for axis in axes if axis.positions is not None]
    placed = len(positions) == len(axes) and len({p.dtype.kind for p in positions}) == 1
    meanings = np.concatenate(positions) if placed else _meanings(every)
    distinct, firsts, index = np.unique(meanings, return_index=True, return_inverse=True)
    indices = np.split(index, np.cumsum(lengths)[:-1])
    if not placed and len(distinct) == len(every):
        warn(
            ReadingWarning(
                f"the files share no label of {first.name!r}, so they say little about each "
                "other: spell the labels alike, or complete each file by itself"
            )
        )
    return first.at(distinct if placed else None, every[firsts].tolist()), indices


def _meanings(labels: np.ndarray) -> np.ndarray:
    """Numbers go by size, and other labels by their first appearance."""
    try:
        return np.array([float(label.replace(",", ".")) for label in labels])
    except ValueError:
        order = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        return np.array([order[label] for label in labels])


def _unlike(one: tuple[Path, Document], other: tuple[Path, Document]) -> ValueError:
    first, second = (
        f"{path.name} is {shape_text(source.data.shape)} "
        f"({', '.join(axis.name for axis in source.axes)})"
        for path, source in (one, other)
    )
    return ValueError(
        f"{first}, but {second}, and no labels match them: name only files that are alike"
    )


def _merged(tensors: list[Any], maps: list[list[np.ndarray]], shape: list[int]) -> Any:
    if all(isinstance(tensor, Entries) for tensor in tensors):
        indices = []
        for tensor, places in zip(tensors, maps, strict=True):
            own = np.pad(tensor.indices, ((0, 0), (len(places) - len(tensor.shape), 0)))
            indices.append(np.column_stack([p[i] for p, i in zip(places, own.T, strict=True)]))
        return Entries(np.concatenate(indices), np.concatenate([t.values for t in tensors]), shape)
    if any(isinstance(tensor, Entries) for tensor in tensors):
        raise ValueError(
            "some files list entries and some do not: give --layout, or leave some out"
        )
    require_room(shape)
    data = np.full(shape, np.nan, np.result_type(*{tensor.dtype for tensor in tensors}))
    for tensor, places in zip(tensors, maps, strict=True):
        data[np.ix_(*places)] = tensor
    return data


def _marks(
    parts: list[np.ndarray | None], maps: list[list[np.ndarray]], shape: list[int]
) -> np.ndarray:
    """The files' own marks in place, and True wherever no file lies."""
    marks = np.ones(shape, bool)
    for part, places in zip(parts, maps, strict=True):
        marks[np.ix_(*places)] = False if part is None else part
    return marks


def common_notes(parts: Sequence[tuple[Path, Document]]) -> list[str]:
    """Each note once, with the files that it is about unless it is about all."""
    files: dict[str, list[str]] = {}
    for path, source in parts:
        for note in source.notes:
            files.setdefault(note, []).append(path.name)
    return [
        note
        if len(names) == len(parts)
        else f"{names[0]}{' and others' * (len(names) > 1)}: {note}"
        for note, names in list(files.items())[:12]
    ]
