"""Counts whose rate is the model itself, so that its terms add."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.likelihoods.counts import Counts
from irtd_jax.likelihoods.least_squares import LeastSquares
from irtd_jax.likelihoods.working import Iterate, Working
from irtd_jax.observations import Observations
from irtd_jax.tucker import Tucker, inner, squared
from irtd_jax.updates.multiplicative import LEAST_RATE, rates_at


@dataclasses.dataclass(frozen=True)
class AdditiveCounts(Counts):
    """y has the mean μ = η and the variance c μ + φ μ². `CP` has it under ``nonnegative=True``.

    The rates are fitted by the Poisson likelihood, which is right on average whatever the variance
    is. That enters where components are counted, and in the standard errors and intervals.

    Args:
        dispersion: φ, which is above 0 where each cell's rate strays from the model's.
        fano_factor: c, which is above 1 where events come in bursts.

    >>> AdditiveCounts().mean(jnp.array([3.0])).tolist()
    [3.0]
    """

    fano_factor: ArrayLike = 1.0

    ADDITIVE = True
    LEARNED = ("dispersion", "fano_factor")

    @property
    def name(self) -> str:
        return "additive counts"

    def mean(self, eta: Array) -> Array:
        return jnp.maximum(eta, LEAST_RATE)

    def error_of_mean(self, eta: Array, error: Array) -> Array:
        return error

    def log_prob(self, y: Array, eta: Array) -> Array:
        return self._negative_binomial(eta).log_prob(y, jnp.log(self.mean(eta)))

    def deviance(self, y: Array, eta: Array) -> Array:
        return self._negative_binomial(eta).deviance(y, jnp.log(self.mean(eta)))

    def quantile(self, level: Array, mean: Array, error: Array) -> Array:
        return self._negative_binomial(mean).quantile(level, mean, error)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        precision = 1 / (self.mean(eta) * self.variance_ratio(eta))  # Fisher's
        return (y - eta) * precision, precision

    def learn(self, y: Array, eta: Array, weights: Array) -> Self:
        # Over the events, and not the cells, y − μ has the mean c + φ μ. So no zero is read.
        ratios = self.variance_ratio(eta)
        trust = weights * y / ratios / (eta + ratios)
        trust /= jnp.sum(trust) + 1e-30
        rate, excess = inner(trust, eta), jnp.maximum(inner(trust, y - eta) - 1, 0)
        spread = trust * (eta - rate)
        slope = inner(spread, y - eta) / (inner(spread, eta - rate) + 1e-30)
        slope = jnp.clip(slope, 0, excess / self.mean(rate))
        return self.replace(dispersion=slope, fano_factor=1 + excess - slope * rate)

    def variance_ratio(self, eta: Array) -> Array:
        """c + φ μ, the variance over the mean."""
        return eta * self.dispersion + self.fano_factor

    def ratio_between(self, data: Observations, first: Tucker, second: Tucker) -> Array:
        """The harmonic mean of the `variance_ratio` where two models differ. The gap between their
        Poisson deviances, about Σ Δμ² / μ, is so many times Σ Δμ² / variance."""
        ours, theirs = rates_at(data, first), rates_at(data, second)
        weights = data.targets * ((ours - theirs) / (ours + theirs)) ** 2
        ratios = self.variance_ratio(jnp.maximum(ours, theirs))
        return (jnp.sum(weights) + 1e-30) / (inner(weights, 1 / ratios) + 1e-30)

    def started(self, data: Observations) -> tuple[Self, Array, Array]:
        scale = self.unit_for(data, data.scale)
        return self, scale, self.mean(jnp.sum(data.targets) / data.sampling.total) / scale

    def unit_for(self, data: Observations, scale: Array) -> Array:
        energy = inner(data.mask, squared(data.values))
        return jnp.sqrt(jnp.where(energy > 0, energy / data.sampling.total, 1))

    def adapted(self, data: Observations, model: Iterate) -> Self:
        return self

    def linearised(self, data: Observations, model: Iterate) -> tuple[Working, Self]:
        """The plain least-squares problem. It gives the errors and the core consistency, and is not
        what the sweep solves."""
        scaled = dataclasses.replace(data, values=data.values / model.scale)
        rates = rates_at(data, Tucker(model.scale * model.core, model.factors))
        learned = self.learn(data.values, rates, data.mask)
        return LeastSquares().linearised(scaled, model)[0], learned

    def levelled(self, working: Working) -> tuple[Working, Array | float]:
        return working, 1.0

    def _negative_binomial(self, eta: Array) -> Counts:
        """The law that has this mean and variance, with a log link."""
        return Counts(
            self.dispersion + jnp.maximum(self.fano_factor - 1, 0) / self.mean(eta) + 1e-7
        )
