"""Filling data that lies across devices, without gathering it.

The low-rank model is of the whole. Each process then weighs the other ways against it on each of
its own blocks, so that no block's values reach another.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irtd_jax.driver.doubts import raise_warning
from irtd_jax.driver.fitting import Fitting
from irtd_jax.driver.job import Job
from irtd_jax.filling import dense
from irtd_jax.filling.constants import DECISIVE, LARGEST_BLOCK
from irtd_jax.filling.contest import Contest
from irtd_jax.filling.doubts import uselessness
from irtd_jax.filling.result import Imputation
from irtd_jax.filling.study.bounds import UNBOUNDED, Bounds, bounds_shown_by
from irtd_jax.filling.study.layout import layout_of
from irtd_jax.filling.study.screening import mistakes
from irtd_jax.filling.ways.attempt import LOW_RANK, MEAN, Setting
from irtd_jax.observations import split_of
from irtd_jax.observations.mesh import expand_on_parts
from irtd_jax.tucker import Tucker, expanded


def impute_on_devices(job: Job, run: Fitting, bounds: Bounds | None) -> Imputation:
    """The job's result, sharded like its data."""
    held = job.held_out()
    trial = None if held is None else run.trial(held)
    blocks = (
        trial is not None and math.prod(job.values.sharding.shard_shape(job.shape)) <= LARGEST_BLOCK
    )
    fit = run.final(trial, warn=not blocks)
    model, by_mean = jax.device_get(fit.tucker), trial is not None and not trial.beats_mean
    filled = _by_model(job, model, by_mean, bounds if job.validated else bounds or UNBOUNDED)
    ways = {(MEAN if by_mean else LOW_RANK).name: 1.0}
    if blocks and trial is not None:
        filled, contests = _by_blocks(job, filled, held, trial.model, model, bounds)
        if contests:
            ways = _mean_shares([contest.summary() for contest in contests])
            error = math.sqrt(np.mean([contest.rmse**2 for contest in contests]))
            fit = dataclasses.replace(fit, validation_error=error)
        doubts = [*run.doubts.empty_slices, *run.doubts.cut_short]
        for doubt in doubts + (run.doubts.too_few if not contests else [*uselessness(contests[0])]):
            raise_warning(doubt)
    none = np.zeros((0, len(job.shape)), int)
    return Imputation(filled, fit, none, ways, None, fit.ordered_modes, _wrap=lambda array: array)


def _by_model(job: Job, model: Tucker, by_mean: bool, bounds: Bounds | None) -> jax.Array:
    """The low-rank model or the mean in the holes, each device filling its own.

    With no ``bounds``, data that is never negative, or never outside 0 to 1, is filled so.
    """
    split: Any = split_of(job.values)

    def fill(data: jax.Array, seen: jax.Array, model: Tucker, limits: Any) -> jax.Array:
        guess = jnp.mean(data, where=seen) if by_mean else expand_on_parts(*model, split)
        if limits is None:
            positive, small = jnp.all(data >= 0, where=seen), jnp.all(data <= 1, where=seen)
            limits = jnp.where(positive, 0, -jnp.inf), jnp.where(positive & small, 1, jnp.inf)
        return jnp.where(seen, data, jnp.clip(guess, *limits))

    limits = bounds and [limit.astype(job.dtype) for limit in bounds]
    fill_in_place = jax.jit(fill, out_shardings=job.values.sharding)
    return fill_in_place(job.values, job.observed, model, limits)


def _by_blocks(
    job: Job,
    filled: jax.Array,
    held: jax.Array,
    trial: Tucker,
    model: Tucker,
    bounds: Bounds | None,
) -> tuple[jax.Array, list[Contest]]:
    """``filled`` with each of this process's blocks filled again by the average of the ways."""
    weights = 1 if job.weights is None else job.weights
    spread = jax.jit(
        lambda *arrays: [jnp.broadcast_to(array, job.shape) for array in arrays],
        out_shardings=filled.sharding,
    )
    parts = (array.addressable_shards for array in (filled, *spread(job.observed, held, weights)))
    blocks, contests, done = [], [], {}
    for shard, *others in zip(*parts, strict=True):
        place = str(shard.index)  # a block may be held by several devices
        if place not in done:
            block, seen, hidden, say = (np.asarray(part.data) for part in (shard, *others))
            done[place] = block
            if np.count_nonzero(hidden) >= DECISIVE and not seen.all():
                models = _cut(trial, shard.index), _cut(model, shard.index)
                values = np.where(seen, block.astype(float), np.nan)
                contest, guess = _averaged(job, values, say * seen, hidden, *models, bounds is None)
                limits = [
                    np.broadcast_to(end, job.shape)[shard.index] for end in bounds or UNBOUNDED
                ]
                done[place] = np.where(seen, block, np.clip(guess, *limits).astype(block.dtype))
                contests.append(contest)
        blocks.append(jax.device_put(done[place], shard.device))
    return jax.make_array_from_single_device_arrays(job.shape, filled.sharding, blocks), contests


def _averaged(
    job: Job,
    values: np.ndarray,
    weights: np.ndarray,
    held: np.ndarray,
    trial: Tucker,
    model: Tucker,
    bounded: bool,
) -> tuple[Contest, np.ndarray]:
    layout = layout_of(values, job.method.smooth, [None] * values.ndim)
    data = np.where(mistakes(values, layout) > 0, np.nan, values)
    excess = dense.excess_variance(weights, layout.variable_mode)
    setting = Setting(layout, excess, job.dtype, tuple(job.key.tolist()))
    bounds = bounds_shown_by(data, layout.variable_mode) if bounded else UNBOUNDED
    contest = Contest(data, setting, bounds, expanded(trial), held & ~np.isnan(data))
    contest.final.low_rank = expanded(model)
    return contest, bounds.clip(contest.final.averaged(contest.shares, bounds))


def _cut(model: Tucker, index: Sequence[slice]) -> Tucker:
    return Tucker(
        model.core, [factor[rows] for factor, rows in zip(model.factors, index, strict=True)]
    )


def _mean_shares(summaries: list[dict[str, float]]) -> dict[str, float]:
    total = sum(map(collections.Counter, summaries), collections.Counter())
    return {name: share / len(summaries) for name, share in total.most_common()}
