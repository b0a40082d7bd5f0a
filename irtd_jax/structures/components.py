"""The terms of a finished CP fit, in the form in which they are read."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import Estimate
from irtd_jax.engine.source import is_shared
from irtd_jax.engine.state import State
from irtd_jax.observations.base import take
from irtd_jax.priors.constraints import Constraint
from irtd_jax.structures.terms import Terms, by_source, offset_count
from irtd_jax.tucker import matmul, squared


def estimates(state: State) -> tuple[Estimate, ...]:
    """Each source's terms, with unit columns that are mostly positive. They stand in one joint
    order, the largest first, and are followed by the source's offset and then by the padding."""
    terms, modes = Terms.in_data_units(state), state.modes
    free = [n for n in terms.factors if not isinstance(state.method.prior_on(n), Constraint)]
    gains = {n: _gains(factor, n in free) for n, factor in terms.factors.items()}
    terms = terms._replace(weights=terms.weights / by_source(modes, gains))
    scales = jnp.stack([noise.scale for noise in state.noises])[:, None]
    joint = terms._replace(weights=terms.weights / scales).order(1.0)
    offsets, capacity = offset_count(len(modes)), len(joint)
    found = []
    for weights, numbers in zip(terms.weights, modes, strict=True):
        own = dict(gains)
        alone = [n for n in numbers if n in free and sum(m.count(n) for m in modes) == 1]
        for n in alone[:1]:  # it takes the weights' signs
            own[n], weights = own[n] * _phases(weights), weights * _phases(weights).conj()
        places = jnp.argsort(jnp.where(take(weights, joint) == 0, 2, terms.offsets), stable=True)
        places = places[: capacity - max(offsets - 1, 0)].astype(np.int32)
        order = take(joint, places)
        weights = take(weights, order)
        changes = [take(jnp.diag(own[n]), order, axis=1) * (weights != 0)[None] for n in numbers]
        factors = tuple(map(matmul, (terms.factors[n] for n in numbers), changes))
        rank = jnp.maximum(jnp.sum(weights != 0, dtype=np.int32, keepdims=True), 1)
        # An offset's column in a shared factor was not fitted, and so has no variance.
        changes = [
            change * (places >= offsets)[None] if is_shared(n, modes) else change
            for n, change in zip(numbers, changes, strict=True)
        ]
        labels = jnp.where(places < offsets, -1 - places, places - offsets) if offsets else None
        found.append(Estimate(weights, factors, rank, tuple(changes), labels))
    return tuple(found)


def _gains(factor: Array, signed: bool) -> Array:
    """(R,): what brings each column to unit norm and, if ``signed``, mostly above zero."""
    peaks = jax.lax.stop_gradient(jnp.max(jnp.abs(factor), axis=0))
    peaks = jnp.where(peaks > 0, peaks, 1)
    squares = jnp.sum(squared(factor / peaks[None]), axis=0)
    gains = 1 / (peaks * jnp.sqrt(jnp.where(squares > 0, squares, 1)))
    if signed:
        gains = gains * _phases(jnp.sum(factor * jnp.abs(factor / peaks[None]), axis=0)).conj()
    return gains.astype(factor.dtype)


def _phases(values: Array) -> Array:
    values = jnp.where(values == 0, 1, values)
    return values / jnp.abs(values)
