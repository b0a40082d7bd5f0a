"""The daily or yearly cycle of a series with a clock."""

from typing import NamedTuple

import numpy as np

from irtd_jax.filling.structure.layout import Coordinate

DAY = 86_400  # seconds


class Cycle(NamedTuple):
    """For each slice of ``mode``, its ``turn`` (which day or year) and its ``phase`` within it."""

    name: str  # "day" or "year"
    mode: int
    turns: np.ndarray
    phases: np.ndarray

    def reduce(self, function: np.ufunc, array: np.ndarray) -> np.ndarray:
        """``function`` over the slices of each phase, given back for every slice."""
        order = np.argsort(self.phases, kind="stable")
        _, starts, places = np.unique(self.phases[order], return_index=True, return_inverse=True)
        reduced = function.reduceat(array.take(order, self.mode), starts, self.mode)
        return reduced.take(places[np.argsort(order)], self.mode)

    def means(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For every cell, its series' mean at its phase, and how many values that rests on."""
        seen = ~np.isnan(data)
        count = self.reduce(np.add, 1.0 * seen)
        return self.reduce(np.add, np.where(seen, data, 0)) / np.maximum(count, 1), count


def cycle_of(mode: int, place: Coordinate | None, fewest: int = 3) -> Cycle | None:
    """The day, or the year for slower steps, if each of its phases comes the ``fewest`` times.

    >>> cycle_of(0, Coordinate(np.arange(12) * DAY / 4, True)).phases.tolist()
    [0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2, 3]
    """
    if place is None or not place.dated:
        return None
    step = float(np.median(np.diff(np.sort(place.positions))))
    name, period = ("day", DAY) if step < DAY else ("year", 365.2425 * DAY)
    length = round(period / step)
    if not fewest < length <= len(place.positions) / fewest:
        return None
    turns, phases = np.divmod(np.round(place.positions * length / period).astype(int), length)
    if len(np.unique(phases)) * fewest > len(phases):
        return None
    return Cycle(name, mode, turns, phases)
