"""Ways to damage a picture. Each gives a mask of the picture's shape, true where observed."""

from collections.abc import Callable
from functools import partial

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from experiments.problems.cases import random_mask

Shape = tuple[int, ...]


def whole_pixels(shape: Shape, missing: float) -> np.ndarray:
    """Random pixels lose every channel."""
    return _in_every_channel(random_mask(shape[:2], missing), shape)


def scratches(shape: Shape) -> np.ndarray:
    """Straight lines, 2 to 4 pixels wide, between random points."""
    rng = np.random.default_rng(0)
    height, width = shape[:2]
    canvas = Image.new("1", (width, height), 1)
    for _ in range(max(shape) // 16):
        ends = rng.integers(0, [width, height, width, height]).tolist()
        ImageDraw.Draw(canvas).line(ends, fill=0, width=int(rng.integers(2, 5)))
    return _in_every_channel(np.asarray(canvas), shape)


def text(shape: Shape) -> np.ndarray:
    """Lines of writing across the whole picture."""
    height, width = shape[:2]
    canvas = Image.new("L", (width, height), 255)
    font = ImageFont.load_default(18)
    words = "a core and one factor for each mode fill the holes " * (2 + width // 100)
    for line, top in enumerate(range(2, height, 24)):
        ImageDraw.Draw(canvas).text((2, top), words[7 * line % 50 :], fill=0, font=font)
    return _in_every_channel(np.asarray(canvas) > 192, shape)


def _in_every_channel(plane: np.ndarray, shape: Shape) -> np.ndarray:
    return np.repeat(plane[:, :, None], shape[2], axis=2)


HOLES: dict[str, Callable[[Shape], np.ndarray]] = {
    "50% of values": partial(random_mask, missing=0.5),
    "80% of values": partial(random_mask, missing=0.8),
    "90% of values": partial(random_mask, missing=0.9),
    "70% of pixels": partial(whole_pixels, missing=0.7),
    "scratches": scratches,
    "text": text,
}
