"""Observations held as a full array and a mask."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as P

from irtd_jax.observations import slabs
from irtd_jax.observations.base import (
    Observations,
    itself,
    sampling_from,
    take,
    unit_rms,
    working_dtype,
)
from irtd_jax.observations.column_pairs import mirrored
from irtd_jax.observations.mesh import Split, on_parts, sum_parts
from irtd_jax.tucker import (
    PRECISION,
    Factors,
    along,
    expand,
    gram,
    hermitian,
    khatri_rao,
    matmul,
    mode_product,
    other_modes,
    project,
    squared,
    unfold,
)

PAIR_BUDGET = 2**23  # numbers in one chunk of Φ's pairwise column products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Observations):
    """Each kernel sees one device's block of the data and the factor rows that go with it."""

    # A small mask unfolded along each later mode, so that no iteration transposes it.
    unfolded: tuple[Array, ...] | None

    def reweighted(self, values: Array, weights: Array) -> Self:
        return dataclasses.replace(super().reweighted(values, weights), unfolded=None)

    def under(self, kept: Array, scaled: bool) -> Self:
        data = super().under(kept, scaled)
        return dataclasses.replace(data, unfolded=self.unfolded and _unfolded(data.flags))

    def slice_sums(self, residual: Any, of: Callable = itself) -> list[Array]:
        return _slice_sums(residual, of, self.split)

    def total(self, arrays: Any, of: Callable) -> Array:
        def kernel(slab: Any, _: Factors) -> Array:
            return Observations.total(self, slab, of)

        return kernel(arrays, ()) if self.split else slabs.summed(kernel, arrays, ())

    def tail(self, residual: Any, of: Callable) -> tuple[Array, Array]:
        def kernel(slab: Any, _: Factors) -> tuple[Array, Array]:
            return Observations.tail(self, slab, of)

        def join(total: tuple, part: tuple) -> tuple[Array, Array]:
            return total[0] + part[0], jnp.maximum(total[1], part[1])

        return kernel(residual, ()) if self.split else slabs.summed(kernel, residual, (), join=join)

    def at_entries(self, vectors: Sequence[Array]) -> Array:
        spread = (along(vector, mode, len(vectors)) for mode, vector in enumerate(vectors))
        return functools.reduce(operator.mul, spread)

    def residual(self, core: Array, factors: Factors) -> Array:
        def kernel(blocks: Any, core: Array, factors: Factors) -> Array:
            return slabs.mapped(lambda slab, rows: _residual(slab, core, rows), blocks, factors)

        layout = self.split and self.split.spec()
        return self._on_blocks(kernel, layout)((self.values, self.flags), core, tuple(factors))

    def adjoint(self, residual: Array, factors: Factors) -> Array:
        def kernel(block: Array, _: None, factors: Factors) -> Array:
            return project(block, factors)

        return self._summed(kernel, residual, None, factors, slabbed=False)

    def local_energies(self, residual: Array, factors: Factors) -> Array:
        """What each entry of the `adjoint`, squared, would be if the signs were random."""

        def kernel(block: Array, _: None, factors: Factors) -> Array:
            return project(squared(block), factors)

        return self._summed(kernel, residual, None, [squared(factor) for factor in factors])

    def squared_change(self, residual: Array, core: Array, factors: Factors) -> Array:
        """The squared distance of a model's residual from another ``residual``."""

        def kernel(blocks: tuple, core: Array, factors: Factors) -> Array:
            return jnp.sum(squared(_residual(blocks[:2], core, factors) - blocks[2]))

        return self._summed(kernel, (self.values, self.flags, residual), core, factors)

    def normal(self, core: Array, factors: Factors) -> Array:
        def kernel(mask: Array, core: Array, factors: Factors) -> Array:
            return project(_under(mask, expand(core, factors)), factors)

        return self._summed(kernel, self.flags, core, factors)

    def row_products(self, residual: Array, core: Array, factors: Factors, mode: int) -> Array:
        def kernel(block: Array, core: Array, factors: Factors) -> Array:
            if core.ndim == 1:
                return mttkrp(block, [a.conj() for a in factors], mode) * core.conj()[None]
            return _contract_rest(project(block, factors, skip=mode), core, mode)

        return self._summed(kernel, residual, core, factors, mode, slabbed=False)

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Array, Array]:
        def kernel(mask: Array, core: Array, factors: Factors) -> Array:
            if core.ndim == 1:
                return diagonal_grams(mask.astype(self.dtype), core, factors, mode)
            design = unfold(expand(core, factors, mode), mode).T
            rows = self.unfolded[mode - 1] if self.unfolded and mode else unfold(mask, mode)
            return masked_grams(rows.astype(self.dtype), design)

        grams = self._summed(kernel, self.flags, core, factors, mode)
        return grams, self.row_products(self.targets, core, factors, mode)

    def row_covariance(self, residual: Array, mode: int) -> Callable[[Array | None], Array] | None:
        if self.split and self.split.axes[mode]:
            return None
        excess = 1 - jnp.minimum(self.sampling.share, 1)

        def kernel(block: Array, vectors: Array | None, _: Factors) -> Array:
            return gram_times(block, vectors, mode)

        def apply(vectors: Array | None) -> Array:
            product = self._summed(kernel, residual, vectors, (), whole=mode)
            if vectors is None:
                return product - excess * jnp.diag(jnp.diag(product))
            return product - excess * along(energies, 0, 2) * vectors

        energies = self.slice_sums(residual, squared)[mode]

        return apply

    def _on_blocks(self, kernel: Callable, out: Any, with_factors: bool = True) -> Callable:
        if self.split is None:
            return kernel
        rows = tuple(P(names) for names in self.split.spec()) if with_factors else ()
        return on_parts(kernel, self.split, (self.split.spec(), P(), rows), out)

    def _summed(
        self,
        kernel: Callable,
        block: Any,
        small: Any,
        factors: Factors,
        mode: int | None = None,
        whole: int | None = None,
        slabbed: bool = True,
    ) -> Array:
        """A kernel's result summed over the blocks; with ``mode``, it has a row for each slice.

        Slabs cut neither that mode nor ``whole``. A kernel without large temporaries needs none.
        """

        def total(block: Any, small: Any, factors: Factors) -> Array:
            def on_slab(slab: Any, rows: Factors) -> Array:
                return kernel(slab, small, rows)

            uncut = whole if mode is None else mode
            part = (
                slabs.summed(on_slab, block, factors, uncut) if slabbed else on_slab(block, factors)
            )
            part = sum_parts(part, self.split, but=mode)
            if mode is None or self.split is None or not self.split.axes[mode]:
                return part
            return jax.lax.all_gather(part, self.split.axes[mode], tiled=True)

        return self._on_blocks(total, P(), bool(factors))(block, small, tuple(factors))


