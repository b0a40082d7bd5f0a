"""One job from start to finish: a trial on part of the observations, then the fit on all."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

from irtd_jax.driver import doubts, programs, validation
from irtd_jax.driver.goal import Goal
from irtd_jax.driver.job import Job
from irtd_jax.driver.runner import Runner
from irtd_jax.driver.validation import Trial
from irtd_jax.driver.watch import Watch
from irtd_jax.fit import Fit

Callback = Callable[[Fit], Any] | None


class Fitting:
    """The two stages of a fit, which share a history, a progress bar and a callback."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self.watched = runner.callback is not None

    def show(self, stage: str) -> None:
        """Name on the progress bar what is being done."""
        if self._runner.bar is not None:
            self._runner.bar.set_description_str(stage)

    def trial(self, held: Any, goal: Goal | None = None) -> Trial:
        """The fit that best predicts the ``held`` values, laid out like the job's, unseen."""
        return validation.search(self._runner, held, goal)

    def final(self, trial: Trial | None, warn: bool = True) -> Fit:
        """The fit to every observation, continued from ``trial`` if any; sets `doubts`."""
        runner, job = self._runner, self._runner.job
        data = job.observe()
        if trial is None:
            state = runner.converge(
                data, runner.start(data, job.init), job.tol, watch=Watch(runner)
            )
        else:
            state = validation.refit(runner, data, trial)
        fit = runner.result(data, state)
        self.doubts = doubts.about(runner, state, fit, trial)
        for doubt in itertools.chain(*self.doubts) if warn else ():
            doubts.raise_warning(doubt)
        return fit


@contextlib.contextmanager
def fitting(job: Job, progress: bool | None, callback: Callback) -> Iterator[Fitting]:
    """Open a job's progress bar, outside any mesh that the caller has set."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function that takes a Fit, not {callback!r}")
    programs.make_room()
    # The job's mesh is automatic, and the caller's may be explicit.
    with jax.set_mesh(None), _progress_bar(progress) as bar:
        yield Fitting(Runner(job, bar, callback))


def _progress_bar(progress: bool | None) -> Any:
    if not (sys.stderr is not None and sys.stderr.isatty() if progress is None else progress):
        return contextlib.nullcontext()
    from tqdm import tqdm

    return tqdm(desc="fitting", unit=" iterations", leave=False)
