"""Observations held as a list. Nothing of the tensor's full shape is ever built."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as P

from irtd_jax.entries import Entries
from irtd_jax.observations.base import Observations, pair_indices, sampling_from, take, unit_rms
from irtd_jax.observations.fibres import add_rows, fibre_pairs, fibre_products
from irtd_jax.observations.mesh import Split, on_parts, sum_parts
from irtd_jax.tucker import (
    LARGEST_CHUNK,
    Factors,
    design_rows,
    entries_at,
    entry_chunk,
    matmul,
    sum_of_outer_products,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Listed(Observations):
    """Each device scans its own entries in chunks, so memory follows the list and the factors."""

    listed: ClassVar[bool] = True

    indices: tuple[Array, ...]  # one (M,) array for each mode

    def residual(self, core: Array, factors: Factors) -> Array:
        def kernel(lists: Any, model: Any) -> Array:
            def one_chunk(chunk: Any) -> Array:
                indices, values, mask = chunk
                return values - mask * entries_at(model[0], _rows(model[1], indices))

            return jax.lax.map(one_chunk, _chunks(lists, core.shape)).reshape(-1)

        lists = (self.indices, self.values, self.mask)
        return self._on_lists(kernel, summed=False)(lists, (core, factors))

    def adjoint(self, residual: Array, factors: Factors) -> Array:
        def add(total: Array, _: Any, rows: Factors, __: Any, weights: Array) -> Array:
            return total + sum_of_outer_products(weights, rows)

        rank = tuple(factor.shape[1] for factor in factors)
        return self._accumulate(add, rank, None, factors, residual)

    def normal(self, core: Array, factors: Factors) -> Array:
        def add(total: Array, core: Array, rows: Factors, _: Any, mask: Array) -> Array:
            return total + sum_of_outer_products(mask * entries_at(core, rows), rows)

        return self._accumulate(add, core.shape, core, factors, self.mask)

    def row_products(self, residual: Array, core: Array, factors: Factors, mode: int) -> Array:
        def add(total: Array, core: Array, rows: Factors, indices: Any, weights: Array) -> Array:
            return add_rows(total, indices[mode], weights[:, None] * design_rows(core, rows, mode))

        return self._accumulate(add, factors[mode].shape, core, factors, residual)

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Array, Array]:
        # With y as one more column of Φ, the pairs' sums hold both sides of the equations.
        length, rank = factors[mode].shape
        first, second, place = pair_indices(rank + 1)

        def add(total: Array, core: Array, rows: Factors, indices: Any, data: Any) -> Array:
            values, mask = data
            design = jnp.column_stack([mask[:, None] * design_rows(core, rows, mode), values])
            return add_rows(
                total, indices[mode], _columns(design, first) * _columns(design, second)
            )

        sums = self._accumulate(add, (length, len(first)), core, factors, (self.values, self.mask))
        return take(sums, place[:rank, :rank], 1), take(sums, place[rank, :rank], 1)

    def row_covariance(self, residual: Array, mode: int) -> Callable[[Array | None], Array]:
        length = self.shape[mode]
        sort = self._on_lists(lambda lists, _: fibre_pairs(mode, *lists), summed=False)
        pairs = sort((self.indices, residual, self.mask), None)
        add_up = self._on_lists(lambda lists, _: _slice_sums(lists[0], lists[1], length))
        energies = add_up((self.indices[mode], residual**2), None)
        diagonal = jnp.minimum(self.sampling.fraction, 1) * energies[:, None]

        def apply(vectors: Array | None) -> Array:
            vectors = jnp.eye(length, dtype=self.dtype) if vectors is None else vectors
            return self._on_lists(fibre_products)(pairs, vectors) + diagonal * vectors

        return apply

    def _on_lists(self, kernel: Callable, summed: bool = True) -> Callable:
        return _on_lists(kernel, self.split, summed)

    def _accumulate(
        self, add: Callable, shape: Sequence[int], core: Any, factors: Factors, data: Any
    ) -> Array:
        """Fold ``add(total, core, factor rows, indices, data)`` over the chunks."""

        def kernel(lists: Any, model: Any) -> Array:
            def one_chunk(total: Array, chunk: Any) -> tuple[Array, None]:
                return add(total, model[0], _rows(model[1], chunk[0]), *chunk), None

            chunks = _chunks(lists, [factor.shape[1] for factor in factors])
            return jax.lax.scan(jax.checkpoint(one_chunk), jnp.zeros(shape, self.dtype), chunks)[0]

        return self._on_lists(kernel)((self.indices, data), (core, factors))


def _on_lists(kernel: Callable, split: Split | None, summed: bool) -> Callable:
    """``kernel(lists, shared)`` on each device's entries. It gives a sum, or more lists."""
    layout = split and split.spec()
    if not summed:
        return on_parts(kernel, split, (layout, P()), layout)
    return on_parts(lambda *parts: sum_parts(kernel(*parts), split), split, (layout, P()), P())


def _chunks(lists: Any, rank: Sequence[int]) -> Any:
    return jax.tree.map(
        lambda column: column.reshape(-1, min(len(column), entry_chunk(rank))), lists
    )


def _rows(factors: Factors, indices: Sequence[Array]) -> list[Array]:
    return [take(factor, index) for factor, index in zip(factors, indices, strict=True)]


def _columns(matrix: Array, chosen: np.ndarray) -> Array:
    width = matrix.shape[1]
    if width > 33:
        return take(matrix, chosen, axis=1)
    # While it is narrow, a product with a selection matrix is faster than a gather.
    return matmul(matrix, jnp.asarray(np.eye(width, dtype=matrix.dtype)[:, chosen]))


def _slice_sums(index: Array, values: Array, length: int) -> Array:
    return add_rows(jnp.zeros(length, values.dtype), index, values)


def observe_listed(entries: Entries, mask: Array | None, split: Split | None) -> Listed:
    """Pad each device's list to whole chunks, with entries that count as missing."""

    def padded(lists: Any, _: None) -> Any:
        indices, *rest = lists
        columns = tuple(indices[:, mode].astype(np.int32) for mode in range(len(entries.shape)))
        extra = (0, -len(indices) % min(LARGEST_CHUNK, 2 ** (len(indices) - 1).bit_length()))
        return jax.tree.map(lambda column: jnp.pad(column, extra), (columns, *rest))

    def slice_counts(lists: Any, _: None) -> list[Array]:
        return [_slice_sums(i, lists[1], n) for i, n in zip(lists[0], entries.shape, strict=True)]

    values, mask, scale = unit_rms(entries.values, mask)
    # Traced indices have not been checked. One out of range must spoil the result, visibly.
    last = np.array([entries.shape], np.int32) - 1
    indices = jnp.clip(entries.indices, 0, last)
    values = jnp.where(jnp.all(indices == entries.indices), values, jnp.nan)
    columns, values, mask = _on_lists(padded, split, False)((indices, values, mask), None)
    counts = _on_lists(slice_counts, split, True)((columns, mask), None)
    return Listed(values, mask, scale, sampling_from(counts), split, columns)
