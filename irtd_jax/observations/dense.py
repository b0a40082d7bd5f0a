"""Observations held as a full array and a mask."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as P

from irtd_jax.observations.base import Observations, sampling_from, take, unit_rms
from irtd_jax.observations.mesh import Split, on_parts, sum_parts
from irtd_jax.tucker import (
    PRECISION,
    Factors,
    along,
    expand,
    gram,
    matmul,
    mode_product,
    other_modes,
    project,
    unfold,
)

PAIR_BUDGET = 2**23  # numbers in one chunk of Φ's pairwise column products
LARGE_MASK = 2**24  # entries from which copies cost more in memory than they save in time


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Observations):
    """Each kernel sees one device's block of the data and the factor rows that go with it."""

    # The mask unfolded along each later mode, a byte an entry, so that no iteration transposes it.
    unfolded: tuple[Array, ...] | None

    def reweighted(self, values: Array, weights: Array) -> Self:
        return dataclasses.replace(super().reweighted(values, weights), unfolded=None)

    def slice_sums(self, residual: Array) -> list[Array]:
        return _slice_sums(residual)

    def at_entries(self, vectors: Sequence[Array]) -> Array:
        spread = (along(vector, mode, len(vectors)) for mode, vector in enumerate(vectors))
        return functools.reduce(operator.mul, spread)

    def likeness(self, residual: Array) -> Array:
        def correlation(own: Array, following: Array) -> Array:
            energy = jnp.sum(jnp.where(following != 0, own**2, 0))
            return jnp.sum(own * following) / (energy + jnp.finfo(self.dtype).tiny)

        pairs = (self.neighbours(residual, mode) for mode in range(residual.ndim))
        return jnp.max(jnp.stack([correlation(*pair) for pair in pairs]))

    def neighbours(self, labels: Array, mode: int) -> tuple[Array, Array]:
        def following(block: Array, *_: Any) -> Array:  # within a device, so that nothing moves
            shift = [(-1, 1, 0) if n == mode else (0, 0, 0) for n in range(block.ndim)]
            return jax.lax.pad(block, jnp.zeros((), block.dtype), shift)

        layout = self.split and self.split.spec()
        return labels, self._on_blocks(following, layout, False)(labels, None, ())

    def residual(self, core: Array, factors: Factors) -> Array:
        def kernel(blocks: Any, core: Array, factors: Factors) -> Array:
            values, mask = blocks
            return mask * (values - expand(core, factors))

        layout = self.split and self.split.spec()
        return self._on_blocks(kernel, layout)((self.values, self.mask), core, tuple(factors))

    def adjoint(self, residual: Array, factors: Factors) -> Array:
        return self._summed(lambda block, _, rows: project(block, rows), residual, None, factors)

    def normal(self, core: Array, factors: Factors) -> Array:
        def kernel(mask: Array, core: Array, factors: Factors) -> Array:
            return project(mask * expand(core, factors), factors)

        return self._summed(kernel, self.mask, core, factors)

    def row_products(self, residual: Array, core: Array, factors: Factors, mode: int) -> Array:
        def kernel(block: Array, core: Array, factors: Factors) -> Array:
            return _contract_rest(project(block, factors, skip=mode), core, mode)

        return self._summed(kernel, residual, core, factors, mode)

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Array, Array]:
        def kernel(mask: Array, core: Array, factors: Factors) -> Array:
            design = unfold(expand(core, factors, mode), mode).T
            if not self.unfolded or mode == 0:
                return masked_grams(unfold(mask, mode), design)
            # XLA lifts a plain cast out of the loop, and so keeps a float mask for every mode.
            one = 1 + 0 * jax.lax.stop_gradient(design[0, 0]) if mask.size > LARGE_MASK else 1
            return masked_grams(self.unfolded[mode - 1].astype(self.dtype) * one, design)

        grams = self._summed(kernel, self.mask, core, factors, mode)
        return grams, self.row_products(self.targets, core, factors, mode)

    def row_covariance(self, residual: Array, mode: int) -> Callable[[Array | None], Array] | None:
        if self.split and self.split.axes[mode]:
            return None
        excess = 1 - self.sampling.fraction
        diagonal = excess * jnp.sum(residual**2, axis=other_modes(residual.ndim, mode))

        def kernel(block: Array, vectors: Array | None, _: Factors) -> Array:
            if vectors is None:
                return gram(block, mode)
            return _contract_rest(block, mode_product(block, vectors.T, mode), mode)

        def apply(vectors: Array | None) -> Array:
            bias = jnp.diag(diagonal) if vectors is None else along(diagonal, 0, 2) * vectors
            return self._summed(kernel, residual, vectors, ()) - bias

        return apply

    def _on_blocks(self, kernel: Callable, out: Any, with_factors: bool = True) -> Callable:
        if self.split is None:
            return kernel
        rows = tuple(P(names) for names in self.split.spec()) if with_factors else ()
        return on_parts(kernel, self.split, (self.split.spec(), P(), rows), out)

    def _summed(
        self, kernel: Callable, block: Array, small: Any, factors: Factors, mode: int | None = None
    ) -> Array:
        """A kernel's result summed over the blocks; with ``mode``, it has a row for each slice."""

        def total(*arguments: Any) -> Array:
            part = sum_parts(kernel(*arguments), self.split, but=mode)
            if mode is None or self.split is None or not self.split.axes[mode]:
                return part
            return jax.lax.all_gather(part, self.split.axes[mode], tiled=True)

        return self._on_blocks(total, P(), bool(factors))(block, small, tuple(factors))


