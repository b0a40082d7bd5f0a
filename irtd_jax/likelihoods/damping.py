"""Keeping Newton's steps safe: one that overshoots is retried with more precision where it did.

The score stays as it is, so the fixed points do too.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.inputs.covariates import filled
from irtd_jax.likelihoods.working import Iterate, Working
from irtd_jax.observations import Observations
from irtd_jax.tucker import inner
from irtd_jax.updates.noise import resolution

T = TypeVar("T")


class Damping(NamedTuple):
    """What keeps Newton's steps safe where the log-likelihood is not quadratic."""

    # Of the mean precision, added to each where log p is concave and where it is not. A flat entry
    # would allow any step.
    floors: tuple[float, float] = 0.1, 1e-4
    saturated: float = 1e-4  # of the mean's usual slope in η: below it, the curvature is rounding
    overshoot: float = 1.5  # the true curvature along a step, over the assumed; below 2 it descends
    stiffening: float = 8.0  # the most that an entry's precision rises before the step is retried
    attempts: int = 6
    # The share of the residuals that must lie where log p is concave, at first and in the end, and
    # its rate of fall. Half of a Cauchy law's own do.
    concave: tuple[float, float] = 0.95, 1 / 3
    fall: float = 0.9
    widest: float = 1e6


@dataclasses.dataclass(frozen=True)
class OvershootTest:
    """Compares a likelihood's curvature along a step with what the ``working`` problem assumed."""

    data: Observations
    working: Working
    scale: Array  # the core's unit
    eta: Array  # where the step starts
    score: Array  # there
    score_at: Callable[[Array], Array]  # at another η
    damping: Damping

    def problem(self, precisions: Array) -> Working:
        """The working problem under other ``precisions``."""
        data = with_response(self.data, self.eta / self.scale, self.working.residual, precisions)
        return self.working._replace(data=data)

    def verdict(self, precisions: Array, moved: Iterate) -> tuple[Array, Array]:
        """The precisions for another attempt, and whether the step to ``moved`` was safe."""
        change = eta_at(self.data, moved) - self.eta
        bends = self.data.mask * (self.score - self.score_at(self.eta + change)) * change
        bends /= self.working.gain
        allowed = inner(precisions * change, change) + resolution(inner(self.eta, self.eta))
        secants = jnp.nan_to_num(bends / (change**2 + 1e-30), nan=np.inf)
        raised = jnp.clip(secants, precisions, self.damping.stiffening * precisions)
        return raised, jnp.sum(bends) <= self.damping.overshoot * allowed


def retried(
    tests: Mapping[int, OvershootTest],
    step: Callable[[dict[int, Working]], tuple[T, Mapping[int, Iterate]]],
    like: T,
) -> T:
    """The result of ``step``, which is shaped ``like`` this, once it passes all the ``tests``.

    ``step`` takes a working problem for each test, and also returns the model for each to judge.
    """
    if not tests:
        return step({})[0]
    attempts = max(test.damping.attempts for test in tests.values())

    def attempt(carry: tuple) -> tuple:
        precisions, _, _, count = carry
        result, moved = step({k: test.problem(precisions[k]) for k, test in tests.items()})
        verdicts = {k: test.verdict(precisions[k], moved[k]) for k, test in tests.items()}
        safe = functools.reduce(operator.and_, (passed for _, passed in verdicts.values()))
        return {k: raised for k, (raised, _) in verdicts.items()}, result, safe, count + 1

    start = {k: test.working.data.mask for k, test in tests.items()}, like, jnp.zeros((), bool), 0
    return jax.lax.while_loop(lambda carry: ~carry[2] & (carry[3] < attempts), attempt, start)[1]


def eta_at(data: Observations, model: Iterate) -> Array:
    """η, laid out like the values, with a harmless number in each hole."""
    return filled(model.scale * data.fitted(model.core, model.factors), data.mask)


def with_response(
    data: Observations, fitted: Array, residual: Array, weights: Array
) -> Observations:
    """The working response that leaves ``residual`` at the ``fitted`` values under ``weights``."""
    response = fitted + residual / jnp.where(weights > 0, weights, 1)
    return data.reweighted(jnp.where(weights > 0, response, 0), weights)
