"""What is known of a mode besides the values: its name, its labels, and where its slices lie."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from irtd_jax.filling.structure.layout import Coordinate


class Axis(NamedTuple):
    """``labels`` name the slices in warnings. ``positions`` are numbers, dates or durations."""

    name: str | None = None
    labels: Any = None
    positions: Any = None

    def coordinate(self) -> Coordinate | None:
        """The positions as floats, or None unless each slice has one of its own."""
        positions = np.asarray(self.positions)
        dated = positions.dtype.kind in "mM"
        if positions.ndim != 1 or len(positions) < 2 or positions.dtype.kind not in "mMiuf":
            return None
        if not np.isfinite(positions).all():
            return None
        offsets = positions - positions.min()
        if dated:  # months and years have no length in seconds, and their dates have
            moments = positions.astype("M8[us]") if positions.dtype.kind == "M" else positions
            offsets = (moments - moments.min()).astype("m8[us]") / np.timedelta64(1, "s")
        offsets = offsets.astype(float)
        return Coordinate(offsets, dated) if len(np.unique(offsets)) == len(offsets) else None

    def names(self, length: int) -> list[Hashable]:
        """What a user calls each slice: its label, or else its number from 0."""
        return list(range(length) if self.labels is None else self.labels)

    def describe(self, mode: int, slices: Sequence[int] | np.ndarray, most: int = 5) -> str:
        """Some of the slices, in the user's terms.

        >>> Axis("station", ["Paris", "London"]).describe(1, [1])
        "station 'London'"
        """
        shown = [int(index) for index in slices[:most]]
        more = f" and {len(slices) - most:,} more" if len(slices) > most else ""
        title = self.name or f"mode {mode}"
        if self.labels is None:
            return f"slice {', '.join(map(str, shown))}{more} of {title} (from 0)"
        names = ", ".join(repr(str(self.labels[index])) for index in shown)
        return f"{title} {names}{more}"
