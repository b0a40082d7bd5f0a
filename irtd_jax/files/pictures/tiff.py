"""TIFF pictures, stacks and bands, with their masks, no-data values and overviews."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import tifffile
from PIL import Image
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, TiffFile, TiffPage

from irtd_jax.files.pictures import pillow, tiff_patching
from irtd_jax.files.pictures.picture import Picture, as_stored, upright
from irtd_jax.files.read_back import Pair
from irtd_jax.files.source import reported_as_damage, require_room, shape_text

_ORIENTATION, _PROFILE, _NO_DATA = 274, 34675, 42113
_GEOREFERENCE = {33550, 33922, 34264, 34735, 50844}
_DESCRIPTIVE = {269, 271, 272, 306, 315, 700, 33432, 33723, 34665, 34853, 42112, 50838}
_PILLOW_MODES: dict[int, str] = {PHOTOMETRIC.SEPARATED: "CMYK", PHOTOMETRIC.CIELAB: "LAB"}
_KIND = "a TIFF picture"


@dataclasses.dataclass
class Tiff:
    """A TIFF's samples as they are stored, and the picture that they make."""

    path: Path
    samples: np.ndarray  # upright, as (..., height, width, samples)
    picture: Picture
    valid: np.ndarray | None  # the mask band, as (..., height, width)
    page: TiffPage  # the first, which describes them all
    translated: bool  # the picture has RGB or grey in place of the file's own colour model

    def write_copy(self, target: Path, levels: np.ndarray, holes: np.ndarray) -> list[Pair]:
        """Patch the file with ``levels`` at the ``holes``, which become opaque and valid."""
        if self.translated:
            levels = _in_colour_model(levels, self.page)
            holes = np.broadcast_to(holes.all(axis=-1, keepdims=True), levels.shape)
        samples, written = self.samples.copy(), np.zeros(self.samples.shape, bool)
        filled, colours = np.asarray(holes.any(axis=-1)), levels.shape[-1]
        if self.picture.alpha is not None:
            written[..., -1] = filled
            samples[filled, -1] = self.picture.opaque
        written[..., :colours] = holes
        samples[..., :colours][holes] = levels[holes]
        with self.path.open("rb") as stream, _quietly():
            changes = [*self._changes(_opened(stream), samples, filled)]
            tiff_patching.patch(self.path, target, changes)
        copy = decode(target)
        assert copy is not None
        return [Pair("the picture", self.samples, copy.samples, ~written)]

    def _changes(
        self, file: TiffFile, samples: np.ndarray, filled: np.ndarray
    ) -> Iterator[tiff_patching.Change]:
        orientation = int(self.page.tags.valueof(_ORIENTATION, 1))
        samples, filled = (as_stored(a, orientation) for a in (samples, filled[..., None]))
        frames, filled = (a.reshape(-1, *a.shape[-3:]) for a in (samples, filled))
        # A volume, or a very long stack from ImageJ, has many frames under one directory.
        pages = [page.aspage() for series in _frames(file) for page in series.pages if page]
        shares = (np.split(a, len(pages)) for a in (frames, filled))
        for page, own, own_filled in zip(pages, *shares, strict=True):
            if own_filled.any():
                yield page, _as_planes(own, page)
        for kind in (FILETYPE.MASK, FILETYPE.REDUCEDIMAGE, FILETYPE.MASK | FILETYPE.REDUCEDIMAGE):
            for page, number in _companions(file, kind, len(frames)):
                if filled[number].any():
                    yield from _refreshed(page, frames[number], filled[number])

    def losses_as_copy(self) -> list[str]:
        """What the patched file cannot keep."""
        sidecars = [self.path.with_name(self.path.name + ending) for ending in (".msk", ".ovr")]
        return [f"{path.name} up to date" for path in sidecars if path.exists()]


