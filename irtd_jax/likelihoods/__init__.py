"""Noise models: how an observation y is distributed about the Tucker model's value η."""

from irtd_jax.likelihoods.base import Likelihood
from irtd_jax.likelihoods.binary import Binary
from irtd_jax.likelihoods.counts import Counts
from irtd_jax.likelihoods.gaussian import Gaussian

__all__ = ["Binary", "Counts", "Gaussian", "Likelihood"]

BY_NAME: dict[str, type[Likelihood]] = {"gaussian": Gaussian, "counts": Counts, "binary": Binary}
