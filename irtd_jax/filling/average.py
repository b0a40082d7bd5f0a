"""The average of the ways for one job: set mistakes aside, hold the contest, and fit on all."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from irtd_jax.driver.doubts import raise_warning
from irtd_jax.driver.fitting import Fitting, fitting
from irtd_jax.driver.job import Job
from irtd_jax.driver.validation import Trial
from irtd_jax.filling import dense, doubts
from irtd_jax.filling.axes import Axis
from irtd_jax.filling.contest import Contest
from irtd_jax.filling.errors import Errors
from irtd_jax.filling.result import Imputation
from irtd_jax.filling.study.bounds import UNBOUNDED, Bounds, bounds_shown_by, mean_within
from irtd_jax.filling.study.layout import Layout
from irtd_jax.filling.study.screening import mistakes
from irtd_jax.filling.study.slices import ends, slice_moments
from irtd_jax.filling.ways.attempt import LOW_RANK, OF_LOW_RANK, Attempt, Setting, expanded
from irtd_jax.fit import Fit
from irtd_jax.tucker import Tucker

FEWEST = 16  # observations, for the ways to be compared
CONSTANT = 5  # equal values, and no other, make a variable a constant
WEAK = 0.8  # of the deviations: with such an error, the fit's doubts are the average's too
TRUSTED = 0.5  # low rank's share of the average, from which its outliers count


class Average:
    """For ``values``, the job's data with NaN in the holes. No ``run`` means no low rank."""

    def __init__(
        self,
        job: Job,
        run: Fitting | None,
        values: np.ndarray,
        weights: np.ndarray | None,
        layout: Layout,
        bounds: Bounds | None,
    ) -> None:
        self.job, self.run, self.values, self.layout = job, run, values, layout
        wrong = mistakes(values.astype(float), layout)
        self.mistakes = np.argwhere(wrong)[np.argsort(-wrong[wrong > 0], kind="stable")]
        data = np.where(wrong > 0, np.nan, values.astype(float))
        self.bounds = bounds or bounds_shown_by(data, layout.variable_mode)
        self.censored = not self.bounds.hold_for(data)
        excess = dense.excess_variance(weights, layout.variable_mode)
        setting = Setting(layout, excess, job.dtype, tuple(job.key.tolist()))
        self.trials: list[Trial] = []
        tested = UNBOUNDED if self.censored else self.bounds
        self.contest = Contest(data, setting, tested, self._try_low_rank if run else None)
        self.final = Attempt(data, setting, self.contest.folds[-1].attempt)
        self.fit: Fit | None = None
        if run is not None and self.trials:
            fit = run.final(self._typical_trial, warn=False)
            self.fit = dataclasses.replace(fit, validation_error=self.contest.rmse)
            self.final.low_rank = expanded(fit.tucker)

    def result(self, axes: Sequence[Axis]) -> Imputation:
        """Fill the holes, and raise the warnings that they deserve."""
        contest, holes = self.contest, np.isnan(self.values)
        errors, filled = Errors(contest, self.final, holes), self.values
        if holes.any():
            guess = self.final.averaged(contest.shares, contest.bounds)
            guess = _with_constants(guess, self.final.data, self.layout.variable_mode)
            if self.censored:
                deviation = contest.units * np.sqrt(errors.of(contest.predictions))
                guess = mean_within(self.bounds, guess, deviation)
            filled = dense.merged(self.values, self.bounds.clip(guess))
        for doubt in self._doubts(axes):
            raise_warning(doubt)
        mode, ordered = self.layout.variable_mode, self.layout.ordered
        outliers, ways = self._outliers(), contest.summary()
        fit = self.fit or self._put_off_fit()
        return Imputation(filled, fit, outliers, ways, mode, ordered, errors, self.bounds)

    def _put_off_fit(self) -> Fit | Callable[[], Fit] | None:
        """The low-rank fit that the average had no use for, or what makes it when it is wanted."""
        if self.run is None or self.contest.put_off is None:
            return None
        if self.run.watched:
            return _late_fit(self.job, self.contest, self.run)
        # The caller may change the data in the meantime.
        given = (
            jax.tree.map(np.array, self.job.given) if self.job.device is None else self.job.given
        )
        return functools.partial(
            _late_fit, dataclasses.replace(self.job, given=given), self.contest
        )

    def _try_low_rank(self, held: np.ndarray, worth_growing: Callable[[Tucker], bool]) -> Tucker:
        assert self.run is not None
        held = dense.in_job_layout(self.job, held)
        self.trials.append(self.run.trial(held, worth_growing=worth_growing))
        return self.trials[-1].model

    @property
    def _typical_trial(self) -> Trial:
        """That of the median rank, so that one fold's luck does not set the final one."""
        return sorted(self.trials, key=lambda trial: sum(trial.state.rank))[len(self.trials) // 2]

    @property
    def _low_rank_share(self) -> float:
        return sum(self.contest.summary().get(way.name, 0) for way in OF_LOW_RANK)

    def _outliers(self) -> np.ndarray:
        """Where low rank is a poor model, what it cannot fit is not thereby wrong."""
        if self.fit is None or self._low_rank_share < TRUSTED:
            return self.mistakes
        both = np.concatenate([dense.outliers_of(self.fit, self.job), self.mistakes])
        return both[np.sort(np.unique(both, axis=0, return_index=True)[1])]

    def _doubts(self, axes: Sequence[Axis]) -> Iterator[str]:
        yield from doubts.unseen_parts(self.values, self.layout, axes)
        if self.run is not None and self.fit is not None:
            yield from self.run.doubts.cut_short
        if not np.isnan(self.values).any():
            return
        useless = [*doubts.uselessness(self.contest)]
        yield from useless
        if self.run is not None and self.fit is not None and self._low_rank_share:
            trial = self._typical_trial
            weak = self.contest.error_of(self.contest.predictions) > WEAK
            if not useless and (self._low_rank_share >= TRUSTED or weak):
                yield from self.run.doubts.too_few
            apart = self.final.guess(LOW_RANK) - expanded(trial.rival)
            yield from doubts.extrapolation(self.contest, apart)


def _late_fit(job: Job, contest: Contest, run: Fitting | None = None) -> Fit:
    if run is None:
        with fitting(job, False, None) as quiet:
            return _late_fit(job, contest, quiet)
    assert contest.put_off is not None
    held, worth_growing = contest.put_off
    trial = run.trial(dense.in_job_layout(job, held), worth_growing=worth_growing)
    return dataclasses.replace(run.final(trial, warn=False), validation_error=contest.rmse)


def _with_constants(guess: np.ndarray, data: np.ndarray, mode: int | None) -> np.ndarray:
    least, most = ends(data, mode)
    return np.where((least == most) & (slice_moments(data, mode).number >= CONSTANT), least, guess)
