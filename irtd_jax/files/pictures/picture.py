"""A decoded picture, whichever library decoded it."""

import dataclasses
from typing import Any

import numpy as np

# For each EXIF orientation: whether stored rows are upright columns, and the flips that follow.
_TURNS = {
    1: (False, ()),
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


@dataclasses.dataclass
class Picture:
    """Upright pixels as (..., height, width, channels), and what a copy needs to look the same."""

    pixels: np.ndarray
    alpha: np.ndarray | None = None  # (..., height, width)
    profile: bytes | None = None
    colours: bool = True  # the channels are one colour, and not bands that are measured apart
    top: int | None = None  # the highest level, if it is not the type's
    no_data: float | None = None
    palette: np.ndarray | None = None  # a TIFF's (3, levels) colour table, in 16 bits
    details: dict[str, Any] = dataclasses.field(default_factory=dict)  # metadata, as Pillow's
    extras: list[str] = dataclasses.field(default_factory=list)  # what a new file cannot keep

    @property
    def has_colour_table(self) -> bool:
        """Whether the levels are indices of colours that are not all grey."""
        if self.palette is None:
            return False
        return bool(np.ptp(self.palette[:, : int(self.pixels.max()) + 1], axis=0).any())

    def in_colours(self) -> "Picture":
        """The picture with any indices replaced by the colours that they name."""
        if self.palette is None or not self.has_colour_table:
            return self
        pixels = (self.palette.T[self.pixels[..., 0]] >> 8).astype(np.uint8)
        extras = [*self.extras, "the colour table's indices"]
        return dataclasses.replace(self, pixels=pixels, palette=None, top=None, extras=extras)

    @property
    def opaque(self) -> float:
        """The alpha of a pixel that is not transparent at all."""
        return 1.0 if self.pixels.dtype.kind == "f" else np.iinfo(self.pixels.dtype).max

    def with_alpha(self) -> np.ndarray:
        """The pixels, with any alpha as a last channel."""
        if self.alpha is None:
            return self.pixels
        return np.concatenate([self.pixels, self.alpha[..., None].astype(self.pixels.dtype)], -1)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Stored pixels, (..., height, width, channels), as they are meant to be seen."""
    transposed, flips = _TURNS.get(orientation, _TURNS[1])
    return np.flip(pixels.swapaxes(-3, -2) if transposed else pixels, tuple(n - 3 for n in flips))


def as_stored(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The inverse of `upright`."""
    return upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))