def gram_times(tensor: Array, vectors: Array | None, mode: int) -> Array:
    """The Gram matrix of unfold(tensor, mode) times ``vectors``, or for None the matrix itself."""
    if vectors is None:
        return gram(tensor, mode)
    return _contract_rest(tensor, mode_product(tensor, hermitian(vectors), mode), mode)


def _contract_rest(left: Array, right: Array, mode: int) -> Array:
    rest = other_modes(left.ndim, mode)
    return jnp.tensordot(left, right.conj(), (rest, rest), precision=PRECISION)


def _under(flags: Array, tensor: Array) -> Array:
    return jnp.where(flags, tensor, 0) if flags.dtype == bool else flags * tensor


def _residual(observed: tuple, core: Array, factors: Factors) -> Array:
    values, flags = observed
    return _under(flags, values - expand(core, factors))


def _slice_sums(arrays: Any, of: Callable, split: Split | None) -> list[Array]:
    shape = jax.tree.leaves(arrays)[0].shape

    def kernel(slab: Any, places: Factors) -> list[Array]:
        array = of(slab)
        # Two passes over the data serve every mode.
        rest = jnp.sum(array, axis=0)
        later = [jnp.sum(rest, axis=other_modes(rest.ndim, mode)) for mode in range(rest.ndim)]
        sums = [jnp.sum(array, axis=other_modes(array.ndim, 0)), *later]
        return [
            part if len(part) == length else jnp.zeros(length, part.dtype).at[place].set(part)
            for part, length, place in zip(sums, shape, places, strict=True)
        ]

    places = [jnp.arange(length, dtype=np.int32) for length in shape]
    return kernel(arrays, places) if split else slabs.summed(kernel, arrays, places)


