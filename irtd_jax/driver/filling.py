"""Putting a fit's predictions into the holes, and giving the result back as the data came."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irtd_jax.driver import remainder
from irtd_jax.driver.job import Job
from irtd_jax.driver.validation import Trial
from irtd_jax.entries import Entries
from irtd_jax.fit import Fit
from irtd_jax.limits import require_memory
from irtd_jax.observations import split_of
from irtd_jax.observations.mesh import expand_on_parts
from irtd_jax.tucker import Tucker

BYTES_PER_CELL = 48  # the result, the model, the masks and the remainder's work


def require_dense_room(job: Job) -> None:
    """Refuse to fill a shape that cannot be held."""
    remedy = "call decompose, and ask for the entries that you need with fit.predict(indices)"
    if job.sharded and isinstance(job.data, Entries):
        raise ValueError(f"complete would gather the sharded entries on one device: {remedy}")
    if not job.sharded:
        size = math.prod(job.shape) * BYTES_PER_CELL
        require_memory(size, f"filling a tensor of shape {job.shape}", remedy)


def filled(job: Job, fit: Fit, trial: Trial | None) -> tuple[Any, float | None]:
    """The data with its holes filled, and the RMSE that the filled values had when held out."""
    if job.sharded:
        return _filled_on_devices(job, fit, trial), fit.validation_error
    values, seen = _dense(job, job.observed())
    # The remainder is worked out near unit size, where its squares are safe.
    unit = float(np.max(np.abs(values))) or 1.0
    prediction, error = _expanded(fit.tucker, unit, job), fit.validation_error
    if trial is not None and not seen.all():
        scaled, held = (values / unit).astype(job.dtype), _dense(job, trial.held)[1]
        model = _expanded(trial.state.tucker, unit, job)
        recipe = remainder.choose(scaled, seen & ~held, held, model, fit.ordered)
        prediction = remainder.apply(recipe, scaled, seen, prediction, fit.ordered)
        error = recipe.error * unit
    return np.where(seen, values, prediction.astype(values.dtype) * unit), error


def _expanded(model: Tucker, unit: float, job: Job) -> np.ndarray:
    # On the host, since each new rank would cost a compile.
    tensor = np.asarray(model.core, job.dtype) / unit
    for factor in model.factors:
        tensor = np.tensordot(tensor, np.asarray(factor), (0, 1))
    return tensor


def _dense(job: Job, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chosen values in an array that holds them exactly, zero elsewhere; and where they are."""
    values = np.asarray(job.values)
    exact = np.promote_types(values.dtype, np.float32) if values.dtype.kind == "f" else float
    values = np.where(chosen, values, 0).astype(exact, copy=False)
    if not isinstance(job.data, Entries):
        return values, chosen
    cells = np.ravel_multi_index(tuple(np.asarray(job.data.indices).T), job.shape)
    sums, counts = (np.bincount(cells, w, math.prod(job.shape)) for w in (values, chosen))
    means = (sums / np.maximum(counts, 1)).astype(exact)  # of repeated observations
    return means.reshape(job.shape), (counts > 0).reshape(job.shape)


def _filled_on_devices(job: Job, fit: Fit, trial: Trial | None) -> jax.Array:
    split, useless = split_of(job.data), trial is not None and not trial.beats_mean

    def fill(data: jax.Array, seen: jax.Array, model: Tucker) -> jax.Array:
        guess = jnp.mean(data, where=seen) if useless else expand_on_parts(*model, split)
        return jnp.where(seen, data, guess)

    fill_in_place = jax.jit(fill, out_shardings=job.data.sharding)
    return fill_in_place(job.data, job.observed(), jax.device_get(fit.tucker))


def like(original: Any, result: Any) -> Any:
    """``result`` with the labels of a DataArray, or on the device of a JAX array."""
    if type(original).__name__ == "DataArray":
        return original.copy(data=result)
    if isinstance(original, jax.Array):
        return jax.device_put(result, original.sharding)
    return result
