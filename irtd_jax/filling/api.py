"""From a checked job to its filled data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from irtd_jax.driver.doubts import raise_warning
from irtd_jax.driver.fitting import Callback, fitting
from irtd_jax.driver.job import Job, checked_job, listed_if_faster
from irtd_jax.filling import dense
from irtd_jax.filling.average import Average
from irtd_jax.filling.axes import Axis
from irtd_jax.filling.constants import FEWEST_COMPARED, SPARE
from irtd_jax.filling.result import Imputation
from irtd_jax.filling.sharded import impute_on_devices
from irtd_jax.filling.study.bounds import UNBOUNDED, Bounds, bounds_shown_by, checked_bounds
from irtd_jax.filling.study.layout import layout_of
from irtd_jax.filling.study.scaling import by_variable
from irtd_jax.filling.ways.attempt import LINE, LOW_RANK, MEAN
from irtd_jax.filling.ways.simple import straight_line
from irtd_jax.fit import Fit
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.state import Method
from irtd_jax.tucker import expanded
from irtd_jax.updates.noise import degrees_of_freedom

VALIDATED = Auto(validate=True)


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
            return impute_on_devices(job, run, limits)
        values, cell_weights = dense.observations(job)
        axes = axes or [Axis()] * values.ndim
        if job.validated and np.count_nonzero(~np.isnan(values)) >= FEWEST_COMPARED:
            layout = layout_of(
                values.astype(float), job.method.smooth, [a.coordinate() for a in axes]
            )
            average = Average(job, None if series else run, values, cell_weights, layout, limits)
            return average.result(axes)
        if series:
            return _by_line(values, limits, axes[0])
        return _by_model(job, run.final(None), values, limits)


def _by_model(job: Job, fit: Fit, values: np.ndarray, limits: Bounds | None) -> Imputation:
    way, guess = LOW_RANK, expanded(fit.tucker)
    if job.validated:  # but too small for it: only a model with observations to spare is tested
        limits = limits or bounds_shown_by(values, None)
        free = degrees_of_freedom(np.array(fit.rank), np.array(job.shape, float))  # type: ignore[arg-type]
        if np.count_nonzero(job.observed) < free + SPARE:
            way, guess = MEAN, by_variable(values.astype(float), values.ndim - 1).centre
    filled = dense.merged(values, (limits or UNBOUNDED).clip(guess))
    outliers = dense.outliers_of(fit, job)
    return Imputation(filled, fit, outliers, {way.name: 1.0}, None, fit.ordered_modes)


def _by_line(values: np.ndarray, limits: Bounds | None, axis: Axis) -> Imputation:
    raise_warning("there are too few observations to hold any out: filled with straight lines")
    place = axis.coordinate()
    line = straight_line(values, 0, None if place is None else place.positions)
    filled = dense.merged(values, (limits or UNBOUNDED).clip(line))
    return Imputation(filled, None, np.zeros((0, 2), int), {LINE: 1.0}, None, (0,))
