"""Pictures, as (height, width) or (height, width, 3) in their own levels."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, ImageOps

from irtd_jax.files import kinds
from irtd_jax.files.source import Options, Source, reported_as_damage, require_room, with_holes

_TIFF_BITS_PER_SAMPLE = 258


def read_picture(path: Path, options: Options) -> Source:
    """A picture's levels. A pixel is missing if it is transparent, or all sentinel."""
    options.allow_only(kinds.PICTURE)
    pixels, alpha, profile = _decode(path)
    holes = options.is_sentinel(pixels)
    if pixels.ndim == 3:
        holes = np.asarray(holes.all(axis=2))
    if alpha is not None:
        holes |= alpha == 0

    def write_back(target: Path, filled: np.ndarray) -> None:
        levels = filled
        if pixels.dtype.kind != "f":
            limits = np.iinfo(pixels.dtype)
            levels = np.rint(filled).clip(limits.min, limits.max)
            if alpha is not None and ((alpha > 0) & (alpha < limits.max)).any():
                levels = np.dstack([levels, np.where(alpha == 0, limits.max, alpha)])
        _encode(target, levels.astype(pixels.dtype), profile)

    return Source(with_holes(pixels, holes), write_back)


def _decode(path: Path) -> tuple[np.ndarray, np.ndarray | None, bytes | None]:
    """The colour channels, the alpha channel and the colour profile."""
    with reported_as_damage(kinds.PICTURE), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # checked below
        picture = Image.open(path)
    with picture:
        require_room((picture.height, picture.width, len(picture.getbands())))
        with reported_as_damage(kinds.PICTURE):
            # A camera's MPO file is a JPEG with previews attached.
            frames = 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1)
            deep = _has_deep_colour(picture)
        if frames > 1:
            raise ValueError(f"it has {frames} frames: stack them and save them as one .npy array")
        if deep and picture.format == "PPM":
            raise ValueError("it is a colour PPM of more than 8 bits: convert it to PNG or TIFF")
        with reported_as_damage(kinds.PICTURE):
            pixels = _deep_pixels(path) if deep else _pixels(picture)
        profile = picture.info.get("icc_profile") if picture.mode != "CMYK" else None
    if pixels.ndim == 2 or pixels.shape[2] == 3:
        return pixels, None, profile
    return pixels[..., 0] if pixels.shape[2] == 2 else pixels[..., :3], pixels[..., -1], profile


def _has_deep_colour(picture: ImageFile.ImageFile) -> bool:
    """Whether Pillow would cut the picture's channels to 8 bits."""
    if len(picture.getbands()) == 1:
        return False
    if picture.format == "TIFF":
        return np.max(picture.tag_v2.get(_TIFF_BITS_PER_SAMPLE, 8)) > 8  # type: ignore[attr-defined]
    decoder_arguments = picture.tile[0][3] if picture.tile else ""
    if picture.format == "PPM":
        return isinstance(decoder_arguments, tuple) and decoder_arguments[-1] > 255
    return picture.format == "PNG" and ";16" in str(decoder_arguments)


def _deep_pixels(path: Path) -> np.ndarray:
    import imagecodecs

    encoded = path.read_bytes()
    if encoded.startswith(b"\x89PNG"):
        return imagecodecs.png_decode(encoded)
    pixels = imagecodecs.tiff_decode(encoded)
    planar = pixels.shape[-1] > 4
    return np.moveaxis(pixels, 0, -1) if planar else pixels


def _pixels(picture: Image.Image) -> np.ndarray:
    upright = ImageOps.exif_transpose(picture)
    if picture.mode.startswith(("I", "F")):
        pixels = np.asarray(upright)
        # Pillow widens 16-bit PGM to 32 bits.
        pixels = pixels.astype(
            np.uint16 if picture.format == "PPM" and picture.mode == "I" else pixels.dtype.type
        )
        if "transparency" not in picture.info:
            return pixels
        opaque = pixels != picture.info["transparency"]
        return np.dstack([pixels, opaque * np.iinfo(pixels.dtype).max]).astype(pixels.dtype)
    colours = "L" if picture.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(upright.convert(colours + "A" * picture.has_transparency_data))


def _encode(path: Path, pixels: np.ndarray, profile: bytes | None) -> None:
    suffix = kinds.suffix_of(path)
    channels = pixels.shape[2] if pixels.ndim == 3 else 1
    able = [".tif", ".tiff"]
    if pixels.dtype in (np.uint8, np.uint16):
        able += [".png"] + [".pgm"] * (channels == 1)
    if pixels.dtype == np.uint8 and channels in (1, 3):
        able = list(kinds.PICTURE_SUFFIXES)
    if suffix not in able:
        raise ValueError(f"{suffix} cannot hold its depth or transparency: use {' or '.join(able)}")
    if pixels.dtype != np.uint8 and channels > 1:
        import imagecodecs

        if suffix == ".png":
            path.write_bytes(imagecodecs.png_encode(pixels))
        else:
            colours = "rgb" if channels > 2 else "minisblack"
            extra = None if channels == 3 else "unassalpha"
            path.write_bytes(
                imagecodecs.tiff_encode(pixels, photometric=colours, extrasample=extra)
            )
        return
    settings: dict[str, object] = {"icc_profile": profile} if profile else {}
    if suffix in (".jpg", ".jpeg"):
        warnings.warn("JPEG alters the observed pixels too: write .png to keep them", stacklevel=2)
        settings |= {"quality": 95, "subsampling": 0}
    Image.fromarray(pixels).save(path, None, lossless=True, **settings)
