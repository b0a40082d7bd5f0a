"""The one stopping rule: what a change in the held-out error means."""

import dataclasses
import math

import numpy as np
from jax.typing import ArrayLike

from irtd_jax.tucker import Tucker, expanded


@dataclasses.dataclass(frozen=True)
class StoppingRule:
    """Early stopping. Each threshold is a ratio of held-out errors."""

    worse: float = 1.01  # of the best so far: more rank has begun to overfit
    better: float = 0.985  # of the error at the last strength: a weaker one is worth trying
    beats_mean: float = 0.97  # of the mean's: a smaller gain may be luck
    proven: float = 0.9  # of the mean's: the fit needs no further check
    luck: float = 0.3  # over √(held-out entries): the share by which two like fits may differ
    longest_trial: int = 48  # iterations, after which a rough fit is good enough to compare
    refit: int = 8  # iterations in which a fit that was stopped takes in the held-out entries
    pace_rounds: int = 3  # of growth, over which a trial's pace toward a rival's error is judged
    costly: float = 6e7  # cells times the highest rank: each round then outlasts the other ways
    pays: float = 0.95  # so a model that is still behind must have cut its error to this share

    def overfits(self, error: ArrayLike, best: ArrayLike) -> ArrayLike:
        """Whether growth is to stop."""
        return error > self.worse * best  # type: ignore[operator]

    def gains(self, error: float, before: float) -> bool:
        """Whether the path is to go on."""
        return error <= self.better * before

    def gains_beyond_luck(self, error: float, before: float, count: float) -> bool:
        """Whether another kind of fit is to replace this one, on ``count`` held-out entries."""
        return error < before * (1 - self.luck / math.sqrt(count))

    def may_catch_up(self, best: list[float], rival: float, wanted: float, work: float) -> bool:
        """Whether a fit, whose ``best`` error so far is given for each round, is ahead of its
        ``rival`` or gets to the ``wanted`` error by gaining twice more what it lately gained."""
        if len(best) <= self.pace_rounds or best[-1] <= rival:
            return True
        if work > self.costly and best[-1] > self.pays * best[-2]:
            return False
        return best[-1] * (best[-1] / best[-1 - self.pace_rounds]) ** 2 <= wanted


STOPPING = StoppingRule()


@dataclasses.dataclass
class Race:
    """A path's `Veto`: it must be on its way to ``behind`` times a ``rival``'s RMSE, against the
    ``truth`` at the true ``cells``, in ``units``."""

    cells: np.ndarray
    truth: np.ndarray
    units: np.ndarray
    rival: float
    behind: float
    best: list[float] = dataclasses.field(default_factory=list)  # at each new highest rank
    highest: int = 0  # sum of ranks

    def __call__(self, model: Tucker) -> bool:
        errors = (expanded(model)[self.cells] - self.truth) / self.units
        best = min([math.sqrt(np.mean(errors**2)), *self.best])
        rank = [int(np.count_nonzero(np.any(factor, axis=0))) for factor in model.factors]
        # A round that only regains a rank, as under a second noise model, says nothing of the pace.
        earlier = self.best if sum(rank) > self.highest else self.best[:-1]
        self.best, self.highest = [*earlier, best], max(self.highest, sum(rank))
        work = self.cells.size * max(rank)
        return STOPPING.may_catch_up(self.best, self.rival, self.behind * self.rival, work)
