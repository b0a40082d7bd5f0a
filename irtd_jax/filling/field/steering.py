"""Filling along edges, for data with two ordered modes.

A learned spectrum is the same everywhere, so it blurs an edge as much across as along. Here a
first fill shows which way the edges run, and the holes are solved again to be smooth that way.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.tucker import matmul, mode_product

DETAIL, REACH = 0.7, 2.0  # in cells: the blur before taking slopes, and the window that pools them
FLAT = 0.1  # slopes far below this share of the median have no direction
TENSION = 0.3  # the weight of slope beside curvature
STEPS = 50


def steered(first: Array, free: Array) -> Array:
    """``first`` (channels, height, width) with its ``free`` cells moved to decrease

    Σ tr(D H)² + τ ∇ᵀ D ∇, where H and ∇ are the Hessian and the gradient of each decorrelated
    channel, and D is the inverse of the local covariance of the slopes of ``first``, of trace 1.
    """
    along_rows, mixed, along_columns = _directions(first)
    rows, _, columns = _curvatures(first)
    bends = (rows + columns).reshape(len(first), -1)
    energies, axes = jnp.linalg.eigh(matmul(bends, bends.T))
    whitening = axes.T * jax.lax.rsqrt(jnp.abs(energies) / (energies[-1] + 1e-30) + 1e-3)[:, None]

    def energy(values: Array) -> Array:
        values = mode_product(values, whitening, 0)
        rows, both, columns = _curvatures(values)
        curvature = along_rows * rows + 2 * mixed * both + along_columns * columns
        up, down, left, right = (neighbour - values for neighbour in _neighbours(values)[:4])
        slope = along_rows * (up**2 + down**2) + along_columns * (left**2 + right**2)
        return jnp.sum(curvature**2 + TENSION / 2 * (slope + mixed * (down - up) * (right - left)))

    def force(values: Array) -> Array:
        return jnp.where(free, jax.grad(energy)(values), 0)

    return first - jax.scipy.sparse.linalg.cg(force, force(first), maxiter=STEPS)[0]


def _neighbours(values: Array) -> list[Array]:
    """Up, down, left, right, and then the corners. The border repeats."""
    for axis in (1, 2):
        first, last = (jax.lax.index_in_dim(values, end, axis) for end in (0, -1))
        values = jnp.concatenate([first, values, last], axis)
    _, height, width = values.shape
    offsets = [(0, 1), (2, 1), (1, 0), (1, 2), (0, 0), (2, 2), (0, 2), (2, 0)]
    return [values[:, i : height - 2 + i, j : width - 2 + j] for i, j in offsets]


def _curvatures(values: Array) -> tuple[Array, Array, Array]:
    up, down, left, right, *corners = _neighbours(values)
    mixed = (corners[0] + corners[1] - corners[2] - corners[3]) / 4
    return up + down - 2 * values, mixed, left + right - 2 * values


def _directions(values: Array) -> tuple[Array, Array, Array]:
    """The three entries of D, each (1, height, width)."""
    up, down, left, right = _neighbours(_blurred(values, DETAIL))[:4]
    vertical, horizontal = down - up, right - left
    products = jnp.stack([horizontal**2, -vertical * horizontal, vertical**2])
    adjugate = _blurred(jnp.sum(products, axis=1), REACH)
    trace = adjugate[:1] + adjugate[2:]
    flat = FLAT * jnp.exp(jnp.mean(jnp.log(trace + 1e-3 * jnp.mean(trace) + 1e-30)))
    trace += 2 * flat
    return (adjugate[:1] + flat) / trace, adjugate[1:2] / trace, (adjugate[2:] + flat) / trace


def _blurred(values: Array, width: float) -> Array:
    half = int(np.ceil(2.5 * width))
    taps = np.exp(-0.5 * (np.arange(-half, half + 1) / width) ** 2)
    for axis in (1, 2):
        length = values.shape[axis]
        places = np.clip(np.arange(-half, length + half), 0, length - 1)
        padded = jnp.take(values, places, axis)
        parts = (jax.lax.slice_in_dim(padded, i, i + length, axis=axis) for i in range(len(taps)))
        values = functools.reduce(jnp.add, map(jnp.multiply, (taps / taps.sum()).tolist(), parts))
    return values
