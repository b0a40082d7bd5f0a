"""HaLRTC: Liu, Musialski, Wonka and Ye, IEEE Trans. Pattern Anal. Mach. Intell. 35 (2013)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.aliases import Data, Mask
from irtd_jax.baselines.checks import checked_count, checked_dense, checked_real
from irtd_jax.execution import linalg
from irtd_jax.execution.program import program
from irtd_jax.observations import observe
from irtd_jax.tucker import fold, matmul, unfold


class Completion(NamedTuple):
    """A filled tensor. HaLRTC has no factors and gives no rank."""

    tensor: Array
    iterations: int
    converged: bool

    def reconstruct(self) -> Array:
        """The dense tensor, equal to the data where it was observed."""
        return self.tensor


class _State(NamedTuple):
    tensor: Array
    duals: tuple[Array, ...]  # each divided by ρ, which keeps them at the data's scale
    thresholds: Array  # weights / ρ
    iteration: Array
    converged: Array


def halrtc(
    data: Data,
    mask: Mask = None,
    weights: Sequence[float] | None = None,
    rho: float | None = None,
    growth: float = 1.1,
    tol: float = 1e-4,
    max_iter: int = 500,
) -> Completion:
    """Tensor completion by HaLRTC (Liu, Musialski, Wonka and Ye, 2013).

    It minimises Σ_n α_n ‖X_(n)‖_*, the unfoldings' nuclear norms, subject to O∗X = O∗Y, by ADMM.

    Args:
        data: Y, a real array (I_1, ..., I_N), with NaN where missing.
        mask: O, of the same shape, true where observed.
        weights: α, of shape (N,). By default 1 / N each.
        rho: ADMM's first penalty ρ, in the inverse of the data's units. By default, so small that
            the first threshold α / ρ is the data's norm.
        growth: ρ is multiplied by this before each iteration.
        tol: Stop when X moves by less than this times the data's norm.
        max_iter: The most iterations.

    Returns:
        The filled ``tensor``, also as ``reconstruct()``, with ``iterations`` and ``converged``.

    >>> data = np.outer([1.0, 2, 3, 4], [1.0, 2, 3])
    >>> data[1, 1] = np.nan
    >>> round(float(halrtc(data).reconstruct()[1, 1]), 1)
    4.0
    """
    data, mask = checked_dense(data, mask)
    order = data.ndim
    weights = [1 / order] * order if weights is None else weights
    if np.shape(weights) != (order,):
        raise ValueError(f"weights must hold one number for each of {order} modes, not {weights}")
    weights = [checked_real("each weight", weight) for weight in np.asarray(weights).tolist()]
    if not any(weights):
        raise ValueError("weights are all zero: give at least one mode a weight above 0")
    tensor, iterations, converged = _solve(
        data,
        mask,
        np.array(weights),
        None if rho is None else checked_real("rho", rho, strict=True),
        checked_real("growth", growth, 1),
        checked_real("tol", tol),
        checked_count("max_iter", max_iter),
    )
    return Completion(tensor, int(iterations), bool(converged))


@program()
def _solve(
    data: Array,
    mask: Array,
    weights: Array,
    rho: float | None,
    growth: float,
    tol: float,
    max_iter: int,
) -> tuple[Array, Array, Array]:
    seen = observe(data, mask)
    values, observed = seen.values, seen.mask > 0
    norm = jnp.linalg.norm(values)
    weights = weights.astype(values.dtype)

    def iterate(state: _State) -> _State:
        thresholds = state.thresholds / growth
        duals = [dual / growth for dual in state.duals]
        copies = [
            fold(_shrink(unfold(state.tensor + dual, n), thresholds[n]), n, values.shape)
            for n, dual in enumerate(duals)
        ]
        tensor = jnp.where(observed, values, (sum(copies) - sum(duals)) / values.ndim)
        gaps = [tensor - copy for copy in copies]
        still = jnp.linalg.norm(tensor - state.tensor) <= tol * norm
        # While the thresholds exceed every singular value, X stands still far from the answer.
        agreed = jnp.linalg.norm(sum(gaps)) <= jnp.sqrt(tol) * norm
        duals = [dual + gap for dual, gap in zip(duals, gaps, strict=True)]
        return _State(tensor, tuple(duals), thresholds, state.iteration + 1, still & agreed)

    thresholds = weights / weights.max() * norm if rho is None else weights / (rho * seen.scale)
    zeros = (jnp.zeros_like(values),) * values.ndim
    end = jax.lax.while_loop(
        lambda state: (state.iteration < max_iter) & ~state.converged,
        iterate,
        _State(values, zeros, thresholds, jnp.array(0), jnp.array(False)),
    )
    filled = jnp.where(observed, data.astype(values.dtype), end.tensor * seen.scale)
    return filled, end.iteration, end.converged


def _shrink(matrix: Array, threshold: Array) -> Array:
    """Lower every singular value by ``threshold``, through the Gram matrix of the shorter side."""
    if matrix.shape[0] > matrix.shape[1]:
        return _shrink(matrix.T, threshold).T
    vectors = linalg.eigh(matmul(matrix, matrix.T))[1]
    rotated = matmul(vectors.T, matrix)
    # The small eigenvalues are lost to rounding in float32, but these norms are not.
    singular = jnp.linalg.norm(rotated, axis=1, keepdims=True)
    lost = jnp.where(singular > threshold, threshold / singular, 1)
    return matrix - matmul(vectors, lost * rotated)
