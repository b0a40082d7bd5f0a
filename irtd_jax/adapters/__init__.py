"""Users' own types, unwrapped once on the way in and wrapped once on the way out."""

from irtd_jax.adapters.api import complete, impute

__all__ = ["complete", "impute"]
