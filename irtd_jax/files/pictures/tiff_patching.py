"""A completed copy of a TIFF: the file itself, with new strips or tiles where the pixels changed.

Every tag, directory and page that is not about the encoding of those pixels stays as it is.
"""

import io
import shutil
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, TiffPage

_LOSSLESS = {
    COMPRESSION[name]
    for name in ("NONE", "LZW", "PACKBITS", "ADOBE_DEFLATE", "DEFLATE", "ZSTD", "LZMA")
}
_COMPRESSION, _PHOTOMETRIC, _FILL_ORDER, _PREDICTOR = 259, 262, 266, 317
_STRIP_TAGS, _TILE_TAGS = (273, 279), (324, 325)  # the offsets and the sizes
# The settings of the fax, JPEG and LERC encodings, and of YCbCr.
_OF_AN_ENCODING = {
    _FILL_ORDER,
    292,
    293,
    _PREDICTOR,
    347,
    *range(512, 522),
    *range(529, 533),
    50674,
}
# GDAL's note that a cloud-optimised file's layout has been edited.
_UNEDITED, _EDITED = b"KNOWN_INCOMPATIBLE_EDITION=NO\n ", b"KNOWN_INCOMPATIBLE_EDITION=YES\n"

Change = tuple[TiffPage, np.ndarray]  # a page, and all of its pixels as it stores them


def patch(path: Path, target: Path, changes: Sequence[Change]) -> None:
    """Copy the file, with these pixels in these pages."""
    shutil.copyfile(path, target)
    with target.open("r+b") as stream:
        spacing = 1  # between segments, as padding
        if changes and (at := stream.read(1024).find(_UNEDITED)) > 0:
            stream.seek(at)
            stream.write(_EDITED)
            spacing = 8  # a leader and a trailer, which hold no longer
        for page, pixels in changes:
            _patch_page(stream, page, pixels, spacing)


def _patch_page(stream: IO[bytes], page: TiffPage, pixels: np.ndarray, spacing: int) -> None:
    # A lossy encoding would alter the known pixels, so it gives way to Deflate.
    recoded = page.compression not in _LOSSLESS or page.photometric == PHOTOMETRIC.YCBCR
    recoded = recoded or page.fillorder != 1
    if page.is_final and not recoded:  # the bytes lie as they do in memory
        stream.seek(page.dataoffsets[0])
        stream.write(pixels.astype(pixels.dtype.newbyteorder(page.parent.byteorder)).tobytes())
        return
    segments = _encoded(page, pixels, recoded)
    offsets = _stored(stream, page, segments, spacing)
    kind = _TILE_TAGS if page.is_tiled else _STRIP_TAGS
    values = dict(zip(kind, (offsets, [*map(len, segments)]), strict=True))
    if recoded:
        values[_COMPRESSION] = [COMPRESSION.ADOBE_DEFLATE]
    if page.photometric == PHOTOMETRIC.YCBCR:
        values[_PHOTOMETRIC] = [PHOTOMETRIC.RGB]
    _rewrite_directory(stream, page, values, _OF_AN_ENCODING if recoded else set())


def _encoded(page: TiffPage, pixels: np.ndarray, recoded: bool) -> list[bytes]:
    """The page's strips or tiles, as tifffile writes them into a file of the same layout."""
    planes, depth, height, _, samples = page.shaped
    pixels, tile = pixels.reshape(page.shaped), page.tile
    compression = COMPRESSION.ADOBE_DEFLATE if recoded else page.compression
    if page.bitspersample < 8 * pixels.itemsize:  # which tifffile does not pack if it compresses
        bits = np.unpackbits(pixels.astype(">u4")[..., None].view(np.uint8), axis=-1)
        rows = bits[..., -page.bitspersample :].reshape(planes, depth, height, -1)
        if tile:
            return _packed_tiles(rows, tile[0], tile[1] * samples * page.bitspersample, compression)
        pixels, samples = np.packbits(rows, axis=-1)[..., None], 1
    pixels = pixels[..., 0] if samples == 1 else pixels[0]
    scratch = io.BytesIO()
    tifffile.imwrite(
        scratch,
        pixels,
        photometric="minisblack",
        planarconfig="contig" if samples > 1 else None,
        byteorder=page.parent.byteorder,
        compression=compression,
        predictor=None if recoded or page.predictor == 1 else page.predictor,
        tile=tile,
        volumetric=depth > 1,
        rowsperstrip=None if page.is_tiled else page.rowsperstrip,
        bigtiff=True,
        metadata=None,
    )
    scratch.seek(0)
    written = scratch.getbuffer()
    return [
        bytes(written[offset : offset + count])
        for part in tifffile.TiffFile(scratch).pages
        for offset, count in zip(part.dataoffsets, part.databytecounts, strict=True)
    ]


