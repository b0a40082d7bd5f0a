"""The files of ``--features``, ``--graph`` and ``--kernel``, matched to a mode by its labels."""

import argparse
import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from irtd_jax.entries import Entries
from irtd_jax.execution.limits import require_memory
from irtd_jax.files import kinds
from irtd_jax.files.formats.numpy_files import load_npy
from irtd_jax.files.reading import naming
from irtd_jax.files.source import Axis, Document, Options
from irtd_jax.files.text import load_text
from irtd_jax.priors import Features, Graph, Kernel
from irtd_jax.priors.base import Prior

KINDS: dict[str, Any] = {"features": Features, "graph": Graph, "kernel": Kernel}


class SideFile(NamedTuple):
    """One flag's ``MODE=FILE``."""

    kind: str
    mode: str
    path: Path


def side_files(arguments: argparse.Namespace) -> list[SideFile]:
    """Those that the flags name."""
    return [SideFile(kind, *pair) for kind in KINDS for pair in vars(arguments)[kind] or ()]


def read_priors(
    files: dict[int, SideFile], symmetric: Sequence[int], source: Document, extend: bool
) -> dict[int, Prior]:
    """Each mode's prior. If ``source`` may be extended, its modes gain the labels that only a file,
    or another of the ``symmetric`` modes, has."""
    if extend and symmetric and all(source.axes[mode].labels for mode in symmetric):
        _relabel(source, symmetric, [x for mode in symmetric for x in _labels(source, mode)])
    priors = {}
    for mode, (kind, _, path) in files.items():
        with naming(path):
            if kinds.kind_of(path) == kinds.NPY:
                priors[mode] = KINDS[kind](load_npy(path))
                continue
            cells = _cells(path, set(_labels(source, mode)), ends=1 + (kind == "graph"))
            named = cells[1:, : 1 + (kind == "graph")].ravel().tolist()
            if extra := set(named) - set(_labels(source, mode)):
                added = extend and bool(source.axes[mode].labels)
                fate = "are added to it, with no value" if added else "are left out"
                name = source.axes[mode].name
                source.notes.append(f"{len(extra):,} labels of {path} that {name} lacks {fate}")
                if added:
                    modes = symmetric if mode in symmetric else [mode]
                    _relabel(source, modes, [*_labels(source, mode), *named])
            labels = _labels(source, mode)
            read = _edges if kind == "graph" else _kernel if kind == "kernel" else _features
            priors[mode] = KINDS[kind](read(cells, labels)).replace(labels=())
    return priors


def _labels(source: Document, mode: int) -> list[str]:
    """A mode's labels, or else its indices as the file counts them."""
    indices = range(source.index_base, source.index_base + source.data.shape[mode])
    return list(source.axes[mode].labels or map(str, indices))


def _cells(path: Path, labels: set[str], ends: int) -> np.ndarray:
    """A table's text, under a row of titles. Each row begins with one or two ``ends``' labels."""
    from irtd_jax.files.delimited.reading import split_grid

    if kinds.kind_of(path) != kinds.TEXT:
        raise ValueError("side information must be a table of text, such as .csv, or a .npy matrix")
    cells = split_grid(load_text(path, None), Options())[0].cells
    if cells.shape[1] < 2 or not labels & set(cells[:, :ends].ravel()):
        raise ValueError(
            f"each row must begin with {'two labels' if ends > 1 else 'a label'} of the mode, such "
            f"as {min(labels)!r}, and the rows of features or of a kernel go on with their values"
        )
    untitled = labels & set(cells[0, :ends])
    return np.vstack([np.full_like(cells[:1], ""), cells]) if untitled else cells


def _numbers(cells: np.ndarray) -> np.ndarray:
    """NaN for an empty cell, and ``ValueError`` for text."""
    texts = np.char.replace(cells.astype(str), ",", ".")
    return np.where(np.isin(texts, ("", "NA", "N/A")), "nan", texts).astype(float)


def _places(names: np.ndarray, labels: list[str]) -> np.ndarray:
    """Where each of the ``labels`` stands among ``names``."""
    import pandas as pd

    own = pd.Index(names)
    if own.has_duplicates:
        raise ValueError(f"the label {own[own.duplicated()][0]!r} has two rows: give it one")
    if (rows := own.get_indexer(labels)).min() < 0:
        raise ValueError(f"the label {labels[rows.argmin()]!r} of the data has no row: add one")
    return rows


def _kernel(cells: np.ndarray, labels: list[str]) -> np.ndarray:
    """Its columns go by their titles, or else in the order of its rows."""
    names, titles = cells[1:, 0], cells[0, 1:]
    if len(titles) != len(names):
        raise ValueError(f"a kernel needs a column for each of its {len(names)} rows")
    columns = _places(titles if set(titles) == set(names) else names, labels)
    return _numbers(cells[1:, 1:][np.ix_(_places(names, labels), columns)])


def _features(cells: np.ndarray, labels: list[str]) -> Any:
    import pandas as pd

    titles, body = cells[0, 1:], cells[1:, 1:][_places(cells[1:, 0], labels)]
    frame = pd.DataFrame(body).mask(body == "")
    for place in frame:
        with contextlib.suppress(ValueError):  # text stays, and becomes one-hot
            frame[place] = _numbers(body[:, place])
    return frame.set_axis([title or n + 2 for n, title in enumerate(titles)], axis=1)


def _edges(cells: np.ndarray, labels: list[str]) -> Any:
    """The adjacency matrix. An edge that is listed in both directions counts once."""
    import pandas as pd
    from scipy.sparse import coo_array

    if cells.shape[1] > 3:
        raise ValueError("a graph needs a row for each edge: two labels, and perhaps a weight")
    ends = pd.Index(labels).get_indexer(cells[1:, :2].ravel()).reshape(-1, 2)
    weights = _numbers(cells[1:, 2]) if cells.shape[1] == 3 else np.ones(len(ends))
    known = (ends >= 0).all(axis=1)
    edges = coo_array((weights[known], tuple(ends[known].T)), (len(labels),) * 2).tocsr()
    return edges + edges.T - edges.multiply(edges.T != 0) / 2 - edges.T.multiply(edges != 0) / 2


def _relabel(source: Document, modes: Sequence[int], labels: list[str]) -> None:
    """Give each of ``modes`` these ``labels``, once each. The slices of new ones are empty."""
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    for mode in modes:
        data, axis = source.data, source.axes[mode]
        moved = np.array([places[label] for label in _labels(source, mode)])
        if len(set(moved)) < len(moved):
            raise ValueError(f"a label of {axis.name} names two slices: rename one")
        shape = (*data.shape[:mode], len(places), *data.shape[mode + 1 :])
        if isinstance(data, Entries):
            indices = np.array(data.indices)
            indices[:, mode] = moved[indices[:, mode]]
            source.data = Entries(indices, data.values, shape)
        else:
            require_memory(8 * math.prod(shape), f"a tensor of shape {shape}", "list fewer labels")
            source.data = np.full(shape, np.nan, np.promote_types(data.dtype, np.float32))
            np.moveaxis(source.data, mode, 0)[moved] = np.moveaxis(data, mode, 0)
        source.axes = [*source.axes[:mode], Axis(axis.name, [*places]), *source.axes[mode + 1 :]]
