"""Putting a fit's predictions into the holes, and giving the result back as the data came."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irtd_jax.driver import doubts, remainder
from irtd_jax.driver.job import Job
from irtd_jax.driver.validation import Trial
from irtd_jax.fit import Fit
from irtd_jax.limits import require_memory
from irtd_jax.methods.state import State
from irtd_jax.observations import split_of
from irtd_jax.observations.mesh import expand_on_parts
from irtd_jax.tucker import Tucker

BYTES_PER_CELL = 48  # the result, the model, the masks and the remainder's work


def require_dense_room(job: Job) -> None:
    """Refuse to fill a shape that cannot be held."""
    remedy = "call decompose, and ask for the entries that you need with fit.predict(indices)"
    if job.sharded and job.given.listed:
        raise ValueError(f"complete would gather the sharded entries on one device: {remedy}")
    if not job.sharded:
        size = math.prod(job.shape) * BYTES_PER_CELL
        require_memory(size, f"filling a tensor of shape {job.shape}", remedy)


class Filler:
    """Fills one job's holes on the host, where a new rank costs no compile."""

    def __init__(self, job: Job, held: np.ndarray | None) -> None:
        self.values, self.seen = _dense(job, job.observed)
        # The remainder is worked out near unit size, where its squares are safe.
        self.unit = float(np.max(np.abs(self.values))) or 1.0
        self.scaled = (self.values / self.unit).astype(job.dtype)
        self.judged: tuple[State, remainder.Recipe] | None = None
        if held is not None:
            held = _dense(job, held)[1]
            self.chooser = remainder.Chooser(self.scaled, self.seen & ~held, held)

    def recipe(self, trial: State) -> remainder.Recipe:
        """The best way to fill with a model that has not seen the held-out entries."""
        if self.judged is None or self.judged[0] is not trial:
            ordered = tuple(trial.ordered.tolist())
            self.judged = trial, self.chooser.recipe(self._expanded(trial.tucker), ordered)
        return self.judged[1]

    def filled(self, fit: Fit, trial: Trial | None) -> tuple[np.ndarray, float | None]:
        """The data with its holes filled, and the RMSE of such values on the held-out entries."""
        guess, error = self._expanded(fit.tucker), fit.validation_error
        if trial is not None and not self.seen.all():
            recipe = self.recipe(trial.state)
            guess = remainder.apply(recipe, self.scaled, self.seen, guess, fit.ordered)
            error = recipe.error * self.unit
            self._warn_of_extrapolation(fit, trial, recipe)
        return np.where(self.seen, self.values, guess.astype(self.values.dtype) * self.unit), error

    def _warn_of_extrapolation(self, fit: Fit, trial: Trial, recipe: remainder.Recipe) -> None:
        """Two models that agree where they were tested should also agree in the holes."""
        apart = recipe.keep * (self._expanded(fit.tucker) - self._expanded(trial.rival))
        tested, filled = (
            np.sqrt(np.mean(apart[at] ** 2)) for at in (self.chooser.held, ~self.seen)
        )
        if filled > 3 * max(tested, recipe.error, 1e-4):
            doubts.raise_warning(
                f"the holes lie where the data says little: models that fit it about equally well "
                f"differ there by {filled * self.unit:.3g}, far above the held-out error of "
                f"{recipe.error * self.unit:.3g}. Treat the filled values as an extrapolation",
            )

    def _expanded(self, model: Tucker) -> np.ndarray:
        tensor = np.asarray(model.core) / self.unit
        for factor in model.factors:
            tensor = np.tensordot(tensor, np.asarray(factor), (0, 1))
        return tensor


def _dense(job: Job, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chosen values in an array that holds them exactly, zero elsewhere; and where they are."""
    values = np.asarray(job.values)
    exact = np.promote_types(values.dtype, np.float32) if values.dtype.kind == "f" else float
    values = np.where(chosen, values, 0).astype(exact, copy=False)
    if not job.given.listed:
        return values, chosen
    cells = np.ravel_multi_index(tuple(np.asarray(job.indices).T), job.shape)
    sums, counts = (np.bincount(cells, w, math.prod(job.shape)) for w in (values, chosen))
    means = (sums / np.maximum(counts, 1)).astype(exact)  # of repeated observations
    return means.reshape(job.shape), (counts > 0).reshape(job.shape)


def filled_on_devices(job: Job, fit: Fit, trial: Trial | None) -> jax.Array:
    """Sharded data with its holes filled by the low-rank model, each device filling its own."""
    split: Any = split_of(job.values)
    useless = trial is not None and not trial.beats_mean

    def fill(data: jax.Array, seen: jax.Array, model: Tucker) -> jax.Array:
        guess = jnp.mean(data, where=seen) if useless else expand_on_parts(*model, split)
        return jnp.where(seen, data, guess)

    fill_in_place = jax.jit(fill, out_shardings=job.values.sharding)
    return fill_in_place(job.values, job.observed, jax.device_get(fit.tucker))


def like(original: Any, result: Any) -> Any:
    """``result`` with the labels of a DataArray, or on the device of a JAX array."""
    if type(original).__name__ == "DataArray":
        return original.copy(data=result)
    if isinstance(original, jax.Array):
        return jax.device_put(result, original.sharding)
    return result
