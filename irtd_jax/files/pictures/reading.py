"""A picture as data: its holes, and its completed copy."""

import dataclasses
from pathlib import Path

import numpy as np

from irtd_jax.files import kinds
from irtd_jax.files.pictures import pillow, tiff
from irtd_jax.files.pictures.picture import Picture
from irtd_jax.files.source import Axis, Filled, Options, Source, with_holes


def read_picture(path: Path, options: Options) -> Source:
    """The levels, as (frames, height, width, channels) without the modes of length one.

    A pixel is missing if it is transparent, or if a sentinel is in all of its colours.
    """
    options.allow_only(kinds.PICTURE)
    picture = tiff.decode(path) or pillow.decode(path)
    pixels = picture.pixels
    holes = options.is_sentinel(pixels) | (pixels == picture.no_data)
    if picture.colours:
        holes &= holes.all(axis=-1, keepdims=True)
    if picture.alpha is not None:
        holes |= picture.alpha[..., None] == 0
    shape = pixels.shape[: -1 if pixels.shape[-1] == 1 else None]

    def write_back(target: Path, filled: Filled) -> None:
        levels = _as_levels(filled.values.reshape(pixels.shape), picture)
        alpha = picture.alpha
        if alpha is not None:
            alpha = np.where(alpha == 0, picture.opaque, alpha).astype(alpha.dtype)
            alpha = alpha if (alpha < picture.opaque).any() else None
        known = ~filled.replaces(data).reshape(pixels.shape)
        copy = dataclasses.replace(picture, pixels=np.where(known, pixels, levels), alpha=alpha)
        (tiff if kinds.suffix_of(target) in (".tif", ".tiff") else pillow).encode(target, copy)

    data = with_holes(pixels, holes).reshape(shape)
    if pixels.ndim == 3 and picture.colours:
        return Source(data, write_back)
    frames = [f"frame_{n}" for n in range(pixels.ndim - 3)] if pixels.ndim != 4 else ["frame"]
    names = [*frames, "row", "column", "colour" if picture.colours else "band"]
    return Source(data, write_back, [Axis(name) for name in names[: len(shape)]])


def _as_levels(values: np.ndarray, picture: Picture) -> np.ndarray:
    dtype = picture.pixels.dtype
    if dtype.kind == "f":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    levels = np.rint(values.astype(float)).clip(limits.min, picture.top or limits.max)
    if picture.no_data is not None:  # a filled level must not come out as the mark of a hole
        levels += (levels == picture.no_data) * (1 if picture.no_data < limits.max else -1)
    return levels.astype(dtype)
