"""TIFF pictures, stacks and bands. A copy keeps their layout, calibration and georeferencing."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from irtd_jax.files.pictures.picture import Picture, as_stored, upright
from irtd_jax.files.source import reported_as_damage, require_room, shape_text

_ORIENTATION, _PROFILE, _NO_DATA = 274, 34675, 42113
# Maker, model, artist, copyright, GeoTIFF's and GDAL's tags, and ImageJ's.
_KEPT_TAGS = {271, 272, 315, 33432, 33550, 33922, 34264, 34735, 34736, 34737, 42112, _NO_DATA}
_KEPT_TAGS |= {_ORIENTATION, 50838, 50839}
_LOSSLESS = {COMPRESSION[name] for name in ("NONE", "LZW", "PACKBITS", "ADOBE_DEFLATE", "ZSTD")}
_KIND = "a TIFF picture"


def decode(path: Path) -> Picture | None:
    """The picture, or None if it is no TIFF, or one frame whose levels only name its colours."""
    with path.open("rb") as stream:
        if stream.read(2) not in (b"II", b"MM"):
            return None
        stream.seek(0)
        with reported_as_damage(_KIND), _strictly():
            file = tifffile.TiffFile(stream)
            # Previews and a pyramid's smaller levels are not frames.
            series = [s for s in file.series if not s.keyframe.subfiletype & 0b101] or file.series
            page, count = series[0].keyframe, len(series)
        if len({(s.shape, s.dtype) for s in series}) > 1:
            sizes = " and ".join(dict.fromkeys(shape_text(s.shape) for s in series[:20]))
            raise ValueError(f"it holds pictures of {sizes}: save those of one size by themselves")
        require_room((count, *series[0].shape))
        stack = count * series[0].size > page.size
        if not stack and _names_colours(page):
            return None
        with reported_as_damage(_KIND), _strictly():
            stored = np.stack([part.asarray() for part in series])
            return _picture(file, stored, "Q" + series[0].axes)


def encode(path: Path, picture: Picture) -> None:
    """Write a TIFF, stored as the picture's own was if it came from one."""
    settings = dict(picture.tiff)
    pixels = as_stored(picture.with_alpha(), settings.pop("orientation", 1))
    colours = 3 if picture.colours and picture.pixels.shape[-1] > 2 else 1
    settings.setdefault("photometric", "rgb" if colours == 3 else "minisblack")
    extra = ["unspecified"] * (picture.pixels.shape[-1] - colours)
    extra += ["unassalpha"] * (picture.alpha is not None)
    if pixels.shape[-1] == 1:
        pixels, settings["planarconfig"] = pixels[..., 0], None
    elif settings.setdefault("planarconfig", "contig") == "separate":
        pixels = np.moveaxis(pixels, -1, -3)
    tifffile.imwrite(
        path, pixels, extrasamples=extra or None, iccprofile=picture.profile, **settings
    )


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs a broken chain of frames, and goes on with those that it has."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "missing" in record.getMessage():
            faults.append(record.getMessage())
        return False

    tifffile.logger().addFilter(note)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(note)
    if faults:
        raise ValueError(faults[0].rpartition("> ")[2])


def _names_colours(page: Any) -> bool:
    plain = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
    return page.bitspersample <= 8 and (not plain or page.bitspersample < 8)


def _picture(file: Any, stored: np.ndarray, axes: str) -> Picture:
    page = file.series[0].keyframe
    if stored.dtype.kind == "b":
        stored = stored.astype(np.uint8)
    channels = axes.index("S") if "S" in axes else None
    pixels = stored[..., None] if channels is None else np.moveaxis(stored, channels, -1)
    plane = (page.imagelength, page.imagewidth, page.samplesperpixel)
    frames = [length for length in pixels.shape[:-3] if length > 1]
    if pixels.shape[-3:] != plane:
        frames = [-1] * (pixels.size > np.prod(plane))
    orientation = int(page.tags.valueof(_ORIENTATION, 1))
    pixels = upright(pixels.reshape(*frames, *plane), orientation)

    photometric = PHOTOMETRIC.RGB if page.photometric == PHOTOMETRIC.YCBCR else page.photometric
    settings: dict[str, Any] = {
        "orientation": orientation,
        "photometric": photometric,
        "planarconfig": "separate" if page.planarconfig == 2 else "contig",
        "compression": page.compression if page.compression in _LOSSLESS else "zlib",
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "extratags": [tag.astuple() for tag in page.tags if tag.code in _KEPT_TAGS],
        "byteorder": file.byteorder,
    }
    if file.is_imagej or file.is_ome or not file.is_shaped:
        settings |= {"description": page.description.encode() or None, "metadata": None}
    alpha, picture = None, Picture(pixels)
    if photometric == PHOTOMETRIC.PALETTE:
        if np.ptp(page.colormap[:, : pixels.max() + 1], axis=0).any() and not file.is_imagej:
            pixels = (np.moveaxis(page.colormap[:, pixels[..., 0]], 0, -1) >> 8).astype(np.uint8)
            settings["photometric"] = PHOTOMETRIC.RGB
        else:  # a scale of greys, or ImageJ's false colours: the indices are the levels
            settings["colormap"] = page.colormap
            picture.top = int(np.flatnonzero(page.colormap.any(axis=0)).max(initial=pixels.max()))
    if page.extrasamples[-1:] in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,)):
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if page.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:  # colours times alpha
            share = np.where(alpha > 0, alpha / picture.opaque, 1)[..., None]
            rounded = pixels / share + 0.5 * (pixels.dtype.kind != "f")
            pixels = np.minimum(rounded, np.maximum(pixels, picture.opaque)).astype(pixels.dtype)
    rgb = settings["photometric"] == PHOTOMETRIC.RGB
    picture.pixels, picture.alpha, picture.tiff = pixels, alpha, settings
    picture.colours = rgb or pixels.shape[-1] == 1
    picture.profile = page.tags.valueof(_PROFILE)
    if _NO_DATA in page.tags:
        picture.no_data = float(page.tags.valueof(_NO_DATA).replace(",", "."))
    return picture
