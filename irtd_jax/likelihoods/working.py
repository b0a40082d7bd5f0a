"""What passes between the solver and a likelihood."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.observations import Observations


class Iterate(Protocol):
    """A Tucker model on its way to a fit: η = ``scale`` · ``core`` ×_n ``factors[n]``."""

    @property
    def core(self) -> Array: ...
    @property
    def factors(self) -> tuple[Array, ...]: ...
    @property
    def scale(self) -> Array: ...
    @property
    def rank(self) -> Array: ...
    @property
    def ordered(self) -> Array: ...
    @property
    def elapsed(self) -> ArrayLike: ...
    @property
    def spent(self) -> Array | None:
        """(N,): the degrees of freedom that this array spends on each mode's factor, where other
        arrays determine a part of some. None if it is fitted alone."""


class Model(NamedTuple):
    """An `Iterate` and nothing more."""

    core: Array
    factors: tuple[Array, ...]
    scale: Array
    rank: Array
    ordered: Array
    elapsed: ArrayLike = np.inf  # iterations since the start
    spent: Array | None = None


def constant_model(data: Observations, value: ArrayLike, scale: Array) -> Model:
    """The model whose η is ``value`` · ``scale`` everywhere. It counts as having no slice."""
    order, dtype = len(data.shape), data.values.dtype
    factors = tuple(jnp.ones((length, 1), dtype) for length in data.shape)
    none = jnp.zeros(order, np.int32)
    return Model(jnp.full((1,) * order, value, dtype), factors, scale, none, none > 0)


class Working(NamedTuple):
    """The weighted least-squares problem that stands for a likelihood near one model.

    Its values are the working response, in the unit of the model's core, and its weights are the
    precisions, at mean 1. So MFISTA and the row solves serve every likelihood.
    """

    data: Observations
    residual: Array  # weights × (values − model): the score, in the same units
    error: Array  # the RMSE on the observations, in the data's units
    squares: Array  # each residual over its own deviation, squared
    inliers: Array  # the chance that each value is no outlier; zero where there is no value
    least_variance: ArrayLike = 0.0  # of the residual, where the likelihood itself fixes it
    gain: ArrayLike = 1.0  # the mean that was divided out of the precisions
    width: ArrayLike = 1.0  # how many times wider the likelihood was made

    def divided(self, level: Array) -> "Working":
        """The same problem for a core that is divided by ``level``."""
        return self._replace(
            data=self.data.reweighted(self.data.values / level, self.data.mask),
            residual=self.residual / level,
            least_variance=self.least_variance / level**2,
        )
