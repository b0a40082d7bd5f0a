"""Counts: a negative binomial with a log link."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, ndtri, xlogy
from jax.typing import ArrayLike

from irtd_jax.likelihoods.base import Likelihood


@dataclasses.dataclass(frozen=True)
class Counts(Likelihood):
    """y has the mean μ = exp(η) and the variance μ + φ μ². This is ``likelihood="counts"``.

    Args:
        dispersion: φ, which the fit learns. It is about 0 for Poisson counts. Early in a fit it
            also holds what the model has not yet explained, which keeps the steps short.

    >>> round(float(jnp.exp(Counts(1.0).log_prob(jnp.zeros(()), jnp.zeros(())))), 3)
    0.5
    """

    dispersion: ArrayLike = 1.0

    NORMALISED = True
    LEARNED: ClassVar[tuple[str, ...]] = ("dispersion",)
    SUPPORT = "whole numbers of at least 0"

    def log_prob(self, y: Array, eta: Array) -> Array:
        size, odds = 1 / self.dispersion, eta + jnp.log(self.dispersion)
        ways = -betaln(y + 1, size) - jnp.log(y + size)
        return ways - size * jax.nn.softplus(odds) - y * jax.nn.softplus(-odds)

    def mean(self, eta: Array) -> Array:
        return jnp.exp(eta)

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y == y.round())

    def learn(self, y: Array, eta: Array, weights: Array) -> Self:
        # A scoring step of the Gaussian pseudo-likelihood (Carroll and Ruppert, 1982), since
        # float32 cannot follow the exact likelihood toward the Poisson limit.
        mean = self.mean(jnp.minimum(eta, 35))  # whose square float32 can hold
        trust = weights / (1 + self.dispersion * mean) ** 2
        excess = jnp.sum(trust * ((y - mean) ** 2 - mean)) / (jnp.sum(trust * mean**2) + 1e-30)
        # The fit follows φ an iteration late, so whole steps both ways could swing for ever.
        excess = jnp.minimum(excess, (excess + self.dispersion) / 2)
        return self.replace(dispersion=jnp.clip(excess, self.dispersion / 4 + 1e-7, 100))

    def quantile(self, level: Array, mean: Array, error: Array) -> Array:
        # Wilson and Hilferty's, for the gamma law of the same mean and variance.
        spread = (1 / mean + self.dispersion + (error / mean) ** 2) / 9
        return jnp.round(mean * jnp.maximum(1 - spread + ndtri(level) * jnp.sqrt(spread), 0) ** 3)

    def deviance(self, y: Array, eta: Array) -> Array:
        mean, size = self.mean(eta), 1 / self.dispersion
        return 2 * (xlogy(y, y) - y * eta - (y + size) * jnp.log1p((y - mean) / (mean + size)))
