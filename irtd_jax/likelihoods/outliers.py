"""Outliers: LeastSquares noise, but for a share of the values that comes from a wide Cauchy law."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution.branching import when
from irtd_jax.likelihoods.least_squares import LeastSquares
from irtd_jax.likelihoods.slice_statistics import free_numbers, informative, typical_size
from irtd_jax.likelihoods.working import Iterate, Working
from irtd_jax.observations import Observations
from irtd_jax.observations.base import inverse_root
from irtd_jax.tucker import inner, squared
from irtd_jax.updates.noise import FINEST


@dataclasses.dataclass(frozen=True)
class Outliers(LeastSquares):
    """A contaminated Gaussian, fitted by EM: a value's IRLS weight is its chance of being good.

    A good value has the variance σ², plus what the model cannot yet explain. That matters at a
    peak, where the model has few other values to go by: an entry that holds a real share s of the
    model's energy may be out by (s / s₀)² times its height. So the fit climbs a peak, and does not
    discard it.
    """

    active: Array  # if not, it is the Gaussian, so that one compiled iteration serves both
    share: Array  # π, of the values that are outliers
    deviation: Array  # σ, in the data's units
    peaks: Array  # whether the values share one unit, in which a peak is no noisier than the rest

    WIDTH = 2.0  # of the Cauchy law, in the data's robust deviations: three median deviations
    PEAK_SHARE = 0.02  # s₀: the bulk of a kernel or a power law gives its peak at least this
    PEAK_ERROR = 3.0  # the most that it may be out, in its heights, so that a code is still wrong
    USUAL_HEIGHT = 25.0  # times the mean energy of an entry: an ordinary tensor has little above it
    FAR = 1e12  # squares are cut to this, so that their sums stay finite

    @classmethod
    def untrained(cls, dtype: np.dtype, active: Array) -> Self:
        """The noise before any fit."""
        one = jnp.ones((), dtype)
        return cls(active | np.False_, 0.05 * one, one, jnp.ones((), bool))

    @property
    def discounts(self) -> Array:
        return self.active

    def undiscounted(self) -> LeastSquares:
        return LeastSquares()

    def in_one_unit(self, shared: Array) -> Self:
        return self.replace(peaks=shared)

    def adapted(self, data: Observations, model: Iterate) -> Self:
        def guessed(_: Self) -> Self:
            errors = data.standardised(data.residual(model.core, model.factors))
            return self.replace(deviation=model.scale * typical_size(errors * informative(data)))

        return when(self.active, guessed, self)

    def linearised(self, data: Observations, model: Iterate) -> tuple[Working, Self]:
        def mixed(pair: tuple[Working, Self]) -> tuple[Working, Self]:
            working, learned = self._em_step(data, model)
            return working._replace(least_variance=pair[0].least_variance), learned

        plain = super().linearised(data, model)[0]
        idle = self.untrained(data.dtype, self.active).in_one_unit(self.peaks)
        return when(self.active, mixed, (plain, idle))

    def _em_step(self, data: Observations, model: Iterate) -> tuple[Working, Self]:
        """The problem under the present numbers (E), and the numbers that it shows (M)."""
        weights, total, parts = data.mask, data.sampling.total, data.parts
        residual = data.residual(model.core, model.factors)
        inverse = inverse_root(weights) ** 2
        errors = residual * inverse
        fitted, evidence = jnp.sign(weights) * (data.values - errors), informative(data)
        centre = jnp.sum(fitted) / total
        noise = jnp.maximum(self.deviation / model.scale, 1e-12) ** 2
        distances = jnp.minimum(jnp.abs(data.values - centre), self.FAR**0.5)
        width = self.WIDTH * typical_size(evidence * jnp.sqrt(distances**2 + noise))

        # The model takes up part of the noise, and a bound on what is left would be too tight.
        taken = free_numbers(model, data.sampling) / total
        rounding = FINEST**2 * squared(fitted)
        heights = jnp.sign(weights) * squared(fitted - centre)
        shares = jnp.maximum(heights / (jnp.sum(heights) + 1e-30) - self.USUAL_HEIGHT / total, 0)
        excess = (
            jnp.where(self.peaks, heights, 0)
            * jnp.minimum((shares / self.PEAK_SHARE) ** 2, self.PEAK_ERROR) ** 2
        )
        own = noise / jnp.maximum(1 - taken, 0.1) * inverse
        variances = own + excess + rounding
        sizes = jnp.minimum(jnp.abs(errors), self.FAR**0.5) ** 2
        chance = self._log_odds(jnp.minimum(sizes / variances, self.FAR), variances, width, parts)
        inliers = jnp.sign(weights) * jax.nn.sigmoid(chance)

        telling = evidence * inliers * own / variances
        found = (inner(telling * weights, sizes) + 1e-6 * noise) / (jnp.sum(telling) + 1e-6)
        share = inner(evidence, 1 - inliers) / (jnp.sum(evidence) + 1)
        learned = self.replace(
            share=jnp.clip(share, 0.5 / total, 0.5),
            deviation=model.scale * jnp.sqrt(found),
        )
        kept = inliers / (inner(weights, inliers) / total + 1e-30)
        error = jnp.sqrt(inner(weights * inliers, sizes) / (jnp.sum(inliers) + 1e-30) + 1e-36)
        squares = jnp.minimum(weights * (sizes + rounding) / (found + weights * excess), self.FAR)
        discounted = data.reweighted(data.values, weights * kept)
        return Working(discounted, residual * kept, model.scale * error, squares, inliers), learned

    def _log_odds(self, squares: Array, variances: Array, width: Array, parts: int) -> Array:
        """That a residual of ``squares`` variances is good. ``parts`` is 2 for complex data."""
        gaussian = -parts / 2 * (squares + jnp.log(2 * np.pi * variances / parts))
        cauchy = -(parts + 1) / 2 * jnp.log1p(squares * (variances / width**2))
        cauchy -= parts * jnp.log(width) + float(np.log(parts * np.pi))
        return jnp.log1p(-self.share) - jnp.log(self.share) + gaussian - cauchy
