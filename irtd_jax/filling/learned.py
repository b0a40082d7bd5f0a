"""What samples (n, I_2, ..., I_N) have shown, kept to fill new samples with."""

import dataclasses
from typing import Any

import numpy as np

from irtd_jax.driver.fitting import fitting
from irtd_jax.driver.job import checked_job
from irtd_jax.filling import dense
from irtd_jax.filling.average import FEWEST, Average
from irtd_jax.filling.field.bases import Kind
from irtd_jax.filling.study.bounds import UNBOUNDED, Bounds, checked_bounds
from irtd_jax.filling.study.layout import layout_of
from irtd_jax.filling.study.slices import moments
from irtd_jax.filling.ways.attempt import (
    DONORS,
    FIELD_OF,
    MEAN,
    OF_LOW_RANK,
    Attempt,
    Setting,
    Way,
    expanded,
    is_narrow_table,
)
from irtd_jax.filling.ways.donors import Donors
from irtd_jax.filling.ways.gaussian import EXACT, Gaussian
from irtd_jax.filling.ways.simple import series_mean
from irtd_jax.methods.auto import Auto
from irtd_jax.tucker import Tucker

BATCH = 2**15  # cells filled at once: one shape, so one compile however many samples come


@dataclasses.dataclass(frozen=True)
class Components:
    """A low-rank model as a prior: a sample is N(mean + loadings · basis, noise)."""

    mean: np.ndarray  # (cells,)
    basis: np.ndarray  # (R, cells), for standard normal loadings
    noise: np.ndarray  # (cells,), a deviation

    def projected(self, samples: np.ndarray) -> np.ndarray:
        """Each sample's conditional mean, given the values that it has."""
        basis, found = self.basis / self.noise, np.empty((len(samples), len(self.mean)))
        for place, row in enumerate((samples.reshape(found.shape) - self.mean) / self.noise):
            seen = basis[:, ~np.isnan(row)]
            gram = seen @ seen.T + np.eye(len(seen))
            found[place] = np.linalg.solve(gram, seen @ row[~np.isnan(row)]) @ self.basis
        return (found + self.mean).reshape(samples.shape)


def components_of(model: Tucker, data: np.ndarray) -> Components:
    """From a model of ``data``, whose first mode lists the samples."""
    fitted = expanded(model).reshape(len(data), -1)
    mean, rank = fitted.mean(axis=0), model.core.shape[0]
    loadings = np.linalg.svd(np.asarray(model.factors[0], float), full_matrices=False)[0]
    basis = loadings.T @ (fitted - mean) / np.sqrt(len(data))
    count, _, noise = moments(data.reshape(fitted.shape) - fitted, (0,))
    typical = np.median(noise[noise > 0]) if noise.any() else 1
    floor = 1e-3 * fitted.std(axis=0) + 1e-9 * typical
    return Components(mean, basis, np.where(count > rank + 1, noise, typical).ravel() + floor)


@dataclasses.dataclass(frozen=True)
class Learned:
    """Everything is fixed: no new sample has any effect on another."""

    setting: Setting
    shares: dict[Way, np.ndarray]
    means: np.ndarray
    bounds: Bounds
    fields: dict[Way, Gaussian] = dataclasses.field(default_factory=dict)
    components: Components | None = None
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
            if self.components is not None:
                attempt.low_rank = self.components.projected(samples[rows])[batch]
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
    if np.count_nonzero(job.observed) < FEWEST or len(values) < 2:
        setting, means = Setting(layout, None, job.dtype, ()), series_mean(values, layout)
        return Learned(setting, {MEAN: np.ones(())}, means, limits or UNBOUNDED)
    narrow = is_narrow_table(values.shape, layout)
    with fitting(job, False, None) as run:
        average = Average(job, None if narrow else run, values, None, layout, limits)
    shares, final = average.contest.shares, average.final
    fields = {FIELD_OF[way]: final.field(FIELD_OF[way]) for way in shares if way in FIELD_OF}
    components = None
    if average.fit is not None and shares.keys() & set(OF_LOW_RANK):
        components = components_of(average.fit.tucker, final.data)
    donors = final.as_donors().thinned() if DONORS in shares else None
    setting = final.setting._replace(effort=EXACT)
    return Learned(setting, shares, final.means, average.bounds, fields, components, donors)
