"""An error that a trial must be on its way to, for its growth to be worth the time."""

import math

import numpy as np

from irtd_jax.tucker import Tucker, expanded

ROUNDS = 3  # of growth, over which the pace is judged


class Goal:
    """An RMSE of ``error`` against ``truth`` at the true ``cells``, counted in ``units``."""

    def __init__(
        self, cells: np.ndarray, truth: np.ndarray, units: np.ndarray, error: float
    ) -> None:
        self.cells, self.truth, self.units, self.error = cells, truth, units, error
        self._best: list[float] = []

    def is_in_reach(self, model: Tucker) -> bool:
        """Whether a growing ``model`` gets there by gaining twice more what it lately gained."""
        misses = (expanded(model)[self.cells] - self.truth) / self.units
        best = self._best
        best.append(min([math.sqrt(np.mean(misses**2)), *best]))
        if len(best) <= ROUNDS or best[-1] <= self.error:
            return True
        return best[-1] * (best[-1] / best[-1 - ROUNDS]) ** 2 <= self.error
