"""R², the share of the observations' variance that a model explains."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.observations import Observations
from irtd_jax.tucker import inner, squared


def explained_share(data: Observations, values: Array, weights: Array, energy: Array) -> Array:
    """R² for a residual of this ``energy``. Constant values count as explained."""
    total, moment = (
        data.total((values, weights), of)
        for of in (lambda pair: pair[1].astype(data.dtype), lambda pair: pair[1] * pair[0])
    )
    spread = data.total((values, weights), lambda pair: pair[1] * squared(pair[0] - moment / total))
    return 1 - energy / jnp.where(spread <= 1e-10 * total, np.inf, spread)


def explained_among(data: Observations, means: Array, kept: Array) -> Array:
    """R² of the ``means``, in the data's units, at the observations that are ``kept``."""
    kept &= data.mask > 0
    # Beside a wild value that is not kept, the others' squares would underflow.
    size = jax.lax.stop_gradient(jnp.max(jnp.where(kept, jnp.abs(data.values), 0))) + 1e-30
    parts = data.values, data.values - means / data.scale
    (values, errors), weights = (jnp.where(kept, x, 0) / size for x in parts), kept * data.mask
    return explained_share(data, values, weights, inner(weights, squared(errors)))


def explained_by_leaf(data: Any, means: Array, kept: Array) -> Array:
    """`explained_among` for measurements: the mean of the leaves' own, each value counting once."""
    parts = map(data.operator.by_leaf, (data.values, data.flags, means, kept))
    shares = [
        explained_among(dataclasses.replace(data, values=values, flags=flags), *rest)
        for values, flags, *rest in zip(*parts, strict=True)
    ]
    counts = data.leaf_sums(jnp.sign(data.mask))
    return inner(counts, jnp.where(counts > 0, jnp.stack(shares), 0)) / data.sampling.total
