"""The holes given the rest: their mean, or a draw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irtd_jax.filling.field.bases import Field, Kinds, analyse, synthesise


class Pull(NamedTuple):
    """Observations with noise of their own, of variance 1 / ``stiffness``. A hole has none."""

    stiffness: Array
    target: Array


def conditional(
    field: Field,
    start: Array,
    free: Array,
    noise: Array,
    pull: Pull | None,
    steps: Array,
    tolerance: Array,
    power: Array,
    *,
    kinds: Kinds,
) -> Array:
    """``start`` with its ``free`` cells h solved from Q_hh x_h = −Q_ho x_o + (U S^−½ ε)_h.

    With ``noise`` ε = 0 that is their conditional mean, and with ε standard normal a draw. ``pull``
    adds stiffness · (x − target) to the left side. Conjugate gradients, preconditioned by
    (U S^power Uᵀ)_hh, run for ``steps``, or until a step's RMS is below ``tolerance`` times the
    deviation of a lone hole. A good ``start`` therefore saves steps.

    >>> from irtd_jax.filling.field.bases import Kind
    >>> rotation = jnp.array([[1.0, 1], [1, -1]]) / 2**0.5
    >>> field = Field([rotation], jnp.array([1.8, 0.2]), 0.0)  # a correlation of 0.8
    >>> start, free = jnp.array([1.0, 0]), jnp.array([False, True])
    >>> kinds = (Kind.VARIABLES,)
    >>> solved = conditional(field, start, free, jnp.zeros(2), None, 5, 0, 0.5, kinds=kinds)
    >>> round(float(solved[1]), 3)
    0.8
    """
    precision, reach = 1 / field.spectrum, field.spectrum**power

    def filtered(values: Array, gain: Array) -> Array:
        return synthesise(analyse(values, field, kinds) * gain, field, kinds)

    core = analyse(start - field.mean, field, kinds)
    residual = synthesise(noise * jnp.sqrt(precision) - core * precision, field, kinds)
    give = free.astype(start.dtype)
    if pull is not None:
        residual += pull.stiffness * (pull.target - start)
        give *= jax.lax.rsqrt(1 + pull.stiffness / jnp.mean(precision))

    def step(carry: tuple) -> tuple:
        count, values, residual, direction, last, _ = carry
        preconditioned = give * filtered(give * residual, reach)
        size = jnp.vdot(residual, preconditioned, precision="highest")
        direction = preconditioned + _ratio(size, last) * direction
        bent = filtered(direction, precision)
        if pull is not None:
            bent += pull.stiffness * direction
        length = _ratio(size, jnp.vdot(direction, bent, precision="highest"))
        values, residual = values + length * direction, residual - length * bent
        return count + 1, values, residual, direction, size, jnp.sum((length * direction) ** 2)

    def unfinished(carry: tuple) -> Array:
        count, *_, moved = carry
        return (count < steps) & (moved > enough)

    enough = tolerance**2 * jnp.sum(free, dtype=start.dtype) / jnp.mean(precision)
    zero = jnp.zeros((), start.dtype)
    carry = (0, start, residual, jnp.zeros_like(start), zero, zero + jnp.inf)
    return jax.lax.while_loop(unfinished, step, carry)[1]


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 1e-30, top / bottom, 0)