def decode(path: Path) -> Tiff | None:
    """The file's picture, or None if it is no TIFF."""
    with path.open("rb") as stream:
        if stream.read(2) not in (b"II", b"MM"):
            return None
        stream.seek(0)
        with reported_as_damage(_KIND), _strictly():
            file = _opened(stream)
            series = _frames(file)
            page, count = series[0].keyframe, len(series)
        if len({(s.shape, s.dtype) for s in series}) > 1:
            sizes = " and ".join(dict.fromkeys(shape_text(s.shape) for s in series[:20]))
            raise ValueError(f"it holds pictures of {sizes}: save those of one size by themselves")
        require_room((count, *series[0].shape))
        translated = count * series[0].size == page.size and _is_translated(page)
        picture = pillow.decode(path) if translated else None
        with reported_as_damage(_KIND), _strictly():
            if picture and page.photometric not in _PILLOW_MODES:
                samples = _in_colour_model(picture.with_alpha(), page)
            else:
                stored = np.stack([part.asarray() for part in series])
                samples = _by_pixel(stored, "Q" + series[0].axes, page)
            picture = picture or _picture(samples, page)
            valid = _valid(path, file, samples.shape[:-1], page)
            if _NO_DATA in page.tags:
                picture.no_data = _no_data(page.tags.valueof(_NO_DATA), picture.pixels.dtype)
                if translated and page.samplesperpixel == 1:  # as the grey that it shows
                    grey = picture.no_data * 255 / (2**page.bitspersample - 1)
                    inverted = page.photometric == PHOTOMETRIC.MINISWHITE
                    picture.no_data = 255 - grey if inverted else grey
    codes = {tag.code for tag in page.tags}
    picture.extras = ["the georeferencing"] * bool(codes & _GEOREFERENCE)
    picture.extras += ["the descriptive tags"] * bool(codes & _DESCRIPTIVE)
    return Tiff(path, samples, picture, valid, page, translated)


def encode(path: Path, picture: Picture) -> None:
    """Write a picture that came in another format as a new TIFF."""
    pixels, rgb = picture.with_alpha(), picture.pixels.shape[-1] == 3
    tifffile.imwrite(
        path,
        pixels[..., 0] if pixels.shape[-1] == 1 else pixels,
        photometric="rgb" if rgb else "minisblack",
        planarconfig="contig" if pixels.shape[-1] > 1 else None,
        extrasamples=None if picture.alpha is None else ["unassalpha"],
        iccprofile=picture.profile,
        resolution=picture.details.get("dpi"),
    )


@contextlib.contextmanager
def _quietly() -> Iterator[list[str]]:
    """Keep tifffile's log to ourselves, and gather the faults in it."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "missing" in record.getMessage():
            faults.append(record.getMessage())
        return False

    tifffile.logger().filters.insert(0, note)  # before that of an outer block
    try:
        yield faults
    finally:
        tifffile.logger().removeFilter(note)


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs a broken chain of frames, and goes on with those that it has."""
    with _quietly() as faults:
        yield
    if faults:
        raise ValueError(faults[0].rpartition("> ")[2])


def _opened(stream: IO[bytes]) -> TiffFile:
    """The file, without tifffile's note of its shape if another program has made that untrue."""
    file = TiffFile(stream)
    with _quietly() as faults:
        stale = file.is_shaped and file.series and any("shaped series" in f for f in faults)
    stream.seek(0)
    return TiffFile(stream, is_shaped=False) if stale else TiffFile(stream)


def _frames(file: TiffFile) -> list[tifffile.TiffPageSeries]:
    """The series of frames. Masks, previews and a pyramid's smaller levels are none."""
    other = FILETYPE.MASK | FILETYPE.REDUCEDIMAGE
    return [
        series for series in file.series if not series.keyframe.subfiletype & other
    ] or file.series


def _companions(file: TiffFile, kind: int, frames: int) -> Iterator[tuple[TiffPage, int]]:
    """The masks or the overviews, each with the frame that it follows or hangs from."""
    number = -1
    for page in (page.aspage() for page in file.pages):
        number += not page.subfiletype & (FILETYPE.MASK | FILETYPE.REDUCEDIMAGE)
        for each in (page, *(inner.aspage() for inner in page.pages or ())):
            if each.subfiletype & ~FILETYPE.PAGE == kind:
                yield each, min(max(number, 0), frames - 1)


def _valid(
    path: Path, file: TiffFile, shape: tuple[int, ...], first: TiffPage
) -> np.ndarray | None:
    """Which pixels a mask band, in the file or in GDAL's .msk beside it, says have a value."""
    frames = int(np.prod(shape[:-2]))
    masks = [(page.asarray(), n) for page, n in _companions(file, FILETYPE.MASK, frames)]
    if not masks and (beside := path.with_name(f"{path.name}.msk")).exists():
        masks = [(tifffile.imread(beside, key=0), 0)]
    valid = np.ones((frames, first.imagelength, first.imagewidth, 1), bool)
    for mask, number in masks:
        if mask.shape == valid.shape[1:3]:
            valid[number, ..., 0] &= mask != 0
    orientation = int(first.tags.valueof(_ORIENTATION, 1))
    return upright(valid, orientation).reshape(shape) if masks else None


