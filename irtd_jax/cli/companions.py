"""The files that come with the data: its mask and its weights."""

import argparse
import contextlib
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import irtd_jax as irtd
from irtd_jax.files import kinds
from irtd_jax.files.reading import naming, open_source, read_vector
from irtd_jax.files.source import Document, Options, shape_text


def read_mask(arguments: argparse.Namespace, source: Document) -> np.ndarray | None:
    """The mask that the flags name, if any."""
    if arguments.mask is None and arguments.mask_variable is None:
        return None
    path = arguments.mask or arguments.input[0]
    # Zeros and ones in a table could pass for indices.
    table = source.is_table or kinds.suffix_of(path) in (".csv", ".tsv", ".xlsx", ".parquet")
    table = table and kinds.BY_SUFFIX.get(kinds.suffix_of(path)) in kinds.TABLES
    found = open_source(path, Options(arguments.mask_variable, layout="matrix" if table else None))
    mask = found.data
    if isinstance(mask, irtd.Entries) or isinstance(source.data, irtd.Entries):
        raise ValueError(
            "a mask and its data must both be arrays: in a list of entries, leave out those to hide"
        )
    if found.kind == kinds.PICTURE:
        colour = mask.ndim > 2 and found.axes[-1].name != "column"
        if not np.isin(mask, (0, mask.max())).all() or (colour and np.ptp(mask, axis=-1).any()):
            raise ValueError(
                f"{path}: a mask must be white where observed and black elsewhere, with no grey, "
                "colour or transparency: threshold it, and save it as PNG"
            )
        mask = (mask[..., 0] if colour else mask) > 0
    if kinds.PICTURE in (source.kind, found.kind) and mask.shape == source.data.shape[:-1]:
        return np.broadcast_to(mask[..., None], source.data.shape)
    if source.kind == kinds.PICTURE and mask.shape == source.data.shape[1:]:  # for every frame
        return np.broadcast_to(mask, source.data.shape)
    return mask


def holds_table(path: Path) -> bool:
    """Whether a name is that of a table, or of a folder."""
    return path.is_dir() or kinds.BY_SUFFIX.get(kinds.suffix_of(path)) in kinds.TABLES


def read_weights(path: Path, source: Document, options: Options) -> np.ndarray:
    """Weights for the source's values: an array that broadcasts, or one for each listed entry."""
    data = source.data
    found: Any = read_vector(path)
    if found is None:
        with warnings.catch_warnings(action="ignore"):  # weights repeat their extremes
            found = _like(path, source, options) or open_source(path, Options())
    with naming(path):
        if isinstance(found, Document):
            _require_same_labels(found, source)
        weights = found.data if isinstance(found, Document) else found
        if isinstance(weights, irtd.Entries):
            return _matched(weights, data)
        if isinstance(data, irtd.Entries) and weights.ndim == 1:
            if source.kept is not None and len(weights) == len(source.kept):
                return weights[source.kept]
            if len(weights) == len(data.values):
                return weights
        try:
            everywhere = np.broadcast_to(weights, data.shape)
        except ValueError:
            raise ValueError(
                f"its shape, {shape_text(weights.shape)}, does not extend to the data's, "
                f"{shape_text(data.shape)}: give the weights in the layout of the data"
            ) from None
        return everywhere[tuple(data.indices.T)] if isinstance(data, irtd.Entries) else weights


def _like(path: Path, source: Document, options: Options) -> Document | None:
    """The file read as the data was, since weights alone may not show their layout."""
    if source.is_table != holds_table(path) and not isinstance(source.data, irtd.Entries):
        return None
    alike = dataclasses.replace(options, variable=None, missing=None, sheet=None, **source.layout)
    with contextlib.suppress(ValueError):
        found = open_source(path, alike)
        return found if found.data.shape == source.data.shape else None
    return None


def _require_same_labels(found: Document, source: Document) -> None:
    # The names of files and of value columns may well differ, and keys may not.
    for ours, theirs in zip(source.axes[::-1], found.axes[::-1], strict=False):
        labels = [list(axis.labels or ()) for axis in (ours, theirs)]
        reordered = sorted(labels[0]) == sorted(labels[1])
        keyed = ours.name not in ("file", "variable", "column") and min(map(len, labels)) > 1
        if labels[0] != labels[1] and (keyed or reordered):
            raise ValueError(
                f"its labels of {ours.name!r} are not the data's, in the data's order: "
                "give the weights the same rows and columns"
            )


def _matched(weights: irtd.Entries, data: np.ndarray | irtd.Entries) -> np.ndarray:
    """Listed weights, for the data's entries."""
    if isinstance(data, irtd.Entries) and np.array_equal(weights.indices, data.indices):
        return weights.values
    wanted = data.indices if isinstance(data, irtd.Entries) else np.argwhere(~np.isnan(data))
    listed = len(weights.values)
    if weights.indices.shape[1] == wanted.shape[1]:
        both = np.concatenate([weights.indices, wanted])
        place = np.unique(both, axis=0, return_inverse=True)[1].ravel()
        by_place = np.full(len(both), np.nan)
        by_place[place[:listed]] = weights.values
        single = (by_place[place[:listed]] == weights.values).all()
        if single and not np.isnan(found := by_place[place[listed:]]).any():
            if isinstance(data, irtd.Entries):
                return found
            array = np.zeros(data.shape)
            array[tuple(wanted.T)] = found
            return array
    raise ValueError("it does not give each value one weight: list the same entries as the data")
