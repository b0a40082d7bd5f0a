"""LRTI: Bazerque, Mateos and Giannakis, IEEE Trans. Signal Process. 61 (2013)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.aliases import Data, Key, Mask
from irtd_jax.baselines.checks import checked_count, checked_dense, checked_real
from irtd_jax.execution.ledger import running
from irtd_jax.execution.program import program
from irtd_jax.inputs.data import checked_key
from irtd_jax.observations import observe
from irtd_jax.tucker import Factors, full_rank, hosvd, khatri_rao, matmul, unfold
from irtd_jax.updates.factor_rows import ridge_rows
from irtd_jax.updates.growth import typed_key

_SMALLEST_WIDTH = 8


class CPFit(NamedTuple):
    """A sum of ``rank`` outer products, in the data's units: ``factors[n]`` is (I_n, rank)."""

    factors: Factors
    rank: int
    iterations: int
    converged: bool

    def reconstruct(self) -> Array:
        """The dense tensor, of shape (I_1, ..., I_N)."""
        return _expand(self.factors)


class _State(NamedTuple):
    factors: tuple[Array, ...]  # a dropped component's columns are zero, and stay zero
    alive: Array
    model: Array
    iteration: Array
    converged: Array


def lrti(
    data: Data,
    mask: Mask = None,
    lambda1: float = 0.2,
    *,
    max_rank: int | None = None,
    prune_ratio: float = 50,
    tol: float = 1e-4,
    max_iter: int = 500,
    key: Key = None,
) -> CPFit:
    """Low-rank tensor imputation with a CP model (Bazerque, Mateos and Giannakis, 2013).

    It minimises λ1 ‖O∗(Y − Σ_r a_1r ∘ ... ∘ a_Nr)‖² + Σ_n ‖A_n‖², on the data scaled to unit RMS,
    by alternating ridge regressions from each unfolding's SVD.

    Args:
        data: Y, a real array (I_1, ..., I_N), with NaN where missing.
        mask: O, of the same shape, true where observed.
        lambda1: λ1, the weight of the data.
        max_rank: The number of components at the start. By default, the longest mode's length.
        prune_ratio: A component is dropped when its squared norm is below the largest over this.
        tol: Stop when the model's RMS change is under this.
        max_iter: The most iterations.
        key: A seed or a JAX key, for the starting columns that the SVDs cannot supply.

    Returns:
        The ``factors`` (I_n, rank), ``rank``, ``iterations``, ``converged`` and ``reconstruct()``.

    >>> data = np.outer([1.0, 2, 3, 4], [1.0, 2, 3])
    >>> data[1, 1] = np.nan
    >>> fit = lrti(data, lambda1=100)
    >>> fit.rank, round(float(fit.reconstruct()[1, 1]), 1)
    (1, 4.0)
    """
    data, mask = checked_dense(data, mask)
    settings = (
        1 / checked_real("lambda1", lambda1, strict=True),
        checked_real("prune_ratio", prune_ratio, 1, strict=True),
        checked_real("tol", tol),
    )
    max_iter = checked_count("max_iter", max_iter)
    width = max(data.shape) if max_rank is None else checked_count("max_rank", max_rank)
    with running():
        seen, state = _start(data, mask, checked_key(key), width=width)
        while not state.converged and int(state.iteration) < max_iter:
            # An iteration costs the width squared, and a new width costs a compile.
            narrower = _narrower(width)
            state = _run(seen.values, seen.mask, state, *settings, max_iter, narrower)
            while narrower and np.sum(np.asarray(state.alive)) <= narrower:
                width, narrower = narrower, _narrower(narrower)
            state = _keep(state, width)
    rank = int(np.sum(np.asarray(state.alive)))
    unit = np.asarray(seen.scale) ** (1 / data.ndim)
    factors = jax.device_put([factor * unit for factor in _keep(state, rank).factors])
    return CPFit(factors, rank, int(state.iteration), bool(state.converged))


def _narrower(width: int) -> int:
    """The largest power of two below ``width``, or 0 if narrowing no longer pays."""
    return 2 ** ((width - 1).bit_length() - 1) if width > _SMALLEST_WIDTH else 0


def _keep(state: _State, width: int) -> _State:
    # In NumPy, because JAX would compile the indexing anew for each width.
    alive = np.asarray(state.alive)
    columns = np.argsort(~alive, kind="stable")[:width]
    factors: Any = tuple(np.asarray(factor)[:, columns] for factor in state.factors)
    return state._replace(factors=factors, alive=jax.device_put(alive[columns]))


@program("width")
def _start(data: Array, mask: Array, key: Array, *, width: int) -> tuple[Any, _State]:
    seen = observe(data, mask)
    vectors = hosvd(seen.values, [min(width, rank) for rank in full_rank(data.shape)]).factors
    draws = jax.random.normal(typed_key(key), (sum(data.shape), width), seen.values.dtype)
    factors = []
    for mode, padded in enumerate(jnp.split(draws, np.cumsum(data.shape)[:-1])):
        singular = jnp.linalg.norm(matmul(vectors[mode].T, unfold(seen.values, mode)), axis=1)
        factors.append(padded.at[:, : len(singular)].set(vectors[mode] * jnp.sqrt(singular)[None]))
    alive = jnp.ones(width, bool)
    return seen, _State(tuple(factors), alive, seen.values * 0, jnp.int32(0), jnp.array(False))


@program()
def _run(
    values: Array,
    mask: Array,
    state: _State,
    ridge: float,
    prune_ratio: float,
    tol: float,
    max_iter: int,
    narrower: int,
) -> _State:
    """Iterate until the fit settles, or its components would fit in ``narrower`` columns."""

    def iterate(state: _State) -> _State:
        factors = list(state.factors)
        for mode in range(values.ndim):
            factors = _balanced(factors)
            design = khatri_rao(factors[:mode] + factors[mode + 1 :])
            factors[mode] = ridge_rows(values, mask, design, mode, ridge)
        energy = jnp.sum(jnp.concatenate(factors) ** 2, axis=0)
        alive = energy > energy.max() / prune_ratio
        kept = tuple(jnp.where(alive[None], factor, 0) for factor in factors)
        model = _expand(kept)
        settled = (jnp.sqrt(jnp.mean((model - state.model) ** 2)) < tol) | ~alive.any()
        return _State(kept, alive, model, state.iteration + 1, settled)

    return jax.lax.while_loop(
        lambda state: (
            (state.iteration < max_iter) & ~state.converged & (state.alive.sum() > narrower)
        ),
        iterate,
        state,
    )


def _balanced(factors: Factors) -> list[Array]:
    """The same model at its least penalty: each component's columns get equal norms.

    Without this, the first sweep can erase true components, which never come back.
    """
    norms = [jnp.linalg.norm(factor, axis=0, keepdims=True) for factor in factors]
    equal = math.prod(norm ** (1 / len(norms)) for norm in norms)
    return [
        factor * jnp.where(norm > 0, equal / norm, 0)
        for factor, norm in zip(factors, norms, strict=True)
    ]


@program()
def _expand(factors: Factors) -> Array:
    shape = [len(factor) for factor in factors]
    return matmul(factors[0], khatri_rao(factors[1:]).T).reshape(shape)
