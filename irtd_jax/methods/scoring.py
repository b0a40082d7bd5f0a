"""Comparing two models on held-out entries, where some of those may be wrong."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.constants import FINEST, SUSPECT, WRONG, WRONG_IN_DETAIL
from irtd_jax.methods import uneven
from irtd_jax.methods.state import State
from irtd_jax.observations import Observations
from irtd_jax.tucker import Tucker
from irtd_jax.updates import scales, tails


class Comparison(NamedTuple):
    """The RMSE (2,) of a state and of its rival, without the values that are outliers to both."""

    own: Array  # with each slice in the state's unit
    plain: Array  # in the data's units
    outliers: Array  # how many


def compare(test: Observations, state: State, rival: Tucker, robust: Array) -> Comparison:
    """Score ``state`` and ``rival``, which is in the data's units, on ``test``."""
    noise, seen, gain = state.noise, test, jnp.ones((), test.dtype)
    ratio, factors = test.scale / state.scale, rival.factors
    if noise is not None:
        (seen, gain), ratio = uneven.in_units(test, state), jnp.ones_like(ratio)
        factors = uneven.times_rows(factors, -noise.units)
    models = [(state.core, state.factors), (rival.core / state.scale, factors)]
    misses = [ratio * jnp.abs(seen.standardised(seen.residual(x / ratio, a))) for x, a in models]

    least = jnp.minimum(*misses)
    typical = tails.TYPICAL * jnp.exp(jnp.sum(scales.safe_log(misses[0])) / test.sampling.total)
    limit = jnp.where(state.detailed, WRONG_IN_DETAIL, WRONG) * jnp.maximum(
        jnp.maximum(typical, jnp.sqrt(state.variance)), FINEST
    )
    if noise is not None:
        learned = SUSPECT * noise.knee * noise.spread * jnp.sqrt(noise.gain / gain)
        limit = jnp.where(noise.learning, learned, limit)
    wrong = least > jnp.where(robust, limit, np.inf)
    outliers = jnp.sum(wrong, dtype=test.dtype)
    count = jnp.maximum(test.sampling.total - outliers, 1)

    def errors(units: Array | float) -> Array:
        squares = jnp.stack([jnp.sum(jnp.where(wrong, 0, z * units) ** 2) for z in misses])
        return state.scale * jnp.sqrt(gain * squares / count)

    own = errors(1.0)
    plain = own if noise is None else errors(scales.product(test, noise.scales))
    return Comparison(own, plain, outliers)
