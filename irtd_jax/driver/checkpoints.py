"""How far a job has come, so that the same job can be run again without its iterations.

A model alone cannot resume a run exactly: the search for the rank, validation and filling all
remember what came before. But they are deterministic. So the job is run again from its start, and
each leg, an unbroken run of iterations, leaps to the last place that it had reached.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from irtd_jax.fit import Fit


class Checkpoints:
    """A callback in which the driver also keeps the furthest place of each leg, as arrays."""

    def __init__(self) -> None:
        self.legs: dict[int, list[np.ndarray]] = {}
        self._leg = -1

    def __call__(self, fit: Fit) -> None:
        """Told of each iteration, as any callback is."""

    def next_leg(self) -> list[np.ndarray] | None:
        """Begin a leg, and return the place that an earlier run reached in it."""
        self._leg += 1
        return self.legs.get(self._leg)

    def mark(self, place: Sequence[Any]) -> None:
        """Record the place from which the leg's next iteration starts."""
        self.legs[self._leg] = [np.asarray(part) for part in place]
