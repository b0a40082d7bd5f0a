"""Filling a table's rows from the rows most like them.

That serves what no covariance can hold: clusters, curves and repeated samples.
"""

from typing import NamedTuple

import numpy as np

from irtd_jax.filling.constants import FILLED_DONOR, MOST_DONORS, NEAREST_DONORS, SOFT_DISTANCE

PAIRS = 4_000_000  # distances held at once


class Donors(NamedTuple):
    """Standardised rows (n, p) with a first fill in their holes, and where they were ``seen``."""

    rows: np.ndarray
    seen: np.ndarray

    @property
    def step(self) -> int:
        return -(-len(self.rows) // MOST_DONORS)

    def thinned(self) -> "Donors":
        """Few enough that the cost is linear in the rows that are filled."""
        return Donors(self.rows[:: self.step], self.seen[:: self.step])


def borrowed(table: Donors, others: Donors | None = None) -> np.ndarray:
    """The table's rows, each hole a mean over the nearest of the ``others``, or of its own rows.

    The weights are 1 / distance⁴, over the values that the row has.

    >>> rows = np.array([[0.0, 5], [0.01, 0], [9, -5], [8, -5]])
    >>> borrowed(Donors(rows, np.array([[1, 1], [1, 0], [1, 1], [1, 1]], bool)))[1, 1].round()
    np.float64(5.0)
    """
    donors = table.thinned() if others is None else others
    filled, seen = table.rows.copy(), table.seen
    holey = np.flatnonzero(~seen.all(axis=1) & seen.any(axis=1))
    count = min(NEAREST_DONORS, len(donors.rows) - 1)
    terms = np.hstack([donors.rows**2, -2 * donors.rows]).T
    for chunk in np.array_split(holey, len(holey) * len(donors.rows) // PAIRS + 1):
        known = table.rows[chunk] * seen[chunk]
        squares = np.hstack([seen[chunk], known]) @ terms + np.sum(known**2, 1, keepdims=True)
        if others is None:
            own = chunk % table.step == 0
            squares[own, chunk[own] // table.step] = np.inf
        nearest = np.argpartition(squares, count - 1, axis=1)[:, :count]
        distances = np.take_along_axis(squares, nearest, 1)
        closeness = (distances + SOFT_DISTANCE * distances.mean(axis=1, keepdims=True) + 1e-9) ** -2
        weights = closeness[..., None] * np.where(donors.seen[nearest], 1, FILLED_DONOR)
        filled[chunk] = np.sum(weights * donors.rows[nearest], axis=1) / weights.sum(axis=1)
    return filled