def _contract_rest(left: Array, right: Array, mode: int) -> Array:
    rest = other_modes(left.ndim, mode)
    return jnp.tensordot(left, right, (rest, rest), precision=PRECISION)


def _slice_sums(array: Array) -> list[Array]:
    # Two passes over the data serve every mode.
    rest = jnp.sum(array, axis=0)
    later = [jnp.sum(rest, axis=other_modes(rest.ndim, mode)) for mode in range(rest.ndim)]
    return [jnp.sum(array, axis=other_modes(array.ndim, 0)), *later]


def _pair_indices(rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The column pairs r ≤ s of a symmetric matrix, and the (R, R) table of each pair's place."""
    first, second = np.triu_indices(rank)
    place = np.zeros((rank, rank), np.int32)
    place[first, second] = place[second, first] = np.arange(len(first))
    return first.astype(np.int32), second.astype(np.int32), place


def masked_grams(mask: Array, design: Array) -> Array:
    """Φᵀ diag(mask[i]) Φ for each row i: (I, J) and (J, R) give (I, R, R).

    All rows share one matrix product, of the mask with the products of Φ's column pairs.
    """
    rank = design.shape[1]
    if 8 * len(mask) <= rank:  # too few rows to pay for the pairs
        return jax.lax.map(lambda row: matmul(design.T, row[:, None] * design), mask)
    first, second, place = _pair_indices(rank)

    def sums(pairs: Any) -> Array:
        return matmul(mask, (take(design.T, pairs[0]) * take(design.T, pairs[1])).T)

    chunks = -(-len(first) // max(64, PAIR_BUDGET // len(design)))
    if chunks == 1:
        return take(sums((first, second)), place, axis=1)
    shape = (chunks, -(-len(first) // chunks))
    parts = jax.lax.map(sums, (np.resize(first, shape), np.resize(second, shape)))
    return take(unfold(parts, 1), place, axis=1)


def observe_dense(
    data: Array, mask: Array | None, weights: Array | None, split: Split | None
) -> Dense:
    """NaN in ``data``, and zero in ``mask`` or ``weights``, all mean missing."""
    values, mask, scale = unit_rms(data, mask, weights)
    weighted, later = weights is not None, range(1, mask.ndim)
    sampling = sampling_from(_slice_sums(jnp.sign(mask) if weighted else mask))
    unfolded = None if split or weighted else tuple(unfold(mask > 0, mode) for mode in later)
    return Dense(values, mask, scale, sampling, split, weighted, unfolded)
