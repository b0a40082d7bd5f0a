"""Filling data that lies across devices, without gathering it.

The low-rank model is of the whole. Each process then weighs the other ways against it on each of
its own blocks, so that no block's values reach another.
"""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from irtd_jax.cautions import (
    ConvergenceWarning,
    EmptySliceWarning,
    RankLimitWarning,
    TooFewObservationsWarning,
    warn,
)
from irtd_jax.driver.fitting import Callback, Fitting, fitting
from irtd_jax.driver.job import Job
from irtd_jax.filling import cautions, pipeline
from irtd_jax.filling.axes import Axis
from irtd_jax.filling.calibration import Calibration
from irtd_jax.filling.candidates.low_rank import LowRank
from irtd_jax.filling.candidates.mean import Mean
from irtd_jax.filling.fold import Fold
from irtd_jax.filling.result import Imputation
from irtd_jax.filling.stacking import Stacker
from irtd_jax.filling.structure.bounds import UNBOUNDED, Bounds
from irtd_jax.filling.structure.inference import Known
from irtd_jax.observations import split_of
from irtd_jax.observations.mesh import expand_on_parts
from irtd_jax.tucker import Tucker

LARGEST_BLOCK = 10**7  # cells. A larger one stays on its device, and gets the low-rank model alone


class _Solved(NamedTuple):
    """The models of the whole, cut to one ``block``: the ``trial``, and the ``final`` one."""

    run: Fitting
    trial: Tucker
    final: Tucker
    block: Sequence[slice] = ()
    progress: bool = False  # the run's own bar is open

    def running(self, screened: np.ndarray) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()

    def show(self, stage: str) -> None:
        self.run.show(stage)

    def is_costly(self) -> bool:
        return False

    def fit(self, fold: Fold) -> Tucker:
        core, factors = self.trial if fold.test else self.final
        return Tucker(core, [a[rows] for a, rows in zip(factors, self.block, strict=True)])


def impute_on_devices(
    job: Job,
    bounds: Bounds | None,
    ways: frozenset[str] | None,
    progress: bool | None,
    callback: Callback,
) -> Imputation:
    """The job's result, sharded like its data."""
    small = math.prod(job.values.sharding.shard_shape(job.shape)) <= LARGEST_BLOCK
    small &= job.is_real_gaussian
    with fitting(job.alone, progress, callback) as run:
        held = job.held_out()
        trial = None if held is None else run.trial([held])
        fit = run.final(trial, warn=trial is None or not small)[0]
        model, by_mean = jax.device_get(fit.compact), trial is not None and not trial.beats_mean
        filled = _by_model(job, model, by_mean, bounds if job.validated else bounds or UNBOUNDED)
        shares, blocks = {(Mean if by_mean else LowRank).name: 1.0}, list[Calibration]()
        if small and trial is not None:
            solved = _Solved(run, trial.model, model)
            filled, blocks = _by_blocks(job, filled, held, solved, bounds, ways)
            kinds = [EmptySliceWarning, ConvergenceWarning, RankLimitWarning]
            for warning in run.warnings_of(*kinds, *[TooFewObservationsWarning] * (not blocks)):
                warn(warning)
    if blocks:
        total = sum((collections.Counter(block.ways) for block in blocks), collections.Counter())
        shares = {name: share / len(blocks) for name, share in total.most_common()}
        error = math.sqrt(np.mean([block.rmse**2 for block in blocks]))
        fit = dataclasses.replace(fit, validation_error=error)
        for warning in cautions.about_the_fill(blocks[0]):
            warn(warning)
    none = np.zeros((0, len(job.shape)), int)
    return Imputation(filled, fit, none, shares, None, fit.ordered_modes)


def _by_model(job: Job, model: Tucker, by_mean: bool, bounds: Bounds | None) -> jax.Array:
    """The low-rank model or the mean in the holes, each device filling its own.

    With no ``bounds``, data that is never negative, or never outside 0 to 1, is filled so.
    """
    split: Any = split_of(job.values)

    def fill(data: jax.Array, seen: jax.Array, model: Tucker, limits: Any) -> jax.Array:
        guess = job.method.family.mean(expand_on_parts(*model, split))
        guess = jnp.mean(data, where=seen) if by_mean else guess
        if data.dtype.kind == "c":
            return jnp.where(seen, data, guess)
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
    solved: _Solved,
    bounds: Bounds | None,
    ways: frozenset[str] | None,
) -> tuple[jax.Array, list[Calibration]]:
    """``filled`` with each of this process's blocks filled again, through the pipeline."""
    spread = jax.jit(
        lambda *arrays: [jnp.broadcast_to(array, job.shape) for array in arrays],
        out_shardings=filled.sharding,
    )
    arrays = filled, *spread(job.observed, held, 1 if job.weights is None else job.weights)
    known = Known([Axis()] * len(job.shape), job.method, job.dtype, tuple(job.key.tolist()))
    blocks, calibrations, done = [], [], {}
    for shard, *others in zip(*(array.addressable_shards for array in arrays), strict=True):
        place = str(shard.index)  # a block may be held by several devices
        if place not in done:
            block, seen, hidden, weights = (np.asarray(part.data) for part in (shard, *others))
            done[place] = block
            if np.count_nonzero(hidden) >= Stacker.decisive and not seen.all():
                values, solver = (
                    np.where(seen, block.astype(float), np.nan),
                    solved._replace(block=shard.index),
                )
                own = known._replace(
                    bounds=bounds and Bounds(*(_cut(end, shard.index) for end in bounds))
                )
                fitted = pipeline.fit(
                    values, 1.0 * weights * seen, own, solver, ways, held=[hidden]
                )
                done[place] = np.where(seen, block, fitted.calibration.filled.astype(block.dtype))
                calibrations.append(fitted.calibration)
        blocks.append(jax.device_put(done[place], shard.device))
    return jax.make_array_from_single_device_arrays(
        job.shape, filled.sharding, blocks
    ), calibrations


def _cut(array: np.ndarray, block: Sequence[slice]) -> np.ndarray:
    """The ``block`` of an array that broadcasts to the data."""
    pairs = zip(block[len(block) - array.ndim :], array.shape, strict=True)
    return array[tuple(rows if length > 1 else slice(None) for rows, length in pairs)]
