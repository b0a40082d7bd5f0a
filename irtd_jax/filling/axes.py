"""What is known of a mode besides the values: its name, its labels, and where its slices lie."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from irtd_jax.filling.study.layout import Coordinate

MOST_NAMED = 5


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
        offsets = (positions - positions.min()).astype(float)
        return Coordinate(offsets, dated) if len(np.unique(offsets)) == len(offsets) else None

    def describe(self, mode: int, slices: Sequence[int] | np.ndarray) -> str:
        """Some of the slices, in the user's terms.

        >>> Axis("station", ["Paris", "London"]).describe(1, [1])
        "station 'London'"
        """
        shown = [int(index) for index in slices[:MOST_NAMED]]
        more = f" and {len(slices) - MOST_NAMED:,} more" if len(slices) > MOST_NAMED else ""
        title = self.name or f"mode {mode}"
        if self.labels is None:
            return f"slice {', '.join(map(str, shown))}{more} of {title} (from 0)"
        names = ", ".join(repr(str(self.labels[index])) for index in shown)
        return f"{title} {names}{more}"
