"""An error that a trial must be on its way to, for its growth to be worth the time."""

import math

import numpy as np

from irtd_jax.constants import COSTLY, PACE_ROUNDS, PAYS
from irtd_jax.tucker import Tucker, expanded


class Goal:
    """``behind`` times a ``rival``'s RMSE against ``truth`` at the true ``cells``, in ``units``."""

    def __init__(
        self, cells: np.ndarray, truth: np.ndarray, units: np.ndarray, rival: float, behind: float
    ) -> None:
        self.cells, self.truth, self.units = cells, truth, units
        self.rival, self.error = rival, behind * rival
        self._best: list[float] = []

    def is_in_reach(self, model: Tucker) -> bool:
        """Whether a growing ``model`` gets there by gaining twice more what it lately gained."""
        misses = (expanded(model)[self.cells] - self.truth) / self.units
        best = self._best
        best.append(min([math.sqrt(np.mean(misses**2)), *best]))
        if len(best) <= PACE_ROUNDS or best[-1] <= self.rival:
            return True
        rank = max(np.count_nonzero(np.any(factor, axis=0)) for factor in model.factors)
        if self.cells.size * int(rank) > COSTLY and best[-1] > PAYS * best[-2]:
            return False
        return best[-1] * (best[-1] / best[-1 - PACE_ROUNDS]) ** 2 <= self.error