def _packed_tiles(bits: np.ndarray, height: int, width: int, compression: int) -> list[bytes]:
    """Tiles of rows of bits, each padded to its full size."""
    encode = bytes if compression == COMPRESSION.NONE else tifffile.TIFF.COMPRESSORS[compression]
    padding = [(0, 0), (0, -bits.shape[-2] % height), (0, -bits.shape[-1] % width)]
    planes = np.pad(bits.reshape(-1, *bits.shape[-2:]), padding)
    return [
        bytes(encode(np.packbits(plane[top : top + height, left : left + width], axis=-1)))
        for plane in planes
        for top in range(0, plane.shape[0], height)
        for left in range(0, plane.shape[1], width)
    ]


def _stored(stream: IO[bytes], page: TiffPage, segments: list[bytes], spacing: int) -> list[int]:
    """Write the segments where the page's old ones were while they fit, and then at the end."""
    free: list[list[int]] = []
    extents = zip(page.dataoffsets, page.databytecounts, strict=True)
    for start, count in sorted({(start, count) for start, count in extents if start and count}):
        if free and start - free[-1][1] in (0, spacing):
            free[-1][1] = start + count
        else:
            free.append([start, start + count])
    if free and free[-1][1] == stream.seek(0, io.SEEK_END):
        stream.truncate(free.pop()[0])
    free.reverse()
    offsets = []
    for segment in segments:
        if len(free) > 1 and free[-1][1] - free[-1][0] < len(segment):
            free.pop()
        if free and free[-1][1] - free[-1][0] >= len(segment):
            offsets.append(stream.seek(free[-1][0]))
            free[-1][0] += len(segment)
        else:
            offsets.append(stream.seek(0, io.SEEK_END))
        stream.write(segment)
    if max(offsets) >= 2**32 and not page.parent.is_bigtiff:
        raise ValueError("the copy would pass a TIFF's 4 GB: convert the input to BigTIFF")
    return offsets


def _rewrite_directory(
    stream: IO[bytes], page: TiffPage, values: dict[int, list[int]], removed: set[int]
) -> None:
    """Write a page's directory again in its own place, with these tags changed or left out."""
    form = page.parent.tiff
    stream.seek(page.offset)
    (count,) = struct.unpack(form.tagnoformat, stream.read(form.tagnosize))
    stored = [stream.read(form.tagsize) for _ in range(count)]
    following, entries = stream.read(form.offsetsize), []
    for entry in stored:
        (code,) = struct.unpack_from(f"{form.byteorder}H", entry)
        if code in values:
            short = code in (_COMPRESSION, _PHOTOMETRIC)
            letter, kind = ("H", 3) if short else ("Q", 16) if form.is_bigtiff else ("I", 4)
            content = struct.pack(f"{form.byteorder}{len(values[code])}{letter}", *values[code])
            if len(content) > form.offsetsize:  # too long for the entry, which points to it
                end = stream.seek(0, io.SEEK_END)
                stream.write(bytes(end % 2) + content)
                content = struct.pack(form.offsetformat, end + end % 2)
            entry = struct.pack(form.tagformat1, code, kind)
            entry += struct.pack(form.tagformat2, len(values[code]), content)
        entries += [entry] * (code not in removed)
    stream.seek(page.offset)
    stream.write(struct.pack(form.tagnoformat, len(entries)) + b"".join(entries) + following)
