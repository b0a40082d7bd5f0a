"""The three methods that the paper compares itself with, for dense tensors of any order."""

from irtd_jax.baselines.halrtc import halrtc
from irtd_jax.baselines.lrti import lrti
from irtd_jax.baselines.wtucker import wtucker

__all__ = ["halrtc", "lrti", "wtucker"]
