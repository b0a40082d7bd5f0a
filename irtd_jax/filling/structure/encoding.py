"""Between the user's variables, along the last mode, and the columns that the models see."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping

import numpy as np

from irtd_jax.filling.structure.variables import Number


@dataclasses.dataclass(frozen=True, eq=False)
class Encoding:
    """Of ``count`` variables, which are plain numbers unless they are ``special``.

    Each variable's first column stays in its place, and any others follow the last variable.
    """

    count: int
    special: Mapping[int, Number]

    @functools.cached_property
    def sources(self) -> np.ndarray:
        """The variable that each column stands for."""
        more = [place for place, kind in self.special.items() for _ in range(kind.width - 1)]
        return np.array([*range(self.count), *more])

    @property
    def expands(self) -> bool:
        return len(self.sources) > self.count

    @property
    def plain(self) -> np.ndarray:
        """True for each column that holds a variable's own numbers."""
        return np.bincount(self.sources)[self.sources] == 1

    @property
    def labels(self) -> np.ndarray:
        """True for each variable that is a category."""
        return np.isin(np.arange(self.count), [n for n, v in self.special.items() if v.is_label])

    @property
    def meters(self) -> list[int]:
        return [place for place, variable in self.special.items() if variable.rises]

    def widen(self, array: np.ndarray) -> np.ndarray:
        """What holds for each variable, such as being hidden, for each of its columns."""
        return (
            array[..., self.sources]
            if self.expands and array.shape[-1:] == (self.count,)
            else array
        )

    def narrow(self, array: np.ndarray) -> np.ndarray:
        """What holds for each variable's first column."""
        return array[..., : self.count] if array.ndim else array

    def encode(self, values: np.ndarray) -> np.ndarray:
        data = values[..., self.sources] if self.expands else values
        for place, variable, columns in self._blocks():
            if self.expands:
                data[..., columns] = variable.encode(values[..., place])
        return data

    def decode(self, data: np.ndarray) -> np.ndarray:
        """Each variable's expected value, or its likeliest level."""
        values = self.narrow(data).copy()
        for place, variable, columns in self._blocks():
            values[..., place] = variable.decode(data[..., columns])
        return values

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """``values``, with each code moved to the nearest one that occurs."""
        values = values.copy()
        for place, variable, _ in self._blocks():
            values[..., place] = variable.nearest(values[..., place])
        return values

    def difference(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """``one − other``: the short way round for an angle, and 1 for different labels."""
        apart = one - other
        for place, variable, _ in self._blocks():
            apart[..., place] = variable.difference(one[..., place], other[..., place])
        return apart

    def sample(self, draw: np.ndarray, data: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Plausible values, from a continuous ``draw`` of each variable and the predicted data."""
        draw = draw.copy()
        for place, variable, columns in self._blocks():
            draw[..., place] = variable.sample(draw[..., place], data[..., columns], rng)
        return draw

    def _blocks(self) -> Iterator[tuple[int, Number, np.ndarray]]:
        for place, variable in self.special.items():
            yield place, variable, np.flatnonzero(self.sources == place)
