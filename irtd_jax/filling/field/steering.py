"""Filling along edges, for data with two ordered modes.

A learned spectrum is the same everywhere, so it blurs an edge as much across as along. Here a
first fill shows which way the edges run, and the holes are solved again to be smooth that way.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.filling.constants import EDGE_BLUR, EDGE_WINDOW, FLAT_SLOPE, STEERING_STEPS, TENSION
from irtd_jax.tucker import matmul

OFFSETS = tuple(itertools.product(range(-2, 3), repeat=2))


class Steering(NamedTuple):
    """The energy xᵀ (M ⊗ K) x. K has a row for each pixel, with one weight for each offset."""

    metric: np.ndarray  # M (channels, channels)
    weights: np.ndarray  # (len(OFFSETS), height, width)


def steering_for(first: np.ndarray) -> Steering:
    """The energy Σ tr(D H)² + τ ∇ᵀ D ∇ for ``first`` (channels, height, width).

    H and ∇ are the Hessian and the gradient of each decorrelated channel, and D is the inverse of
    the local covariance of the slopes of ``first``, of trace 1.
    """
    from scipy.ndimage import laplace

    along_rows, mixed, along_columns = _directions(first)
    inner = np.pad(np.ones_like(mixed[2:, 2:]), 1)[: len(mixed), : mixed.shape[1]]
    # Each term is a size times two linear functions of a pixel's neighbours, as {offset: weight}.
    mixed, curvature, terms = mixed * inner, {(0, 0): np.zeros_like(mixed)}, []
    for offset in (-1, 0), (1, 0), (0, -1), (0, 1):
        inside = _moved(np.ones_like(mixed), (-offset[0], -offset[1]))
        curvature[offset] = (along_rows if offset[0] else along_columns) * inside
        curvature[0, 0] -= curvature[offset]
        slope = {offset: inside, (0, 0): -inside}
        terms.append((TENSION / 2 * curvature[offset], slope, slope))
    curvature |= {(i, j): i * j * mixed / 2 for i in (-1, 1) for j in (-1, 1)}
    down, right = {(1, 0): inner, (-1, 0): -inner}, {(0, 1): inner, (0, -1): -inner}
    terms += [(TENSION / 4 * mixed, down, right), (TENSION / 4 * mixed, right, down)]
    weights = np.zeros((len(OFFSETS), *mixed.shape), first.dtype)
    for size, one, other in [*terms, (np.ones_like(mixed), curvature, curvature)]:
        for (i, j), (k, m) in itertools.product(one, other):
            weights[OFFSETS.index((k - i, m - j))] += _moved(size * one[i, j] * other[k, m], (i, j))

    bends = laplace(first, axes=(1, 2)).reshape(len(first), -1)
    energies, axes = np.linalg.eigh(bends @ bends.T)
    metric = axes / (np.abs(energies) / (energies[-1] + 1e-30) + 1e-3) @ axes.T
    return Steering(metric.astype(first.dtype), weights)


def steered(first: Array, free: Array, steering: Steering) -> Array:
    """``first`` (channels, height, width) with its ``free`` cells moved to decrease the energy."""
    # As one row for each channel, a neighbour is a slice. The weights are 0 past the border.
    shape, width = first.shape, first.shape[2]
    first, free = first.reshape(len(first), -1), free.reshape(len(first), -1)
    margin, pixels = 2 * width + 2, first.shape[1]

    def force(values: Array) -> Array:
        padded = matmul(jnp.asarray(steering.metric), jnp.pad(values, [(0, 0), (margin, margin)]))
        starts = (margin + i * width + j for i, j in OFFSETS)
        parts = (padded[:, start : start + pixels] for start in starts)
        return jnp.where(
            free, sum(map(jnp.multiply, steering.weights.reshape(-1, 1, pixels), parts)), 0
        )

    return (
        first - jax.scipy.sparse.linalg.cg(force, force(first), maxiter=STEERING_STEPS)[0]
    ).reshape(shape)


def _moved(plane: np.ndarray, offset: tuple[int, int]) -> np.ndarray:
    """Each cell's value put ``offset`` further on, with zeros coming in at the border."""
    (i, j), (height, width) = offset, plane.shape
    return np.pad(plane, 1)[1 - i : 1 - i + height, 1 - j : 1 - j + width]


def _directions(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three entries of D, each (height, width)."""
    from scipy.ndimage import correlate1d, gaussian_filter

    def blurred(planes: np.ndarray, width: float) -> np.ndarray:
        return gaussian_filter(planes, width, mode="nearest", truncate=2.5, axes=(1, 2))

    smooth = blurred(values, EDGE_BLUR)
    vertical, horizontal = (correlate1d(smooth, [-1, 0, 1], axis) for axis in (1, 2))
    products = np.stack([horizontal**2, -vertical * horizontal, vertical**2])
    adjugate = blurred(np.sum(products, axis=1), EDGE_WINDOW)
    trace = adjugate[0] + adjugate[2]
    flat = FLAT_SLOPE * np.exp(np.mean(np.log(trace + 1e-3 * np.mean(trace) + 1e-30)))
    trace += 2 * flat
    return (adjugate[0] + flat) / trace, adjugate[1] / trace, (adjugate[2] + flat) / trace
