"""Tucker decomposition of incomplete tensors that finds the rank itself."""

from irtd_jax.entries import Entries
from irtd_jax.fit import Fit, Status
from irtd_jax.tucker import Tucker

__all__ = ["Entries", "Fit", "Status", "Tucker"]
