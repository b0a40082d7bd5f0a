"""From a checked job to its filled data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from irtd_jax.driver.doubts import raise_warning
from irtd_jax.driver.fitting import Callback, Fitting, fitting
from irtd_jax.driver.holdout import held_out
from irtd_jax.driver.job import Job, checked_job, listed_if_faster
from irtd_jax.driver.validation import Trial
from irtd_jax.filling import dense, doubts
from irtd_jax.filling.axes import Axis
from irtd_jax.filling.contest import Contest
from irtd_jax.filling.errors import Errors
from irtd_jax.filling.result import Imputation
from irtd_jax.filling.sharded import filled_on_devices
from irtd_jax.filling.study.bounds import (
    UNBOUNDED,
    Bounds,
    bounds_shown_by,
    checked_bounds,
    mean_within,
)
from irtd_jax.filling.study.layout import layout_of
from irtd_jax.filling.study.screening import slips
from irtd_jax.filling.ways.attempt import LOW_RANK, RESIDUAL, Attempt, Setting, expanded
from irtd_jax.filling.ways.simple import straight_line
from irtd_jax.fit import Fit
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.state import Method
from irtd_jax.tucker import Tucker

VALIDATED = Auto(validate=True)
FEWEST = 16  # observations, for the ways to be compared


def impute(
    data: Any,
    mask: Any = None,
    method: Method = VALIDATED,
    max_rank: Any = None,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Fit | None = None,
    key: Any = None,
    progress: bool | None = None,
    callback: Callback = None,
    weights: Any = None,
    bounds: Any = "auto",
    axes: Sequence[Axis] | None = None,
    series: bool = False,
) -> Imputation:
    """`irtd.impute` for plain arrays and `Entries`, with what is known of each mode in ``axes``.

    With ``series``, the data is one series as a column (I, 1), and gets no low-rank fit.
    """
    job = checked_job(data, mask, method, max_rank, max_iter, tol, init, key, weights)
    limits = checked_bounds(bounds, job.shape)
    dense.require_room(job)
    job = listed_if_faster(job)
    with fitting(job, progress, callback) as run:
        if job.sharded:
            return _on_devices(job, run, limits)
        values, cell_weights = dense.observations(job)
        axes = axes or [Axis()] * values.ndim
        if job.validated and np.count_nonzero(~np.isnan(values)) >= FEWEST:
            return _averaged(job, None if series else run, values, cell_weights, limits, axes)
        if series:
            return _by_line(values, limits, axes[0])
        fit = run.final(None)
    shown = bounds_shown_by(values, None) if job.validated else UNBOUNDED
    filled = _merged(values, (limits or shown).clip(expanded(fit.tucker)))
    return Imputation(
        filled, fit, _outliers_of(fit, job), {LOW_RANK.name: 1.0}, None, fit.ordered_modes
    )


def _on_devices(job: Job, run: Fitting, limits: Bounds | None) -> Imputation:
    held = held_out(job)
    trial = None if held is None else run.trial(held)
    fit, by_mean = run.final(trial), trial is not None and not trial.beats_mean
    filled = filled_on_devices(job, fit, by_mean, limits if job.validated else limits or UNBOUNDED)
    ways, none = {"mean" if by_mean else LOW_RANK.name: 1.0}, np.zeros((0, len(job.shape)), int)
    return Imputation(filled, fit, none, ways, None, fit.ordered_modes, _wrap=lambda array: array)


def _by_line(values: np.ndarray, limits: Bounds | None, axis: Axis) -> Imputation:
    raise_warning("there are too few observations to hold any out: filled with straight lines")
    place = axis.coordinate()
    line = straight_line(values, 0, None if place is None else place.positions)
    filled = _merged(values, (limits or UNBOUNDED).clip(line))
    return Imputation(filled, None, np.zeros((0, 2), int), {"straight line": 1.0}, None, (0,))


def _averaged(
    job: Job,
    run: Fitting | None,
    values: np.ndarray,
    weights: np.ndarray | None,
    limits: Bounds | None,
    axes: Sequence[Axis],
) -> Imputation:
    layout = layout_of(values.astype(float), job.method.smooth, [a.coordinate() for a in axes])
    mode, holes = layout.variable_mode, np.isnan(values)
    far = slips(values, mode)
    data = np.where(far > 0, np.nan, values.astype(float))
    setting = Setting(
        layout, dense.excess_variance(weights, mode), job.dtype, tuple(job.key.tolist())
    )
    limits = limits or bounds_shown_by(data, mode)
    censored = not limits.hold_for(data)
    trials: list[Trial] = []

    def low_rank(held: np.ndarray, worth_growing: Callable[[Tucker], bool]) -> Tucker:
        assert run is not None
        trials.append(run.trial(dense.in_job_layout(job, held), worth_growing=worth_growing))
        return trials[-1].model

    contest = Contest(data, setting, UNBOUNDED if censored else limits, low_rank if run else None)
    final = Attempt(data, setting, contest.folds[-1].attempt.fields)
    errors, fit = Errors(contest, final, holes), None
    warnings = [*doubts.unseen_parts(values, layout, axes)]
    if run is not None:
        trial = sorted(trials, key=lambda trial: sum(trial.state.rank))[len(trials) // 2]
        fit = run.final(trial, warn=False)
        final.model = fit.tucker
        fit = dataclasses.replace(fit, validation_error=contest.rmse)
        warnings += run.doubts.cut_short
    guess = data
    if holes.any():
        guess = contest.averaged(final)
        warnings += doubts.uselessness(contest)
        if run is not None and fit is not None and contest.shares.keys() & {LOW_RANK, RESIDUAL}:
            warnings += run.doubts.too_few if trial.beats_mean else []
            warnings += doubts.extrapolation(contest, expanded(fit.tucker) - expanded(trial.rival))
    if censored:
        guess = mean_within(limits, guess, contest.units * np.sqrt(errors.of(contest.predictions)))
    for warning in warnings:
        raise_warning(warning)
    outliers = np.argwhere(far)[np.argsort(-far[far > 0], kind="stable")]
    filled = _merged(values, limits.clip(guess))
    return Imputation(filled, fit, outliers, contest.summary(), mode, layout.ordered, errors)


def _outliers_of(fit: Fit, job: Job) -> np.ndarray:
    return np.zeros((0, len(job.shape)), int)


def _merged(values: np.ndarray, guess: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), guess.astype(values.dtype), values)
