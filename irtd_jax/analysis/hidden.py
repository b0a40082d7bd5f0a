"""Whether an operator hides part of a fitted model.

A random change of the core and the factors is measured, and then recovered from its measurements
by conjugate gradients. What cannot be recovered is what the measurements leave free.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from irtd_jax.engine.model import Part
from irtd_jax.engine.source import Sources
from irtd_jax.execution import linalg
from irtd_jax.observations.averaged import crossed
from irtd_jax.tucker import Tucker, expand, inner, kept_definite, matmul
from irtd_jax.updates import gauge

# Each restart aims anew at what is left, which a few directions of high gain would drown.
RESTARTS, STEPS = 4, 30
HIDDEN_SHARE = 0.002  # of the change's energy; about one free number of a small model


def hidden_share(call: Callable, sources: Sources, part: Part, whole: Sequence[int]) -> float:
    """The share of the model's free numbers that the measurements do not show, or 0 if it is
    negligible. ``call`` runs a function of the sources, and the ``whole`` modes have no factor."""
    free = np.isin(np.arange(len(part.factors)), whole, invert=True)
    shapes = [part.core.shape, *(factor.shape for factor in part.factors)]
    rng, dtype, first = np.random.default_rng(0), part.core.dtype, None
    change = rng.normal(size=sum(map(np.prod, shapes))).astype(dtype)
    for _ in range(RESTARTS):
        change, before, after = call(_unrecovered, sources, part, free, change)
        if after <= HIDDEN_SHARE * (first := first or before):
            return 0
    return float(min(after / first, 1))


def _unrecovered(sources: Sources, part: Part, free: Array, change: Array) -> tuple[Array, ...]:
    """What is left of a ``change``; and the energies by which it and that move the tensor."""
    data: Any = sources[0].data
    moved, seen = _tangent(part, data.sampling.seen, free), jnp.sign(data.mask)
    transposed = jax.linear_transpose(moved, change)

    def normal(change: Array) -> Array:
        return transposed(data.back(seen * data.forward(moved(change))).conj())[0].conj()

    left = change - linalg.conjugate_gradients(normal, normal(change), 1e-3, jnp.int32(STEPS))
    return left, *(inner(tensor, tensor) for tensor in map(moved, (change, left)))


def _tangent(part: Part, seen: Sequence[Array], free: Array) -> Callable[[Array], Array]:
    """The change of the tensor, in its ``seen`` slices, for a vector of changes of the core and the
    ``free`` factors. Each number in that moves it by about 1, however weak its slice or term is."""
    model = Tucker(
        part.core, [a * rows[:, None] for a, rows in zip(part.factors, seen, strict=True)]
    )
    if model.core.ndim > 1:
        model = gauge.normalise(*model, part.rank, seen)

    def whitening(mode: int) -> Array:
        gram = crossed(model, model, seen, mode)
        sizes = jnp.diag(gram).real
        live = sizes > 1e-10 * jnp.max(sizes)
        units = jnp.where(live, jax.lax.rsqrt(jnp.where(live, sizes, 1)), 0)
        gram = gram * jnp.outer(units, units) + jnp.diag(jnp.where(live, 1e-5, 1))
        return linalg.cholesky(kept_definite(gram))[1] * units[None] * free[mode]

    bases, unravel = [*map(whitening, range(len(seen)))], ravel_pytree(model)[1]

    def moved(change: Array) -> Array:
        core, rows = unravel(change)
        rows = [matmul(a, b) * s[:, None] for a, b, s in zip(rows, bases, seen, strict=True)]
        return jax.jvp(expand, (model.core, [*model.factors]), (core, rows))[1]

    return moved
