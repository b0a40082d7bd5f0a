"""Runs that share their columns and differ in length: from a folder, a table or a padded array."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from irtd_jax.entries import Entries
from irtd_jax.files import folders
from irtd_jax.files.reading import naming, open_alike, open_source
from irtd_jax.files.source import Axis, Document, Options, as_dense, require_room, shape_text
from irtd_jax.inputs.ragged import Ragged, checked_ragged


@dataclasses.dataclass
class Runs:
    """Matrices by name, and where they came from."""

    name: str  # of their mode
    frames: dict[Any, pd.DataFrame]
    notes: list[str]
    files: list[Path]

    def checked(self) -> Ragged:
        """As `decompose_parafac2` takes them."""
        given = checked_ragged(self.frames)
        dims = self.name, *given.labels.dims[1:]
        return given._replace(labels=dataclasses.replace(given.labels, dims=dims))


def open_runs(
    paths: Sequence[Path], options: Options, samples: str | None, lone: Any = None
) -> Runs:
    """The runs in some files, one for each; or those in one file, along the mode or the column
    that ``samples`` names. Where a ``lone`` run is allowed, it is the width that shows one."""
    path, notes = paths[0], list[str]()
    if len(paths) == 1 and path.is_dir() and not folders.parts_in(path):
        with naming(path):
            paths, notes = folders.files_in(path)
    elif len(paths) == 1 or folders.are_parts(paths):
        source = open_source(paths if paths[1:] else path, options)
        files = [file for file, _ in source.parts] or [path]
        if not samples and _is_one_run(source, lone):
            return Runs("file", _by_file([(path, source)]), source.notes, files)
        with naming(path):
            return Runs(*_within(source, samples), files)
    if samples not in (None, "0", "file"):
        raise ValueError("each file is one run, so --samples has nothing to name: leave it out")
    parts = open_alike(paths, options)
    notes = [f"read {len(parts)} files, each as one run", *folders.common_notes(parts), *notes]
    return Runs("file", _by_file(parts), notes, list(paths))


def _is_one_run(source: Document, width: int | None) -> bool:
    """Whether it is a matrix of this ``width``, and no table of several runs of that width."""
    if len(source.axes) != 2 or source.data.shape[1] != width:
        return False
    with contextlib.suppress(ValueError):
        return next(iter(_within(source, None)[1].values())).shape[1] != width
    return True


def _by_file(parts: Sequence[tuple[Path, Document]]) -> dict[Any, pd.DataFrame]:
    frames = {}
    for name, (path, source) in zip(folders.file_labels(parts), parts, strict=True):
        if len(source.axes) != 2:
            raise ValueError(
                f"{path} is {shape_text(source.data.shape)}, and a run is a matrix: give its "
                "--keys and --value, or name only files that hold one run each"
            )
        frames[name] = _frame(_dense(source), *source.axes)
    if all(isinstance(source.data, Entries) for _, source in parts):  # each lists what it has
        axis, places = folders.joined(parts, 1)
        columns = pd.Index(axis.labels or range(len(places[0])), name=axis.name)
        for (name, frame), own in zip(frames.items(), places, strict=True):
            frames[name] = frame.set_axis(columns[own], axis=1).reindex(columns=columns)
    return frames


def _within(source: Document, samples: str | None) -> tuple[str, dict[Any, pd.DataFrame], list]:
    """The runs of one file: their mode's name, themselves, and the notes on reading them."""
    if source.runs:
        name, frames, note = source.runs(samples)
        return name, frames, [note]
    names = [axis.name for axis in source.axes]
    if len(names) != 3:
        raise ValueError(
            f"it is {shape_text(source.data.shape)}, and runs have three modes, their own, their "
            "rows and their columns: give such an array, a long table, or a folder of runs"
        )
    known = {name: n for n, name in enumerate(names)} | {str(n): n for n in range(3)}
    if (mode := known.get(samples or "0")) is None:
        raise ValueError(f"--samples names no mode {samples!r}: give one of {', '.join(known)}")
    own, (rows, columns) = source.axes[mode], (a for n, a in enumerate(source.axes) if n != mode)
    labels = own.labels or range(source.index_base, source.index_base + source.data.shape[mode])
    frames = {}
    for label, values in zip(labels, np.moveaxis(_dense(source), mode, 0), strict=True):
        held = ~np.isnan(values).all(axis=1)
        # A list has only the rows that it names. An array's run ends with its last value.
        kept = held if isinstance(source.data, Entries) else np.cumsum(held[::-1])[::-1] > 0
        frames[label] = _frame(values, rows, columns)[kept]
    note = f"a run for each {own.name!r} (--samples), with a row for each {rows.name!r}"
    return own.name, frames, [*source.notes, note]


def _dense(source: Document) -> np.ndarray:
    require_room(source.data.shape)
    return as_dense(source.data)


def _frame(values: np.ndarray, rows: Axis, columns: Axis) -> pd.DataFrame:
    frame = pd.DataFrame(values, rows.labels, columns.labels)
    return frame.rename_axis(index=rows.name, columns=columns.name)
