"""A picture as data: its holes, and its completed copy."""

import dataclasses
from pathlib import Path

import numpy as np

from irtd_jax.files import kinds
from irtd_jax.files.casting import cast
from irtd_jax.files.pictures import pillow, tiff
from irtd_jax.files.pictures.picture import Picture
from irtd_jax.files.read_back import Pair
from irtd_jax.files.source import Axis, Document, Filled, Options, exceeds_doubles, with_holes

_TIFF_SUFFIXES = (".tif", ".tiff")


def read_picture(path: Path, options: Options) -> Document:
    """The levels, as (frames, height, width, channels) without the modes of length one.

    A pixel is missing if it is transparent or masked, or if a sentinel is in all of its colours.
    """
    options.allow_only(kinds.PICTURE)
    stored = tiff.decode(path)
    picture = stored.picture if stored else pillow.decode(path)
    pixels = picture.pixels
    gaps = options.is_sentinel(pixels) | (pixels == picture.no_data)
    if picture.colours:
        gaps &= gaps.all(axis=-1, keepdims=True)
    if picture.alpha is not None:
        gaps |= picture.alpha[..., None] == 0
    if stored and stored.valid is not None:
        gaps |= ~stored.valid[..., None]
    shape = pixels.shape[: -1 if pixels.shape[-1] == 1 else None]

    def write_back(target: Path, filled: Filled) -> list[Pair]:
        holes, levels = filled.replaces(data).reshape(pixels.shape), pixels.copy()
        values = filled.values.reshape(pixels.shape)[holes]
        levels[holes] = _as_levels(values, picture, ~(gaps | holes))
        if stored and kinds.suffix_of(target) in _TIFF_SUFFIXES:
            return stored.write_copy(target, levels, holes)
        return _write_anew(target, picture, levels, holes)

    def losses(target: Path) -> list[str]:
        if kinds.suffix_of(target) not in _TIFF_SUFFIXES:
            return pillow.losses(target, picture.in_colours())
        if stored:
            return stored.losses_as_copy()
        return picture.extras + ["the metadata"] * bool({*picture.details} - {"dpi"})

    data = with_holes(pixels, gaps).reshape(shape)
    source = Document(data, write_back, losses=losses, rounded=exceeds_doubles(pixels))
    if pixels.ndim > 3 or not picture.colours:
        frames = [f"frame_{n}" for n in range(pixels.ndim - 3)] if pixels.ndim != 4 else ["frame"]
        names = [*frames, "row", "column", "colour" if picture.colours else "band"]
        source.axes = [Axis(name) for name in names[: len(shape)]]
    return source


def _as_levels(values: np.ndarray, picture: Picture, known: np.ndarray) -> np.ndarray:
    if picture.has_colour_table and known.any():  # an index that no pixel has may name no colour
        used = np.unique(picture.pixels[known])
        return used[np.searchsorted(used[:-1] / 2 + used[1:] / 2, values)]
    reserved = [] if picture.no_data is None else [picture.no_data]
    return cast(values, picture.pixels.dtype, high=picture.top or np.inf, reserved=reserved)


def _write_anew(path: Path, picture: Picture, levels: np.ndarray, holes: np.ndarray) -> list[Pair]:
    alpha = picture.alpha
    if alpha is not None:
        alpha = np.where((alpha == 0) & holes.any(axis=-1), picture.opaque, alpha).astype(
            alpha.dtype
        )
        alpha = alpha if (alpha < picture.opaque).any() else None
    copy = dataclasses.replace(picture, pixels=levels, alpha=alpha).in_colours()
    (tiff if kinds.suffix_of(path) in _TIFF_SUFFIXES else pillow).encode(path, copy)
    if kinds.suffix_of(path) in pillow.LOSSY_SUFFIXES:  # of which the user has been warned
        return []
    written = stored.picture if (stored := tiff.decode(path)) else pillow.decode(path)
    # WebP has no grey, and stores it in each of its colours.
    before = np.broadcast_to(picture.in_colours().pixels, written.pixels.shape)
    return [Pair("the picture", before, written.pixels, ~holes)]
