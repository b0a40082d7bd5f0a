"""The holes given the rest: their mean, or a draw, by preconditioned conjugate gradients."""

from typing import NamedTuple

import jax
import numpy as np

from irtd_jax.filling.gp.bases import Array, Prior, transform
from irtd_jax.filling.structure.layout import Kind, Kinds


class Noisy(NamedTuple):
    """Observed ``values`` with noise of their own, of variance 1 / ``precision``."""

    precision: np.ndarray  # 0 in a hole
    values: np.ndarray


class Effort(NamedTuple):
    """The most steps, and the step's RMS, in deviations of a lone hole, at which they stop."""

    steps: int
    tolerance: float


def conditional(
    prior: Prior,
    start: Array,
    free: Array,
    noise: Array | None,
    noisy: Noisy | None,
    effort: Effort,
    power: float,
    *,
    kinds: Kinds,
) -> Array:
    """``start`` with its ``free`` cells h solved from Q_hh x_h = −Q_ho x_o + (U S^−½ ε)_h.

    With no ``noise`` ε that is their conditional mean, and with ε standard normal a draw. ``noisy``
    adds precision · (x − values) to the left side. The preconditioner is (U S^power Uᵀ)_hh. Each
    sample is a system of its own, with its own step lengths.

    >>> rotation = np.array([[1.0, 1], [1, -1]]) / 2**0.5
    >>> prior = Prior([rotation], np.array([1.8, 0.2]), 0.0)  # a correlation of 0.8
    >>> start, free = np.array([1.0, 0]), np.array([False, True])
    >>> kinds = (Kind.VARIABLES,)
    >>> conditional(prior, start, free, None, None, Effort(5, 0), 0.5, kinds=kinds).round(3)
    array([1. , 0.8])
    """
    xp = start.__array_namespace__()
    precision, preconditioner = 1 / prior.spectrum, prior.spectrum**power
    coupled = tuple(mode for mode, kind in enumerate(kinds) if kind != Kind.SAMPLES)

    def filtered(values: Array, gain: np.ndarray) -> Array:
        return transform(transform(values, prior, kinds) * gain, prior, kinds, inverse=True)

    def dot(one: Array, other: Array) -> Array:
        return xp.sum(one * other, axis=coupled, keepdims=True)

    def ratio(top: Array, bottom: Array) -> Array:
        return top / xp.where(bottom > xp.finfo(start.dtype).tiny ** 0.5, bottom, xp.inf)

    pull = -transform(start - prior.mean, prior, kinds) * precision
    if noise is not None:
        pull += noise * xp.sqrt(precision)
    residual, give = transform(pull, prior, kinds, inverse=True), free.astype(start.dtype)
    if noisy is not None:
        residual += noisy.precision * (noisy.values - start)
        give /= xp.sqrt(1 + noisy.precision / xp.mean(precision))
    enough = effort.tolerance**2 * xp.sum(free, dtype=start.dtype) / xp.mean(precision)

    def step(carry: tuple) -> tuple:
        count, values, residual, direction, last, _ = carry
        preconditioned = give * filtered(give * residual, preconditioner)
        size = dot(residual, preconditioned)
        direction = preconditioned + ratio(size, last) * direction
        bent = filtered(direction, precision)
        if noisy is not None:
            bent += noisy.precision * direction
        length = ratio(size, dot(direction, bent))
        move = length * direction
        return count + 1, values + move, residual - length * bent, direction, size, xp.sum(move**2)

    def unfinished(carry: tuple) -> Array:
        return (carry[0] < effort.steps) & (carry[-1] > enough)

    zero = xp.zeros_like(start)
    carry = (0, start, residual, zero, dot(zero, zero), xp.asarray(xp.inf, dtype=start.dtype))
    if isinstance(start, jax.Array):
        return jax.lax.while_loop(unfinished, step, carry)[1]
    while unfinished(carry):
        carry = step(carry)
    return carry[1]
