"""Single pictures in the everyday formats."""

import re
import warnings
import zlib
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from irtd_jax.files import kinds
from irtd_jax.files.pictures.picture import Picture, upright
from irtd_jax.files.source import reported_as_damage, require_room

_PNG_HEADER_BYTES = 33


def decode(path: Path) -> Picture:
    """The picture, at its full depth."""
    with reported_as_damage(kinds.PICTURE), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # checked below
        image = Image.open(path)
    with image:
        require_room((image.height, image.width, len(image.getbands())))
        with reported_as_damage(kinds.PICTURE):
            # A camera's MPO file is a JPEG with previews attached.
            frames = 1 if image.format in ("MPO", "TIFF") else getattr(image, "n_frames", 1)
            colour = len(image.getbands()) > 1
            deep = colour and image.format == "PNG" and ";16" in str(image.tile[0][3])
            top = _netpbm_top(path) if image.format == "PPM" else None
        if frames > 1:
            raise ValueError(f"it has {frames} frames: save them as a TIFF stack, or in a folder")
        if colour and (top or 0) > 255:
            raise ValueError("it is a colour PPM of more than 8 bits: convert it to PNG or TIFF")
        with reported_as_damage(kinds.PICTURE):
            pixels = np.atleast_3d(_deep_pixels(path, image) if deep else _pixels(image))
        profile = image.info.get("icc_profile") if image.mode != "CMYK" else None
    if top:  # Pillow stretches the levels over the whole type
        pixels = np.rint(pixels * (top / np.iinfo(pixels.dtype).max)).astype(pixels.dtype)
    if pixels.shape[2] % 2:
        return Picture(pixels, profile=profile, top=top)
    return Picture(pixels[..., :-1], pixels[..., -1], profile)


def _netpbm_top(path: Path) -> int | None:
    with path.open("rb") as file:
        words = re.sub(rb"#[^\r\n]*", b"", file.read(4096)).split()
    return int(words[3]) if words[0] in (b"P2", b"P3", b"P5", b"P6") else None


def _deep_pixels(path: Path, image: Image.Image) -> np.ndarray:
    """A colour PNG of 16 bits, which Pillow would cut to 8."""
    import imagecodecs

    orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    return upright(imagecodecs.png_decode(path.read_bytes()), orientation)


def _pixels(picture: Image.Image) -> np.ndarray:
    turned = ImageOps.exif_transpose(picture)
    if picture.mode.startswith(("I", "F")):
        pixels = np.asarray(turned)
        # Pillow widens 16-bit PGM to 32 bits.
        pixels = pixels.astype(
            np.uint16 if picture.format == "PPM" and picture.mode == "I" else pixels.dtype.type
        )
        if "transparency" not in picture.info:
            return pixels
        opaque = pixels != picture.info["transparency"]
        return np.dstack([pixels, opaque * np.iinfo(pixels.dtype).max]).astype(pixels.dtype)
    colours = "L" if picture.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(turned.convert(colours + "A" * picture.has_transparency_data))


def encode(path: Path, picture: Picture) -> None:
    """Write the picture in the format that the name asks for, if that can hold it."""
    suffix, pixels = kinds.suffix_of(path), np.ascontiguousarray(picture.with_alpha())
    channels = pixels.shape[-1]
    able = [".tif", ".tiff"]
    if pixels.ndim == 3 and picture.colours and picture.pixels.shape[-1] in (1, 3):
        if pixels.dtype in (np.uint8, np.uint16):
            able += [".png"] + [".pgm"] * (channels == 1)
        if pixels.dtype == np.uint8 and channels in (1, 3):
            able = list(kinds.PICTURE_SUFFIXES)
    if suffix not in able:
        raise ValueError(
            f"{suffix} cannot hold its depth, frames or transparency: use {' or '.join(able)}"
        )
    if picture.top and suffix in (".pgm", ".ppm"):
        header = f"P{5 + (channels > 1)}\n{pixels.shape[1]} {pixels.shape[0]}\n{picture.top}\n"
        path.write_bytes(header.encode() + pixels.astype(f">u{pixels.itemsize}").tobytes())
    elif pixels.dtype != np.uint8 and channels > 1:
        path.write_bytes(_deep_png(pixels, picture.profile))
    else:
        settings: dict[str, object] = {"icc_profile": picture.profile} if picture.profile else {}
        if suffix in (".jpg", ".jpeg"):
            message = "JPEG alters the observed pixels too: write .png to keep them"
            warnings.warn(message, stacklevel=2)
            settings |= {"quality": 95, "subsampling": 0}
        image = Image.fromarray(pixels[..., 0] if channels == 1 else pixels)
        image.save(path, None, lossless=True, **settings)


def _deep_png(pixels: np.ndarray, profile: bytes | None) -> bytes:
    import imagecodecs

    encoded = bytes(imagecodecs.png_encode(pixels))
    if not profile:
        return encoded
    chunk = b"iCCPprofile\0\0" + zlib.compress(profile)
    chunk = (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)
    return encoded[:_PNG_HEADER_BYTES] + chunk + encoded[_PNG_HEADER_BYTES:]
