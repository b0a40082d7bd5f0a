"""Filling data that lies across devices, without gathering it."""

from typing import Any

import jax
import jax.numpy as jnp

from irtd_jax.driver.job import Job
from irtd_jax.filling.study.bounds import Bounds
from irtd_jax.fit import Fit
from irtd_jax.observations import split_of
from irtd_jax.observations.mesh import expand_on_parts
from irtd_jax.tucker import Tucker


def filled_on_devices(job: Job, fit: Fit, by_mean: bool, bounds: Bounds | None) -> jax.Array:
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
    return fill_in_place(job.values, job.observed, jax.device_get(fit.tucker), limits)
