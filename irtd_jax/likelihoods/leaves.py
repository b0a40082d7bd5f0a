"""A noise level for each leaf of some linear measurements, which may differ in their units."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.likelihoods.base import Likelihood
from irtd_jax.likelihoods.least_squares import LeastSquares
from irtd_jax.likelihoods.slice_statistics import free_numbers
from irtd_jax.likelihoods.weights import KnownWeights
from irtd_jax.likelihoods.working import Iterate, Working, constant_model
from irtd_jax.observations import Observations
from irtd_jax.tucker import inner, squared


@dataclasses.dataclass(frozen=True)
class LeafScales(LeastSquares):
    """The solver fits each leaf divided by its deviation over σ, their geometric mean."""

    inner: LeastSquares  # the noise once the leaves are level
    logs: Array  # (L,), of what they are divided by
    units: Array  # (L,): each one's deviation over σ, in the user's units; 0 with no value

    # Leaves weigh as if their deviations were within this ratio. More would gain little, and what
    # only the noisier one sees would converge ever more slowly.
    REACH = math.log(30)
    STEPS = 8  # on a model that the noise has not seen, and for the leaves' leverages

    @classmethod
    def untrained(cls, noise: LeastSquares, data: Any) -> Self:
        """Nothing learned yet."""
        return cls(noise, jnp.zeros_like(data.gains), 1 / data.gains)

    @property
    def discounts(self) -> Array:
        return self.inner.discounts  # type: ignore[return-value]

    @property
    def reweights(self) -> bool:
        return True

    levelled = Likelihood.levelled  # type: ignore[assignment]
    unit_for = Likelihood.unit_for  # type: ignore[assignment]

    def undiscounted(self) -> Self:
        return self.replace(inner=self.inner.undiscounted())

    def started(self, data: Any) -> tuple[Self, Array, Array]:
        """The constant is the best multiple of A(1), if that is five standard errors from zero."""
        noise = self.adapted(data, constant_model(data, 0, data.scale))
        level = noise._level(data, data.scale)
        image = level.forward(jnp.ones(data.shape, data.values.dtype))
        moment, size = jnp.sum(image.conj() * level.targets), inner(level.mask, squared(image))
        total = data.sampling.total
        explained = squared(moment) / (size := jnp.maximum(size, 1e-3 * total))
        clear = explained * total > 25 * (inner(level.targets, level.values) - explained)
        return noise, data.scale, jnp.where(clear, moment / size, 0)

    def adapted(self, data: Observations, model: Iterate) -> Self:
        def step(_: Array, noise: Self) -> Self:
            return noise.linearised(data, model)[1]

        plain = jax.lax.fori_loop(0, self.STEPS, step, self.replace(inner=LeastSquares()))
        if type(self.inner) is LeastSquares:
            return plain
        noise = self.inner.adapted(plain._level(data, model.scale), model)
        return jax.lax.fori_loop(0, self.STEPS, step, plain.replace(inner=noise))

    def linearised(self, data: Any, model: Iterate) -> tuple[Working, Self]:
        level = self._level(data, model.scale)
        working, noise = self.inner.linearised(level, model)
        seen: Any = working.data
        working = working._replace(data=seen.with_gain_at(model.core, model.factors))

        counts = level.leaf_sums(working.inliers)
        shares = counts / jnp.sum(counts)
        taken = jnp.minimum(free_numbers(model, data.sampling) / data.sampling.total, 0.9)
        # A leaf that the model follows closely leaves less residual, and would gain weight for it.
        left = jnp.maximum(1 - self._leverages(shares, taken), 0.1) / (1 - taken)
        means = level.leaf_sums(working.inliers * working.squares) / (counts + 1e-6) + 1e-12
        found = jnp.where(counts > 0, self.logs + jnp.log(means / left) / 2, self.logs)
        # One that it could meet exactly must not hold all the weight.
        pooled = -jax.nn.logsumexp(-2 * found, b=shares) / 2
        least = pooled + jnp.log(KnownWeights.MODEL_ERROR * taken + 1e-12) / 2
        loudest = jnp.max(found, where=counts > 0, initial=-np.inf)
        logs = jnp.maximum(found, jnp.maximum(least, loudest - self.REACH))
        logs = (self.logs + logs) / 2  # or a small leaf's weight and residual would swing
        parts = np.array([1 + data.operator.splits(leaf) for leaf in data.operator.leaves])
        units = (counts > 0) * jnp.exp(found) / data.gains * np.sqrt(parts, dtype=data.dtype)
        return working, self.replace(inner=noise, logs=logs - inner(shares, logs), units=units)

    def _leverages(self, shares: Array, taken: Array) -> Array:
        """The share h = c w / (1 + c w) of each leaf's noise that the model takes up, for its
        weight w and the c at which they add up to the share ``taken`` of all."""
        weights = jnp.exp(-2 * self.logs)

        def refined(_: Array, c: Array) -> Array:
            return taken / inner(shares, weights / (1 + c * weights))

        c = jax.lax.fori_loop(0, self.STEPS, refined, taken / (1 - taken) / inner(shares, weights))
        return c * weights / (1 + c * weights)

    def _level(self, data: Any, scale: Array) -> Any:
        """The observations in the leaves' units, for a core of this ``scale``."""
        data = data.divided(jnp.exp(self.logs))
        return data.reweighted(data.values * (data.scale / scale), data.mask)


def in_one_noise(data: Observations, likelihood: Likelihood) -> Observations:
    """``data`` with any leaves in the units in which they share the fit's σ."""
    return likelihood._level(data, data.scale) if isinstance(likelihood, LeafScales) else data
