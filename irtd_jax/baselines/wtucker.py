"""WTucker: Filipović and Jukić, Multidimens. Syst. Signal Process. 26 (2015)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from irtd_jax.aliases import Data, Key, Mask
from irtd_jax.baselines.checks import checked_count, checked_dense, checked_real
from irtd_jax.execution.program import program
from irtd_jax.inputs.data import checked_key, checked_rank
from irtd_jax.observations import observe
from irtd_jax.tucker import Factors, expand, hosvd, inner, matmul, mode_product, project, unfold
from irtd_jax.updates.growth import typed_key

_STEPS_PER_BLOCK = 4


class TuckerFit(NamedTuple):
    """A Tucker model in the data's units: ``factors[n]`` is (I_n, R_n) and orthonormal."""

    core: Array
    factors: Factors
    iterations: int
    converged: bool

    def reconstruct(self) -> Array:
        """The dense tensor, of shape (I_1, ..., I_N)."""
        return _expand(self.core, self.factors)


class _State(NamedTuple):
    core: Array
    factors: tuple[Array, ...]
    loss: Array
    iteration: Array
    converged: Array


def wtucker(
    data: Data,
    mask: Mask = None,
    *,
    rank: int | Sequence[int],
    tol: float = 1e-4,
    max_iter: int = 100,
    key: Key = None,
) -> TuckerFit:
    """Weighted Tucker decomposition at a given rank (Filipović and Jukić, 2015).

    It minimises ‖O∗(Y − X ×_1 A_1 ... ×_N A_N)‖², with no penalty, from the HOSVD. An iteration
    takes a few L-BFGS steps on each factor and then on the core.

    Args:
        data: Y, a real array (I_1, ..., I_N), with NaN where missing.
        mask: O, of the same shape, true where observed.
        rank: One integer, or (R_1, ..., R_N).
        tol: Stop when an iteration lowers the loss by less than this fraction.
        max_iter: The most iterations.
        key: A seed or a JAX key, for the random values that fill the holes for the HOSVD.

    Returns:
        The ``core``, orthonormal ``factors``, ``iterations``, ``converged`` and ``reconstruct()``.

    >>> data = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 4)).at[1, 1].set(jnp.nan)
    >>> round(float(wtucker(data, rank=(1, 1)).reconstruct()[1, 1]), 2)
    4.0
    """
    data, mask = checked_dense(data, mask)
    if rank is None:
        raise TypeError("WTucker does not find the rank: give rank, or use decompose")
    core, factors, _, iterations, converged = _solve(
        data,
        mask,
        checked_real("tol", tol),
        checked_count("max_iter", max_iter),
        checked_key(key),
        rank=checked_rank(rank, data.shape, "rank"),
    )
    return TuckerFit(core, factors, int(iterations), bool(converged))


_expand = program()(expand)


@program("rank")
def _solve(
    data: Array, mask: Array, tol: float, max_iter: int, key: Array, *, rank: tuple[int, ...]
) -> _State:
    seen = observe(data, mask)

    def update_factor(core: Array, factors: Factors, mode: int) -> Array:
        design = unfold(expand(core, factors, skip=mode), mode)
        return _descend(
            factors[mode],
            lambda factor: matmul(factor, design),
            lambda residual: matmul(residual, design.T),
            unfold(seen.values, mode),
            unfold(seen.mask, mode),
        )[0]

    def iterate(state: _State) -> _State:
        core, factors = state.core, list(state.factors)
        for mode in range(core.ndim):
            # Orthonormal factors leave the model as it is and keep the core's problem well scaled.
            factors[mode], triangle = jnp.linalg.qr(update_factor(core, factors, mode))
            core = mode_product(core, triangle, mode)
        core, loss = _descend(
            core,
            lambda core: expand(core, factors),
            lambda residual: project(residual, factors),
            seen.values,
            seen.mask,
        )
        exact = loss <= jnp.finfo(loss.dtype).eps ** 2 * seen.mask.sum()
        settled = exact | (loss >= state.loss * (1 - tol))
        return _State(core, tuple(factors), loss, state.iteration + 1, settled)

    draws = jax.random.normal(typed_key(key), seen.values.shape, seen.values.dtype)
    core, factors = hosvd(seen.values + (1 - seen.mask) * draws, rank)
    unknown = jnp.array(jnp.inf, core.dtype)
    end = jax.lax.while_loop(
        lambda state: (state.iteration < max_iter) & ~state.converged,
        iterate,
        _State(core, tuple(factors), unknown, jnp.array(0), jnp.array(False)),
    )
    return end._replace(core=end.core * seen.scale)


def _descend(
    block: Array,
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    values: Array,
    mask: Array,
) -> tuple[Array, Array]:
    """L-BFGS steps on ``‖mask ∗ (forward(block) − values)‖²``; the new block and its loss."""
    # The loss is quadratic in one block, so the best step has a formula and needs no search.
    optimiser = optax.scale_by_lbfgs(_STEPS_PER_BLOCK)

    def step(_: int, carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        block, residual, memory = carry
        direction, memory = optimiser.update(adjoint(residual), memory, block)
        # Once the block is solved, the curvature pairs are rounding error and can overflow.
        direction = jnp.nan_to_num(direction, posinf=0, neginf=0)
        change = mask * forward(direction)
        curvature = inner(change, change)
        length = jnp.where(curvature > 0, inner(residual, change) / curvature, 0)
        return block - length * direction, residual - length * change, memory

    start = (block, mask * forward(block) - values, optimiser.init(block))
    block, residual, _ = jax.lax.fori_loop(0, _STEPS_PER_BLOCK, step, start)
    return block, inner(residual, residual)
