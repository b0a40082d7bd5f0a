"""Filling a table's rows from the rows most like them.

That serves what no covariance can hold: clusters, curves and repeated samples.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from irtd_jax.filling.candidates.process import Refinement, Standardised
from irtd_jax.filling.fold import Fold
from irtd_jax.filling.structure.inference import Structure
from irtd_jax.filling.structure.layout import Kind


class Rows(NamedTuple):
    """Standardised rows (n, p) with the process's fill in their holes, and what was ``seen``."""

    values: np.ndarray
    seen: np.ndarray


@dataclasses.dataclass(frozen=True)
class NearestNeighbours(Refinement[Rows]):
    """A mean over the nearest rows, weighted by 1 / distance⁴ over the values that a row has."""

    nearest: int = 16  # those further off would have almost no weight
    most_rows: int = 5000  # to choose from, which keeps the cost linear in the rows
    softening: float = 0.05  # of the mean squared distance, so that no one row has all the weight
    filled_weight: float = 0.1  # of a neighbour's value that was itself filled
    pairs: int = 4_000_000  # distances held at once
    name = "similar rows"

    def applies(self, structure: Structure) -> bool:
        is_table = sorted(structure.layout.kinds) == [Kind.SAMPLES, Kind.VARIABLES]
        return is_table and Standardised().applies(structure)

    def fit(self, fold: Fold) -> Rows:
        rows = self._rows(fold)
        step = -(-len(rows.values) // self.most_rows)
        return Rows(rows.values[::step], rows.seen[::step])

    def predict(self, model: Rows, fold: Fold) -> np.ndarray:
        values, seen = self._rows(fold)
        samples = fold.structure.layout.kinds.index(Kind.SAMPLES)
        holey = np.flatnonzero(fold.asked.any(axis=1 - samples) & seen.any(axis=1))
        count, filled = min(self.nearest, len(model.values) - 1), values.copy()
        terms = np.hstack([model.values**2, -2 * model.values]).T
        for chunk in np.array_split(holey, len(holey) * len(model.values) // self.pairs + 1):
            known = values[chunk] * seen[chunk]
            squares = np.hstack([seen[chunk], known]) @ terms + np.sum(known**2, 1, keepdims=True)
            # A row with the same values and the same holes, such as itself, has nothing to give.
            row, twin = np.divmod(np.flatnonzero(squares < 1e-9), squares.shape[1])
            same = (seen[chunk[row]] == model.seen[twin]).all(axis=1)
            squares[row[same], twin[same]] = squares.max(initial=0)
            nearest = np.argpartition(squares, count - 1, axis=1)[:, :count]
            distances = np.maximum(np.take_along_axis(squares, nearest, 1), 0)
            distances += self.softening * distances.mean(axis=1, keepdims=True) + 1e-9
            weights = distances[..., None] ** -2 * np.where(
                model.seen[nearest], 1, self.filled_weight
            )
            filled[chunk] = np.sum(weights * model.values[nearest], axis=1) / weights.sum(axis=1)
        centre = fold.model(Standardised()).scaling.centre
        return centre + fold.structure.units * np.moveaxis(filled, 0, samples)

    def _rows(self, fold: Fold) -> Rows:
        centre, structure = fold.model(Standardised()).scaling.centre, fold.structure
        arrays = (fold.predict(Standardised()) - centre) / structure.units, ~np.isnan(fold.data)
        samples = structure.layout.kinds.index(Kind.SAMPLES)
        return Rows(*(np.moveaxis(array, samples, 0) for array in arrays))
