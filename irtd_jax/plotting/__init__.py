"""Figures: of a low-rank model, and of how far filled values can be trusted."""

from irtd_jax.plotting.model import draw_image, draw_ranks, plot

__all__ = ["draw_image", "draw_ranks", "plot"]
