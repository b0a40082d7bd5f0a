"""What samples (n, I_2, ..., I_N) have shown, kept to fill new samples with."""

import dataclasses
from typing import Any

import numpy as np

from irtd_jax.driver.fitting import fitting
from irtd_jax.driver.job import checked_job
from irtd_jax.filling import dense
from irtd_jax.filling.average import Average
from irtd_jax.filling.constants import DEPTHS, EXACT, FEWEST_COMPARED
from irtd_jax.filling.study.bounds import UNBOUNDED, Bounds, checked_bounds
from irtd_jax.filling.study.layout import layout_of
from irtd_jax.filling.study.slices import rest_of
from irtd_jax.filling.ways.attempt import (
    DONORS,
    FIELD_OF,
    MEAN,
    OF_LOW_RANK,
    Attempt,
    Setting,
    Way,
    is_narrow_table,
)
from irtd_jax.filling.ways.donors import Donors
from irtd_jax.filling.ways.gaussian import Gaussian
from irtd_jax.filling.ways.simple import series_mean
from irtd_jax.fit import Fit
from irtd_jax.methods.auto import Auto
from irtd_jax.tucker import expanded

BATCH = 2**15  # cells filled at once: one shape, so one compile however many samples come


@dataclasses.dataclass(frozen=True)
class Learned:
    """Everything is fixed: no new sample has any effect on another."""

    setting: Setting
    shares: dict[Way, np.ndarray]
    means: np.ndarray
    bounds: Bounds
    fields: dict[Way, Gaussian] = dataclasses.field(default_factory=dict)
    fit: Fit | None = None
    donors: Donors | None = None

    def fill(self, samples: np.ndarray) -> np.ndarray:
        """``samples`` with their NaN replaced."""
        filled = samples.copy()
        holey = np.flatnonzero(np.isnan(samples).reshape(len(samples), -1).any(axis=1))
        size = max(BATCH // samples[0].size, 1)
        for first in range(0, len(holey), size):
            rows = holey[first : first + size]
            batch = np.resize(np.arange(len(rows)), size)
            attempt = Attempt(samples[rows][batch].astype(float), self.setting)
            attempt.fields, attempt.means, attempt.donors = self.fields, self.means, self.donors
            if self.fit is not None:
                blank = np.isnan(attempt.data).all(rest_of(samples.ndim, 0), keepdims=True)
                projected = self.fit.project(np.where(blank, self.means, attempt.data))
                attempt.low_rank = expanded(projected.tucker)
            guess = self.bounds.clip(attempt.averaged(self.shares, self.bounds))
            filled[rows] = dense.merged(samples[rows], guess[: len(rows)])
        return filled


def learn(samples: np.ndarray, bounds: Any, smooth: Any, key: Any) -> Learned:
    """From floats (n, I_2, ..., I_N) with NaN in their holes."""
    method = Auto(validate=True, smooth=smooth)
    job = checked_job(samples, None, method, None, None, None, None, key)
    limits = checked_bounds(bounds, (1, *samples.shape[1:]))
    dense.require_room(job)
    values = dense.observations(job)[0].astype(float)
    layout = layout_of(values, job.method.smooth, [None] * values.ndim, samples=True)
    if np.count_nonzero(job.observed) < FEWEST_COMPARED or len(values) < 2:
        setting, means = Setting(layout, None, job.dtype, ()), series_mean(values, layout)
        return Learned(
            setting,
            {MEAN: np.ones((len(DEPTHS) + 1, max(values.shape)))},
            means,
            limits or UNBOUNDED,
        )
    narrow = is_narrow_table(values.shape, layout)
    with fitting(job, False, None) as run:
        average = Average(job, None if narrow else run, values, None, layout, limits)
    shares, final = average.contest.shares, average.final
    fields = {FIELD_OF[way]: final.field(FIELD_OF[way]) for way in shares if way in FIELD_OF}
    fit = average.fit if shares.keys() & set(OF_LOW_RANK) else None
    donors = final.as_donors().thinned() if DONORS in shares else None
    setting = final.setting._replace(effort=EXACT)
    return Learned(setting, shares, final.means, average.bounds, fields, fit, donors)
