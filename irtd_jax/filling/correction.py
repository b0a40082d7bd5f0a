"""`complete` for measurements: the fitted tensor, with the least change that makes it meet them.

That change δ minimises Σ |δ|² / v over the cells, subject to A(X + δ) = y. For amounts, v follows
the fitted size, so that a total is shared out in proportion, as in raking. Otherwise v is 1.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax import cautions
from irtd_jax.driver import programs
from irtd_jax.driver.fitting import fitting
from irtd_jax.driver.job import checked_job
from irtd_jax.engine.source import Sources
from irtd_jax.execution import linalg
from irtd_jax.execution.program import outside_traces
from irtd_jax.filling.structure.bounds import checked_bounds
from irtd_jax.inputs.measurements import Measurements
from irtd_jax.likelihoods.leaves import LeafScales
from irtd_jax.observations.measured import signs
from irtd_jax.tucker import inner, squared

MOST_STEPS = 300  # of conjugate gradients
ROUNDS = 8  # in each of which the cells that have passed a bound are held there
LEAST_SIZE = 0.05  # of the mean: a cell that the model leaves empty may still hold something
# A change is amplified noise if it is this many times what a random misfit of the cells would need,
# and over this share of the tensor's own norm.
AMPLIFIED, RUINOUS = 2.0, 0.5
_FOR_TABLES = "fill_categories", "columns", "max_gap", "ways", "treat"


@outside_traces
def corrected_tensor(
    data: Measurements, bounds: Any, progress: Any, callback: Any, **settings: Any
) -> np.ndarray:
    """The tensor. The arguments are `complete`'s."""
    for name in _FOR_TABLES:
        if (given := settings.pop(name)) is not None and given is not False:
            raise ValueError(f"{name} is for holes among entries, not Measurements: leave it out")
    limits = checked_bounds(bounds, data.shape)
    job = checked_job(data, **settings, unlisted_zeros=True)
    bounded = limits is not None and any(np.isfinite(limit).any() for limit in limits)
    if bounded and job.given.dtype.kind == "c":
        raise ValueError("complex values have no order, and so no bounds: leave them out")
    with fitting(job.alone, progress, callback) as run:
        (fit,), sources = run.fits(), job.alone.observe()
        model, noise = np.asarray(fit.reconstruct()), np.nan_to_num(np.asarray(fit.leaf_noise_std))

        def change(tensor: np.ndarray, variances: np.ndarray) -> tuple[Any, Any]:
            variances = (variances / (variances.max() or 1)).astype(job.dtype)
            return programs.call(
                _least_change, sources, noise, tensor.astype(model.dtype), variances
            )

        step, expected = change(model, np.ones(model.shape))
        unit = float(np.abs(model).max()) or 1
        size, whole = (np.linalg.norm(each / unit) for each in (step, model))
        if size > max(AMPLIFIED * expected / unit, RUINOUS * whole):
            cautions.warn(
                cautions.MisfitWarning(
                    "meeting these measurements would amplify their noise until it hid the tensor, "
                    "as undoing a blur does, so this is the model uncorrected: irtd.decompose(data)"
                    ".reconstruct() gives that with no warning"
                )
            )
            return model.clip(*limits).astype(model.dtype) if limits and bounded else model
        # No measurement is negative, and the model is only so far as it is wrong anyway.
        amounts = job.method.is_nonnegative(model.ndim) or (
            model.dtype.kind == "f"
            and np.all(job.values >= 0, where=job.observed)
            and np.linalg.norm(model.clip(max=0) / unit) <= size
        )
        if not (amounts or bounded):
            return model + step
        low, high = limits or (0, np.inf)
        tensor = model.clip(low, high)
        variances = model.clip(0) + LEAST_SIZE * abs(model).mean() if amounts else 0 * model + 1
        for _ in range(ROUNDS):
            free = tensor + change(tensor, variances)[0]
            tensor = free.clip(low, high)
            if (tensor == free).all():
                break
            variances = variances * (tensor == free)
        return tensor.astype(model.dtype)


def _least_change(
    sources: Sources, noise: Array, tensor: Array, variances: Array
) -> tuple[Array, Array]:
    """δ; and the norm that it would have, were the residual that of a random misfit of the cells.

    Measurements that contradict each other are met by least squares, under the leaves' ``noise``.
    """
    data: Any = sources[0].data
    levels = noise * data.gains / data.scale + 1e-30
    data = data.divided(jnp.maximum(levels / jnp.max(levels), float(np.exp(-LeafScales.REACH))))
    errors, roots = data.values - data.forward(tensor / data.scale), jnp.sqrt(variances)

    def normal(scaled: Array) -> Array:
        return roots * data.back(data.mask * data.forward(roots * scaled))

    slope, tol = roots * data.back(data.mask * errors), 100 * jnp.finfo(data.dtype).eps
    step = roots * linalg.conjugate_gradients(normal, slope, tol, jnp.int32(MOST_STEPS))
    random = data.forward(signs(data.shape, 0, tensor.dtype))
    variance = inner(data.mask, squared(errors)) / (inner(data.mask, squared(random)) + 1e-30)
    count = jnp.minimum(data.sampling.total, float(tensor.size))
    return data.scale * step, data.scale * jnp.sqrt(variance * count)
