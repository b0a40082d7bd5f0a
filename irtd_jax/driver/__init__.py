"""The Python driver: it checks input, reshapes between compiled runs, validates and reports."""

from irtd_jax.driver.api import decompose

__all__ = ["decompose"]
