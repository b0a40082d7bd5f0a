"""Links, or any values that are 0 or 1: a Bernoulli law with a logistic link."""

import dataclasses

import jax
from jax import Array

from irtd_jax.likelihoods.base import Likelihood


@dataclasses.dataclass(frozen=True)
class Binary(Likelihood):
    """y is 1 with the probability 1 / (1 + exp(−η)). This is ``likelihood="binary"``.

    >>> float(Binary().mean(0.0))
    0.5
    """

    NORMALISED = True
    SUPPORT = "0 or 1"

    def log_prob(self, y: Array, eta: Array) -> Array:
        # Linear in y, so that it holds for the mean of a symmetric pair too.
        return -y * jax.nn.softplus(-eta) - (1 - y) * jax.nn.softplus(eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        yes, no = jax.nn.sigmoid(eta), jax.nn.sigmoid(-eta)
        return y * no - (1 - y) * yes, yes * no

    def mean(self, eta: Array) -> Array:
        return jax.nn.sigmoid(eta)

    def allows(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def quantile(self, level: Array, mean: Array, error: Array) -> Array:
        raise ValueError(
            "a binary value is 0 or 1, so an interval has no meaning: use fit.predict for its "
            "probability, and fit.std for that probability's standard error"
        )