def _pair_indices(rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The column pairs r ≤ s of a symmetric matrix, and the (R, R) table of each pair's place."""
    first, second = np.triu_indices(rank)
    place = np.zeros((rank, rank), np.int32)
    place[first, second] = place[second, first] = np.arange(len(first))
    return first.astype(np.int32), second.astype(np.int32), place


def masked_grams(mask: Array, design: Array) -> Array:
    """Φᴴ diag(mask[i]) Φ for each row i: (I, J) and (J, R) give (I, R, R).

    All rows share one matrix product, of the mask with the products of Φ's column pairs.
    """
    rank = design.shape[1]
    if 8 * len(mask) <= rank:  # too few rows to pay for the pairs
        return jax.lax.map(lambda row: matmul(hermitian(design), row[:, None] * design), mask)
    (first, second, place), upper = _pair_indices(rank), np.triu(np.ones((rank, rank), bool))

    def sums(pairs: Any) -> Array:
        return matmul(mask, (take(hermitian(design), pairs[0]) * take(design.T, pairs[1])).T)

    return mirrored(take(_by_chunks(sums, first, second, len(design)), place, axis=1), upper)


def mttkrp(tensor: Array, factors: Factors, mode: int) -> Array:
    """Y_(n) times the `khatri_rao` product of the other modes' factors, which is never built.

    Args:
        tensor: Y, of shape (I_1, ..., I_N).
        factors: (I_k, R) for each mode. That of ``mode`` is not read.
        mode: n, counted from 0.

    >>> mttkrp(jnp.ones((2, 3, 4)), [jnp.ones((n, 1)) for n in (2, 3, 4)], 0).tolist()
    [[12.0], [12.0]]
    """
    before, after = (math.prod(part) for part in (tensor.shape[:mode], tensor.shape[mode + 1 :]))
    length = tensor.shape[mode]
    # The large product takes an outer group of modes, which needs no transposed copy.
    if mode < tensor.ndim - 1 and (not mode or after >= before):
        part = matmul(tensor.reshape(-1, after), khatri_rao(factors[mode + 1 :]))
        rest = factors[:mode]
        part = part.reshape(before, length, -1)
    else:
        part = matmul(tensor.reshape(before, -1).T, khatri_rao(factors[:mode]))
        rest = factors[mode + 1 :]
        part = part.reshape(length, after, -1).swapaxes(0, 1)
    return jnp.sum(part * khatri_rao(rest)[:, None], axis=0) if rest else part[0]


def diagonal_grams(mask: Array, weights: Array, factors: Factors, mode: int) -> Array:
    """`masked_grams` for a CP model, whose column pairs are products of each factor's own."""
    rank = len(weights)
    (first, second, place), upper = _pair_indices(rank), np.triu(np.ones((rank, rank), bool))

    def sums(pairs: Any) -> Array:
        products = [take(a.conj(), pairs[0], 1) * take(a, pairs[1], 1) for a in factors]
        return mttkrp(mask, products, mode)

    found = _by_chunks(sums, first, second, mask.size // mask.shape[mode])
    return mirrored(take(found, place, axis=1), upper) * jnp.outer(weights.conj(), weights)[None]


def _by_chunks(sums: Callable, first: np.ndarray, second: np.ndarray, rows: int) -> Array:
    """``sums`` of the column pairs, so few at a time that their ``rows`` stay within the budget."""
    chunks = -(-len(first) // max(64, PAIR_BUDGET // rows))
    if chunks == 1:
        return sums((first, second))
    shape = (chunks, -(-len(first) // chunks))
    return unfold(jax.lax.map(sums, (np.resize(first, shape), np.resize(second, shape))), 1)


def _unit_rms_by_slabs(data: Array, mask: Array | None) -> tuple[Array, Array, Array]:
    """`unit_rms` without a temporary of the data's size, and with a byte for each flag."""
    data = jnp.asarray(data, working_dtype(data.dtype))
    flags = ~jnp.isnan(data) if mask is None else ~jnp.isnan(data) & mask.astype(bool)

    def largest(slab: tuple, _: Factors) -> Array:
        return jnp.max(jnp.abs(_under(*slab)))

    def moments(slab: tuple, _: Factors) -> tuple[Array, Array]:
        values = jax.lax.optimization_barrier(_under(*slab) / peak)
        return jnp.sum(slab[0], dtype=peak.dtype), jnp.sum(squared(values))

    peak = slabs.summed(largest, (flags, jax.lax.stop_gradient(data)), (), join=jnp.maximum)
    peak = jnp.where(peak > 0, peak, 1)
    count, energy = slabs.summed(moments, (flags, data), ())
    scale = peak * jnp.sqrt(jnp.where(energy == 0, count, energy) / count)
    return _under(flags, data) / scale, flags, scale


def _unfolded(flags: Array) -> tuple[Array, ...]:
    return tuple(unfold(flags > 0, mode) for mode in range(1, flags.ndim))


def observe_dense(
    data: Array, mask: Array | None, weights: Array | None, split: Split | None, scaled: bool
) -> Dense:
    """NaN in ``data``, and zero in ``mask`` or ``weights``, all mean missing."""
    weighted, large = weights is not None, slabs.is_slabbed(data.shape)
    if large and scaled and not (split or weighted):
        values, flags, scale = _unit_rms_by_slabs(data, mask)
    else:
        values, flags, scale = unit_rms(data, mask, weights, scaled)
    sampling = sampling_from(_slice_sums(flags, lambda a: jnp.sign(a.astype(scale.dtype)), split))
    small = not (split or weighted or large)
    unfolded = _unfolded(flags) if small else None
    return Dense(values, flags, scale, sampling, split, weighted, unfolded)
