"""The ``irtd`` command."""

from irtd_jax.cli.entry import main

__all__ = ["main"]
