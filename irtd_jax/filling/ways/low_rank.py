"""The low-rank way: the driver's trials on the folds, and its fit to everything."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from irtd_jax.driver.fitting import Fitting, fitting
from irtd_jax.driver.goal import Goal
from irtd_jax.driver.job import Job
from irtd_jax.driver.validation import Trial
from irtd_jax.filling import dense
from irtd_jax.fit import Fit
from irtd_jax.tucker import expanded


class LowRank:
    """The low-rank models of one job."""

    def __init__(self, job: Job, run: Fitting) -> None:
        self.job, self.run = job, run
        self.trials: list[Trial] = []

    def without(self, goal: Goal) -> np.ndarray:
        """Every cell, by a model that has not seen the goal's, and grew while that was in reach."""
        self.trials.append(self.run.trial(dense.in_job_layout(self.job, goal.cells), goal))
        return expanded(self.trials[-1].model)

    @property
    def typical(self) -> Trial:
        """The trial of the median rank, so that one fold's luck does not set the final one."""
        return sorted(self.trials, key=lambda trial: sum(trial.state.rank))[len(self.trials) // 2]

    def final(self, error: float) -> Fit:
        """The fit to every observation, which reports ``error`` as its validation error."""
        return dataclasses.replace(self.run.final(self.typical, warn=False), validation_error=error)

    def put_off(self, goal: Goal, error: float) -> Fit | Callable[[], Fit]:
        """What makes the trial and the fit when they are wanted. A callback wants them now."""
        if self.run.watched:
            self.without(goal)
            return self.final(error)
        job = self.job
        if job.device is None:  # the caller may change the data in the meantime
            job = dataclasses.replace(job, given=jax.tree.map(np.array, job.given))
        return functools.partial(_late_fit, job, goal, error)


def _late_fit(job: Job, goal: Goal, error: float) -> Fit:
    with fitting(job, False, None) as run:
        low_rank = LowRank(job, run)
        low_rank.without(goal)
        return low_rank.final(error)
