"""The driver's Tucker fits, as the low-rank candidate and the result ask for them."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from irtd_jax.driver.fitting import Callback, Fitting, fitting
from irtd_jax.driver.job import Job
from irtd_jax.filling import dense
from irtd_jax.filling.candidates.low_rank import room_for_low_rank
from irtd_jax.filling.fold import Fold
from irtd_jax.fit import Fit
from irtd_jax.selection.path import Trial
from irtd_jax.selection.stopping import Race
from irtd_jax.tucker import Tucker


@dataclasses.dataclass(eq=False)
class JobSolver:
    """One job's trials on the folds, and its fit to everything."""

    job: Job
    progress: bool | None
    callback: Callback
    trials: list[Trial] = dataclasses.field(default_factory=list)
    final: Fit | None = None
    screened: np.ndarray | None = None
    run: Fitting = dataclasses.field(init=False)

    @contextlib.contextmanager
    def running(self, screened: np.ndarray) -> Iterator[None]:
        job, self.screened = self.job, screened
        if screened.any():
            kept = dense.in_job_layout(job, ~screened[..., : job.shape[-1]])
            job = dataclasses.replace(job, given=job.given.under(kept))
        with fitting(job.alone, self.progress, self.callback) as self.run:
            yield
            if self.trials:  # most of the cost is paid, and the result is to have a fit
                self._finish()

    def show(self, stage: str) -> None:
        self.run.show(stage)

    def is_costly(self) -> bool:
        return True

    def fit(self, fold: Fold) -> Tucker | Fit:
        """A trial without the fold's held-out values, or the final fit if it has none."""
        if fold.test is None:
            return self._finish()
        test, count, goal = fold.test, self.job.shape[-1], None
        # The goal is set on the plain numbers, which the model predicts as they are.
        columns = np.arange(test.held.shape[-1])
        plain = fold.structure.encoding.plain & (columns < count)
        if (among := np.broadcast_to(plain, test.held.shape)[test.held]).any():
            truth, units = test.truth[among], test.units[among]
            rival = np.sqrt(np.mean(((test.predictions[test.best][among] - truth) / units) ** 2))
            cells = (test.held & plain)[..., :count]
            goal = Race(cells, truth, units, rival, room_for_low_rank(fold.structure))
        held = dense.in_job_layout(self.job, test.cells[..., :count])
        self.trials.append(self.run.trial([held], goal) if goal else self.run.trial([held]))
        return self.trials[-1].model

    def fit_later(self, fold: Fold, error: float) -> Fit:
        """The fit that was not needed for the fill, by way of a trial on ``fold``."""
        assert self.screened is not None
        with self.running(self.screened):
            self.fit(fold)
        return dataclasses.replace(self._finish(), validation_error=error)

    @property
    def typical(self) -> Trial:
        """The best trial of the median rank, so that one fold's luck does not set the final one."""
        sizes = [sum(trial.state.rank) for trial in self.trials]
        median = sorted(sizes)[len(sizes) // 2]
        usual = (trial for trial, size in zip(self.trials, sizes, strict=True) if size == median)
        return min(usual, key=lambda trial: trial.error)

    def _finish(self) -> Fit:
        """The fit to every observation, continued from the typical trial."""
        if self.final is None:
            self.final = self.run.final(self.typical, warn=False)[0]
        return self.final

    def detached(self) -> "JobSolver":
        """A solver for later, when the caller may have changed the data."""
        job = self.job
        if job.device is None:
            job = dataclasses.replace(job, given=jax.tree.map(np.array, job.given))
        return JobSolver(job, self.progress, self.callback, screened=self.screened)
