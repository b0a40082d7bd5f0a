"""The default likelihood, and the general noise model that is assembled from its parts."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.inputs.settings import Modes
from irtd_jax.likelihoods.base import Likelihood
from irtd_jax.likelihoods.least_squares import LeastSquares
from irtd_jax.likelihoods.leaves import LeafScales
from irtd_jax.likelihoods.outliers import Outliers
from irtd_jax.likelihoods.scales import SliceScales
from irtd_jax.likelihoods.weights import KnownWeights
from irtd_jax.observations import Observations


@dataclasses.dataclass(frozen=True)
class Gaussian(LeastSquares):
    """y = η + noise of one unknown variance, real or circular complex. It is the default.

    >>> Gaussian().log_prob(jnp.array([3.0]), jnp.array([1.0])).tolist()
    [-2.0]
    """

    def noise_options(self, scale: Modes, robust: bool | str) -> tuple[Modes, bool | str]:
        return scale, robust

    def extended(
        self, data: Observations, scale: Modes, robust: bool, on: Any, logs: Array | None
    ) -> Likelihood:
        if data.direct and not (scale or robust or data.weighted):
            return self
        noise = Outliers.untrained(data.dtype, on) if robust else LeastSquares()
        if data.weighted:
            noise = KnownWeights(noise, jnp.ones((), data.dtype))
        if not data.direct:
            return LeafScales.untrained(noise, data)
        wanted = np.array([scale == "auto" or n in scale for n in range(len(data.shape))])
        scales = SliceScales.untrained(noise, data, wanted & on if scale else None)
        return scales if logs is None else scales.with_scales(logs)


GAUSSIAN = Gaussian()
