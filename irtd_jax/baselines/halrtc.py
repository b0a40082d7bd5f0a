"""HaLRTC: Liu, Musialski, Wonka and Ye, IEEE Trans. Pattern Anal. Mach. Intell. 35 (2013)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.baselines.checks import checked_count, checked_dense, checked_real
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
    data: Any,
    mask: Any = None,
    weights: Sequence[float] | None = None,
    rho: float | None = None,
    growth: float = 1.1,
    tol: float = 1e-4,
    max_iter: int = 500,
) -> Completion:
    """Minimise ``Σ_n weights[n] ‖unfold(X, n)‖_*`` by ADMM, with X equal to the observed data.

    ``data`` and ``mask`` are (I_1, ..., I_N), as for `decompose`. ``weights`` defaults to 1/N each.
    ADMM's penalty is multiplied by ``growth`` before each iteration, starting from ``rho``. That
    is in the inverse of the data's units, and by default just so small that the first threshold
    is the data's norm. It stops when X moves by less than ``tol`` times that norm.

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


@jax.jit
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
    vectors = jnp.linalg.eigh(matmul(matrix, matrix.T))[1]
    rotated = matmul(vectors.T, matrix)
    # The small eigenvalues are lost to rounding in float32, but these norms are not.
    singular = jnp.linalg.norm(rotated, axis=1, keepdims=True)
    lost = jnp.where(singular > threshold, threshold / singular, 1)
    return matrix - matmul(vectors, lost * rotated)