def _refreshed(
    page: TiffPage, frame: np.ndarray, filled: np.ndarray
) -> Iterator[tiff_patching.Change]:
    """A mask or an overview, valid or resampled wherever it covers a filled pixel."""
    is_mask = page.subfiletype & FILETYPE.MASK
    if not is_mask and (page.samplesperpixel, page.dtype) != (frame.shape[-1], frame.dtype):
        return  # a preview in other colours
    sizes = zip((page.imagelength, page.imagewidth), frame.shape, strict=False)
    rows, columns = (np.arange(own) * full // own for own, full in sizes)
    covers = np.logical_or.reduceat(np.logical_or.reduceat(filled[..., 0], rows), columns, axis=1)
    old = np.moveaxis(page.asarray().reshape(page.shaped)[:, 0], 0, -1)
    pixels = old.reshape(*covers.shape, -1).copy()
    pixels[covers] = 2**page.bitspersample - 1 if is_mask else frame[np.ix_(rows, columns)][covers]
    yield page, _as_planes(pixels, page)


def _as_planes(pixels: np.ndarray, page: TiffPage) -> np.ndarray:
    """(height, width, samples) in the order and the type in which a page stores them."""
    return (np.moveaxis(pixels, -1, 0) if page.planarconfig == 2 else pixels).astype(page.dtype)


def _is_translated(page: TiffPage) -> bool:
    """Whether a single frame is read as the colours that it shows, and not as its samples."""
    plain = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
    named = page.bitspersample <= 8 and (not plain or page.bitspersample < 8)
    return named and page.photometric != PHOTOMETRIC.PALETTE


def _in_colour_model(levels: np.ndarray, page: TiffPage) -> np.ndarray:
    """Levels of RGB or grey from 0 to 255, as a translated page's samples."""
    if mode := _PILLOW_MODES.get(page.photometric):
        image = Image.fromarray(np.ascontiguousarray(levels)).convert(mode)
        return np.frombuffer(image.tobytes(), np.uint8).reshape(*levels.shape[:2], -1)
    top = 2**page.bitspersample - 1
    samples = np.rint(levels * (top / 255)).astype(np.uint8)
    return top - samples if page.photometric == PHOTOMETRIC.MINISWHITE else samples


def _by_pixel(stored: np.ndarray, axes: str, page: TiffPage) -> np.ndarray:
    """The samples upright, as (..., height, width, samples)."""
    if stored.dtype.kind == "b":
        stored = stored.astype(np.uint8)
    samples = np.moveaxis(stored, axes.index("S"), -1) if "S" in axes else stored[..., None]
    plane = (page.imagelength, page.imagewidth, page.samplesperpixel)
    frames = [length for length in samples.shape[:-3] if length > 1]
    if samples.shape[-3:] != plane:
        frames = [-1] * bool(samples.size > np.prod(plane))
    return upright(samples.reshape(*frames, *plane), int(page.tags.valueof(_ORIENTATION, 1)))


def _picture(samples: np.ndarray, page: TiffPage) -> Picture:
    picture = Picture(samples, profile=page.tags.valueof(_PROFILE))
    if page.bitspersample < 8 * samples.itemsize and samples.dtype.kind == "u":
        picture.top = 2**page.bitspersample - 1
    if page.photometric == PHOTOMETRIC.PALETTE:
        picture.palette = page.colormap
    if page.extrasamples[-1:] in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,)):
        pixels, alpha = samples[..., :-1], samples[..., -1]
        if page.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:  # colours times alpha
            share = np.where(alpha > 0, alpha / picture.opaque, 1)[..., None]
            rounded = pixels / share + 0.5 * (pixels.dtype.kind != "f")
            pixels = np.minimum(rounded, np.maximum(pixels, picture.opaque)).astype(pixels.dtype)
        picture.pixels, picture.alpha = pixels, alpha
    rgb = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    picture.colours = rgb or picture.pixels.shape[-1] == 1
    return picture


def _no_data(text: str, dtype: np.dtype) -> float:
    """GDAL's no-data value. Many programs write the largest float with too few digits."""
    number = float(text.replace(",", "."))
    largest = float(np.finfo(dtype).max) if dtype.kind == "f" else np.inf
    return np.sign(number) * largest if abs(abs(number) / largest - 1) < 1e-5 else number
