"""One job from start to finish: a trial on part of the observations, then the fit on all."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from irtd_jax import cautions
from irtd_jax.driver import accuracy, diagnostics, misfit, programs
from irtd_jax.driver.job import Job
from irtd_jax.driver.runner import Callback, Runner
from irtd_jax.execution import compiling
from irtd_jax.execution.ledger import running
from irtd_jax.fit import Fit
from irtd_jax.methods.auto_state import AutoState
from irtd_jax.methods.state import State
from irtd_jax.observations import Observations
from irtd_jax.selection import noise_model, path, score
from irtd_jax.selection.path import Trial, Veto
from irtd_jax.selection.run import Run
from irtd_jax.selection.scarce_data import ProgressCheck
from irtd_jax.solver.result import against_unmirrored, mean_weight, shares
from irtd_jax.status import Diverged, Status

if TYPE_CHECKING:
    from tqdm import tqdm


class Fitting:
    """The two stages of a fit, which share a history, a progress bar and a callback."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self._stage = runner, "fitting"
        self.watched = runner.callback is not None
        self.warnings: list[cautions.IRTDWarning] = []  # about the last `final` fit

    def show(self, stage: str) -> None:
        """Name the stage on the progress bar."""
        self._stage = stage
        self.show_compiling(False)

    def show_compiling(self, busy: bool) -> None:
        """Say beside the stage whether it is waiting for the compiler."""
        bar, text = self.runner.bar, self._stage + " (compiling)" * busy
        if bar is not None and bar.desc != text:
            bar.set_description_str(text)

    def warnings_of(self, *kinds: type[cautions.IRTDWarning]) -> list[cautions.IRTDWarning]:
        """Those of the last `final` fit's warnings that are of these classes."""
        return [warning for warning in self.warnings if isinstance(warning, kinds)]

    def trial(self, held: np.ndarray | jax.Array, in_reach: Veto = lambda model: True) -> Trial:
        """The fit that best predicts the ``held`` values, laid out like the job's, unseen."""
        runner, job = self.runner, self.runner.job
        data = job.observe(job.observed & ~held), job.observe(held)
        runner.validation_error, resumed, strongest = None, None, np.inf
        # Any other start has seen the held-out entries, and would flatter the estimate.
        if job.start is not None and job.interrupted_at is not None:
            resumed, strongest = runner.resume(data[0], job.start), 1.01 * job.interrupted_at
        return path.follow(runner, data, (job.rough_tol, job.tol), resumed, strongest, in_reach)

    def final(self, trial: Trial | None, warn: bool = True) -> Fit:
        """The fit to every observation, continued from ``trial`` if any; sets `warnings`."""
        runner, job = self.runner, self.runner.job
        data, self.warnings = job.observe(), []
        data, state = (data, self._from_start(data)) if trial is None else self._refit(data, trial)
        if job.max_error is not None:
            state = accuracy.smallest_fit(runner, data, state, job.max_error)  # type: ignore[arg-type]
            if (error := programs.call(accuracy.relative_error, data, state)) > job.max_error:
                self.warnings.append(
                    cautions.RankLimitWarning(
                        f"no rank reaches max_error={job.max_error:g}: the error is {error:.3g} at "
                        f"rank {tuple(state.rank.tolist())}. Raise max_error, or max_rank if given"
                    )
                )
        given, described = data, state
        if job.unmirrored is not None:
            given = programs.observe(job.unmirrored.in_working_dtype(), job.method.family, None)
            described = programs.call(against_unmirrored, given, state)
        explained, discounted = map(float, programs.call(shares, given, described))
        fit = runner.result(data, state.replace(deviation=described.deviation), explained=explained)
        if (weight := mean_weight(job.given, on_host=not job.sharded)) is not None:
            fit = dataclasses.replace(fit, mean_weight=float(weight))
        self.warnings += diagnostics.warnings_about(runner, data, state, fit, trial, discounted)
        if job.unmirrored is not None:
            self.warnings += misfit.about_symmetry(job, fit, state, float(runner.sampling.total))
        for warning in self.warnings if warn else ():
            cautions.warn(warning)
        return fit

    def _from_start(self, data: Observations) -> State:
        runner, job, start = self.runner, self.runner.job, self.runner.job.start
        state = runner.start(data, general=False) if start is None else runner.resume(data, start)
        if not runner.method.GROWS:
            return runner.converge(data, state, job.tol)
        check, sampling = (
            ProgressCheck(runner, data, functools.cache(job.deviation)),
            runner.sampling,
        )

        def converge(run: Any, seen: Observations, proceed: Callable[[State], bool]) -> AutoState:
            state, tol = run.running, float(run.tolerance(np.float64(job.tol)))
            if seen is not data:
                return runner.converge(seen, state, tol, job.max_iter, proceed, trial=True)
            runner.sampling = sampling
            state = runner.converge(
                data, state, tol, job.max_iter, lambda s: proceed(s) and not check.is_stuck(s)
            )
            stuck, check.stuck = check.stuck, False
            return state.replace(status=np.int32(Status.STUCK)) if stuck else state

        if runner.method.chooses_noise and not (start and start.has_chosen):
            if runner.is_new and data.split is None:
                programs.prepare(noise_model.fails, data, state, runner.method)
            state = noise_model.choose(runner, data, state, job.max_iter, converge)
        else:
            state = converge(Run(state), data, lambda _: True)
        runner.sampling = sampling
        return state

    def _refit(self, data: Observations, trial: Trial) -> tuple[Observations, State]:
        """Continue the best trial on all the observations, at the rank that it found."""
        runner, state, job = self.runner, trial.state, self.runner.job
        if trial.has_outliers and not state.likelihood.discounts:  # which the trial never met
            data = programs.on_devices(score.without_outliers, data, state)
        runner.validation_error, runner.sampling = trial.error, jax.device_get(data.sampling)
        state = jax.device_get(state.rebased(data))
        # A variational fit moves in small steps, and gains for longer.
        tol, records = job.tol if state.posteriors else job.rough_tol, list(runner.records)
        try:
            return data, runner.converge(data, state.reopened(may_grow=False), tol)
        except Diverged:
            runner.records = records
        self.warnings.append(
            cautions.ConvergenceWarning(
                "the last refit, to all the observations, diverged: this is the fit that "
                "validation chose, which has not seen the held-out ones"
            )
        )
        return data, state.replace(status=np.int32(Status.CONVERGED))


@contextlib.contextmanager
def fitting(job: Job, progress: bool | None, callback: Callback) -> Iterator[Fitting]:
    """Open a job's progress bar, outside any mesh that the caller has set."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function that takes a Fit, not {callback!r}")
    compiling.make_room()
    with (
        jax.set_mesh(None),  # the job's is automatic, and the caller's may be explicit
        running(job.compile, job.given.work),
        progress_bar(progress, "fitting", "iterations") as bar,
    ):
        run = Fitting(Runner(job, bar, callback))
        with compiling.announced(run.show_compiling):
            yield run


def progress_bar(
    progress: bool | None, stage: str, unit: str
) -> contextlib.AbstractContextManager["tqdm | None"]:
    """A bar if ``progress`` asks for one, as None does on a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if progress is None else progress):
        return contextlib.nullcontext()
    from tqdm import tqdm

    return tqdm(desc=stage, unit=f" {unit}", leave=False)
