"""Variables that are not plain numbers, and the columns that stand for them in a model."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from irtd_jax.filling.structure.slices import steps_along

_ANGLE_NAME = re.compile(
    r"(?<![a-z])(w(ind)?.?d(ir)?|dir|direction|lon|lng|longitude|heading|bearing|azimuth)(?![a-z])",
    re.I,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Number:
    """A plain number, which is its own column. The other kinds change what they must."""

    name: ClassVar[str] = "number"
    rises: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False  # a rare level is then no outlier
    is_label: ClassVar[bool] = False

    @property
    def width(self) -> int:
        return 1

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The columns (..., width) for ``values``, NaN where they are."""
        return values[..., None]

    def decode(self, columns: np.ndarray) -> np.ndarray:
        """The best value for predicted ``columns``."""
        return columns[..., 0]

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The nearest values that the variable can take."""
        return values

    def difference(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return one - other

    def sample(self, draw: np.ndarray, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A plausible value, from a continuous ``draw`` or from the predicted ``columns``."""
        return self.nearest(draw)


class Meter(Number):
    """A running total, which never falls."""

    name, rises = "meter", True


@dataclasses.dataclass(frozen=True, eq=False)
class Code(Number):
    """A number that takes only these ``levels``, such as 0 and 1 or a rating."""

    levels: np.ndarray
    name, is_discrete = "code", True

    def nearest(self, values: np.ndarray) -> np.ndarray:
        found = self.levels[np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, values)]
        return np.where(np.isnan(values), np.nan, found)


class NominalCode(Code):
    """Levels with no order, one-hot encoded. A level that is not among them counts as missing."""

    @property
    def width(self) -> int:
        return len(self.levels)

    def encode(self, values: np.ndarray) -> np.ndarray:
        indicators = values[..., None] == self.levels
        return np.where(indicators.any(axis=-1, keepdims=True), indicators, np.nan)

    def decode(self, columns: np.ndarray) -> np.ndarray:
        return self.levels[np.argmax(columns, axis=-1)]

    def sample(self, draw: np.ndarray, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        with np.errstate(divide="ignore"):  # the Gumbel-max trick
            return self.decode(np.log(np.maximum(columns, 0)) + rng.gumbel(size=columns.shape))


class Category(NominalCode):
    """Labels, of which a filled one is right or wrong."""

    name, is_label = "category", True

    def difference(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return 1.0 * (one != other)


@dataclasses.dataclass(frozen=True, eq=False)
class Angle(Number):
    """A point on a circle from ``start`` to ``start + turn``, encoded by its cosine and sine."""

    start: float
    turn: float
    name = "angle"

    @property
    def width(self) -> int:
        return 2

    def encode(self, values: np.ndarray) -> np.ndarray:
        radians = 2 * np.pi / self.turn * values
        return np.stack([np.cos(radians), np.sin(radians)], axis=-1)

    def decode(self, columns: np.ndarray) -> np.ndarray:
        return self._wrapped(np.arctan2(columns[..., 1], columns[..., 0]) * self.turn / (2 * np.pi))

    def difference(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (one - other + self.turn / 2) % self.turn - self.turn / 2

    def sample(self, draw: np.ndarray, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._wrapped(draw)

    def _wrapped(self, values: np.ndarray) -> np.ndarray:
        return (values - self.start) % self.turn + self.start


def _circle(seen: np.ndarray) -> Angle:
    turn = 360 if np.abs(seen).max() > 2 * np.pi + 0.01 else 2 * np.pi
    return Angle(-turn / 2 if seen.min() < 0 else 0, turn)


# What a user may call a variable, and how it is made from its observed values.
KINDS: Mapping[str, Callable[[np.ndarray], Number]] = {
    "number": lambda seen: Number(),
    "angle": _circle,
    "meter": lambda seen: Meter(),
    "code": lambda seen: Code(np.unique(seen)),
    "category": lambda seen: Category(np.unique(seen)),
}


def code_shown_by(seen: np.ndarray, most: int = 20, repeats: int = 5) -> Code | None:
    """The code, if there are at ``most`` so many whole numbers, each with ``repeats`` on average.

    Evenly spaced levels are a scale or a count, and others are names.

    >>> [type(code_shown_by(np.tile(v, 9))).__name__ for v in ([1.0, 2, 3], [10.0, 20, 40])]
    ['Code', 'NominalCode']
    """
    if np.any(seen % 1) or not 1 < len(levels := np.unique(seen)) <= min(most, len(seen) / repeats):
        return None
    steps = np.diff(levels)
    return Code(levels) if np.mean(steps == steps.min()) > 0.5 else NominalCode(levels)


def angle_shown_by(values: np.ndarray, time: int | None, name: str) -> Angle | None:
    """The circle, if the values cover one and are named as an angle or jump across its wrap.

    On a line, larger steps are rarer. On a circle, the largest are small ones in disguise.
    """
    seen = values[~np.isnan(values)]
    circle = _circle(seen)
    turns = (seen - circle.start) / circle.turn
    if turns.min() < -0.001 or turns.max() > 1.001:
        return None
    if _ANGLE_NAME.search(name) and np.ptp(turns) > 0.75:
        return circle
    piled = np.mean(turns == turns.min()) > 0.2  # as power is when it is switched off
    if time is None or np.ptp(turns) < 0.95 or piled:
        return None
    steps = np.abs(steps_along(values, time)) / circle.turn
    across, middling = np.count_nonzero(steps > 0.8), np.count_nonzero(abs(steps - 0.5) < 0.1)
    return circle if across > 2 * middling + 3 * np.sqrt(middling) else None


def meter_shown_by(values: np.ndarray, time: int | None, rises: int = 15) -> Meter | None:
    """A meter, if the values never fall, and rise often enough to rule out chance."""
    if time is None:
        return None
    steps = steps_along(values, time)
    return Meter() if np.count_nonzero(steps > 0) >= rises and steps.min() >= 0 else None
