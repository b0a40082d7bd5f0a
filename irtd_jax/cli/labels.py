"""A table's categories on their way through `filling.impute`, which knows them by number."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from irtd_jax.filling.result import View


class Labels(NamedTuple):
    """By each column's title its ``levels``; and each cell's level (..., columns), or NaN."""

    levels: dict[str, np.ndarray]
    numbers: np.ndarray | None

    def spelled(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """Levels (..., columns) as text, which is None for NaN."""
        layers = np.moveaxis(np.nan_to_num(numbers, nan=-1).astype(int), -1, 0)
        pairs = zip(self.levels.items(), layers, strict=False)
        return {title: np.array([*levels, None], object)[layer] for (title, levels), layer in pairs}


def numbered(categories: Mapping[str, np.ndarray]) -> Labels:
    """The labels of columns of text that is None where missing."""
    if not categories:
        return Labels({}, None)
    import pandas as pd

    levels, layers = {}, []
    for title, cells in categories.items():
        numbers, levels[title] = pd.factorize(cells.ravel())
        layers.append(np.where(numbers < 0, np.nan, numbers).reshape(cells.shape))
    return Labels(levels, np.stack(layers, axis=-1))


@dataclasses.dataclass
class NumbersOnly(View):
    """Shows the first ``count`` slices of the last mode, and so no label."""

    count: int

    def gathered(self, tensor: np.ndarray, blank: float) -> np.ndarray:
        return tensor[..., : self.count]

    def wrapped(self, tensor: np.ndarray) -> np.ndarray:
        return self.gathered(tensor, np.nan)
