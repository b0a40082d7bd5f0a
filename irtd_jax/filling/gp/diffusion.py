"""Anisotropic diffusion: filling along edges, for data with two ordered modes.

A learned spectrum is the same everywhere, so it blurs an edge as much across as along. Here a
first fill shows which way the edges run, and the holes are solved again to be smooth that way.
"""

import itertools

import numpy as np

TENSION = 0.3  # the weight of slope beside curvature


def diffuse(first: np.ndarray, free: np.ndarray, steps: int = 50) -> np.ndarray:
    """``first`` (channels, height, width) with its ``free`` cells moved to decrease the energy
    Σ tr(D H)² + τ ∇ᵀ D ∇, by ``steps`` of conjugate gradients.

    H and ∇ are the Hessian and the gradient of each decorrelated channel, and D is the inverse of
    the structure tensor of ``first``, scaled to the trace 1.
    """
    from scipy.ndimage import laplace
    from scipy.sparse import dia_array
    from scipy.sparse.linalg import LinearOperator, cg

    bends = laplace(first, axes=(1, 2)).reshape(len(first), -1)
    energies, axes = np.linalg.eigh(bends @ bends.T)
    metric = axes / (np.abs(energies) / (energies[-1] + 1e-30) + 1e-3) @ axes.T
    stencil = _stencil(first)
    energy = dia_array((list(stencil.values()), list(stencil)), [first[0].size] * 2)

    def force(values: np.ndarray) -> np.ndarray:
        channels = metric @ values.reshape(len(first), -1)
        return np.concatenate([energy @ channel for channel in channels]) * free.ravel()

    operator = LinearOperator([first.size] * 2, force, dtype=first.dtype)
    return first - cg(operator, force(first), maxiter=steps)[0].reshape(first.shape)


def _stencil(first: np.ndarray) -> dict[int, np.ndarray]:
    """The diagonals of one channel's energy, by their offsets among the flattened pixels."""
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
    diagonals: dict[int, np.ndarray] = {}
    for size, one, other in [*terms, (np.ones_like(mixed), curvature, curvature)]:
        for (i, j), (k, m) in itertools.product(one, other):
            offset = (k - i) * mixed.shape[1] + m - j
            term = _moved(size * one[i, j] * other[k, m], (k, m)).ravel()
            diagonals[offset] = diagonals.get(offset, 0) + term
    return diagonals


def _moved(plane: np.ndarray, offset: tuple[int, int]) -> np.ndarray:
    """Each cell's value put ``offset`` further on, with zeros coming in at the border."""
    (i, j), (height, width) = offset, plane.shape
    return np.pad(plane, 1)[1 - i : 1 - i + height, 1 - j : 1 - j + width]


def _directions(
    values: np.ndarray, blur: float = 0.7, window: float = 2.0, faint: float = 0.1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three entries of D, each (height, width).

    Slopes are taken after a ``blur`` and pooled over a ``window``, both in cells. Those far below
    ``faint`` times the usual have no direction.
    """
    from scipy.ndimage import correlate1d, gaussian_filter

    def blurred(planes: np.ndarray, width: float) -> np.ndarray:
        return gaussian_filter(planes, width, mode="nearest", truncate=2.5, axes=(1, 2))

    smooth = blurred(values, blur)
    vertical, horizontal = (correlate1d(smooth, [-1, 0, 1], axis) for axis in (1, 2))
    products = np.stack([horizontal**2, -vertical * horizontal, vertical**2])
    adjugate = blurred(np.sum(products, axis=1), window)
    trace = adjugate[0] + adjugate[2]
    flat = faint * np.exp(np.mean(np.log(trace + 1e-3 * np.mean(trace) + 1e-30)))
    trace += 2 * flat
    return (adjugate[0] + flat) / trace, adjugate[1] / trace, (adjugate[2] + flat) / trace
