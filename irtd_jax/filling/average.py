"""The average of the ways for one job: set mistakes aside, hold the contest, and fit on all."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from irtd_jax.driver.doubts import raise_warning
from irtd_jax.driver.fitting import Fitting
from irtd_jax.driver.job import Job
from irtd_jax.filling import dense, doubts, tether
from irtd_jax.filling.axes import Axis
from irtd_jax.filling.constants import CONSTANT_RUN, TRUSTED_SHARE, WEAK
from irtd_jax.filling.contest import Contest
from irtd_jax.filling.errors import Errors
from irtd_jax.filling.field.bases import Kind
from irtd_jax.filling.result import Imputation
from irtd_jax.filling.study.bounds import UNBOUNDED, Bounds, bounds_shown_by, mean_within
from irtd_jax.filling.study.layout import Layout
from irtd_jax.filling.study.screening import mistakes
from irtd_jax.filling.study.slices import ends, slice_moments
from irtd_jax.filling.ways.attempt import LOW_RANK, OF_LOW_RANK, Setting
from irtd_jax.filling.ways.low_rank import LowRank
from irtd_jax.fit import Fit
from irtd_jax.tucker import expanded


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
        self.job, self.values, self.layout = job, values, layout
        wrong = mistakes(values.astype(float), layout)
        self.mistakes = np.argwhere(wrong)[np.argsort(-wrong[wrong > 0], kind="stable")]
        data = np.where(wrong > 0, np.nan, values.astype(float))
        self.bounds = bounds or bounds_shown_by(data, layout.variable_mode)
        self.censored = not self.bounds.hold_for(data)
        excess = dense.excess_variance(weights, layout.variable_mode)
        setting = Setting(layout, excess, job.dtype, tuple(job.key.tolist()))
        self.low_rank = LowRank(job, run) if run else None
        tested = UNBOUNDED if self.censored else self.bounds
        self.contest = Contest(data, setting, tested, self.low_rank)
        self.final = self.contest.final
        self.fit: Fit | None = None
        if self.low_rank and self.low_rank.trials:
            self.fit = self.low_rank.final(self.contest.rmse)
            self.final.low_rank = expanded(self.fit.tucker)
            self.final.slack = tether.slack(self.contest, [t.rival for t in self.low_rank.trials])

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
        mode, ordered = self.layout.variable_mode, self._ordered_modes()
        outliers, ways = self._outliers(), contest.summary()
        fit: Fit | Callable[[], Fit] | None = self.fit
        if self.low_rank and contest.put_off:
            fit = self.low_rank.put_off(contest.put_off, contest.rmse)
        return Imputation(filled, fit, outliers, ways, mode, ordered, errors, self.bounds)

    @property
    def _low_rank_share(self) -> float:
        return sum(self.contest.summary().get(way.name, 0) for way in OF_LOW_RANK)

    def _ordered_modes(self) -> tuple[int, ...]:
        """A table's rows may be a little alike, but their order counts only if a line used it."""
        lines, samples = (
            {way.mode for way in self.contest.shares},
            self.layout.modes_of(Kind.SAMPLES),
        )
        return tuple(mode for mode in self.layout.ordered if mode in lines or mode not in samples)

    def _outliers(self) -> np.ndarray:
        """Where low rank is a poor model, what it cannot fit is not thereby wrong."""
        if self.fit is None or self._low_rank_share < TRUSTED_SHARE:
            return self.mistakes
        both = np.concatenate([dense.outliers_of(self.fit, self.job), self.mistakes])
        return both[np.sort(np.unique(both, axis=0, return_index=True)[1])]

    def _doubts(self, axes: Sequence[Axis]) -> Iterator[str | Warning]:
        yield from doubts.unseen_parts(self.values, self.layout, axes)
        if self.low_rank and self.fit is not None:
            yield from self.low_rank.run.doubts.cut_short
        if not np.isnan(self.values).any():
            return
        useless = [*doubts.uselessness(self.contest)]
        yield from useless
        if self.low_rank and self.fit is not None and self._low_rank_share:
            trial = self.low_rank.typical
            weak = self.contest.error_of(self.contest.predictions) > WEAK
            if not useless and (self._low_rank_share >= TRUSTED_SHARE or weak):
                yield from self.low_rank.run.doubts.too_few
            apart = self.final.guess(LOW_RANK) - expanded(trial.rival)
            yield from doubts.extrapolation(self.contest, apart)


def _with_constants(guess: np.ndarray, data: np.ndarray, mode: int | None) -> np.ndarray:
    least, most = ends(data, mode)
    return np.where(
        (least == most) & (slice_moments(data, mode).number >= CONSTANT_RUN), least, guess
    )
