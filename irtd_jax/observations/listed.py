"""Observations held as a list. Nothing of the tensor's full shape is ever built."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as P

from irtd_jax.entries import Entries
from irtd_jax.observations.base import (
    Observations,
    inverse_root,
    itself,
    sampling_from,
    take,
    unit_rms,
)
from irtd_jax.observations.column_pairs import as_matrices, pair_count, pair_products
from irtd_jax.observations.even import Grams
from irtd_jax.observations.fibres import fibre_order, fibre_pairs, fibre_products
from irtd_jax.observations.mesh import Split, on_parts, sum_parts
from irtd_jax.observations.scatter import add_rows
from irtd_jax.observations.tiles import Tiling, plan_tiles, tiled
from irtd_jax.tucker import (
    Factors,
    design_rows,
    entries_at,
    entry_chunk,
    fold,
    hermitian,
    matmul,
    squared,
    sum_of_outer_products,
    unfold,
)


def _product(arrays: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, arrays)


class _Chunk(NamedTuple):
    """The factor rows at some whole tiles, and the Tucker algebra on them."""

    mode: int  # the one that is constant in a tile
    indices: tuple[Array, ...]  # (m,) for each mode
    slices: Array  # (tiles,)
    shared: Array  # (tiles, R), the rows of that mode
    rows: list[Array]  # (tiles, size, R_n), the rows of the others

    def _cores(self, core: Array) -> Array:
        rank = [size for n, size in enumerate(core.shape) if n != self.mode]
        return matmul(self.shared, unfold(core, self.mode)).reshape(-1, *rank)

    def by_tile(self, column: Array) -> Array:
        return column.reshape(len(self.slices), -1, *column.shape[1:])

    def _all_rows(self) -> list[Array]:
        rows = [rows.reshape(-1, rows.shape[2]) for rows in self.rows]
        shared = jnp.repeat(self.shared, self.rows[0].shape[1], axis=0)
        return [*rows[: self.mode], shared, *rows[self.mode :]]

    def entries(self, core: Array) -> Array:
        if core.ndim == 1:
            return matmul(_product(self.rows), (self.shared * core[None])[:, :, None]).ravel()
        return jax.vmap(entries_at)(self._cores(core), self.rows).ravel()

    def design(self, core: Array, mode: int) -> Array:
        """Rows of the paper's Φ, (m, R_mode)."""
        if mode == self.mode:
            return design_rows(core, self._all_rows(), mode)
        place = mode - (mode > self.mode)
        if core.ndim == 1:
            others = (
                *self.rows[:place],
                *self.rows[place + 1 :],
                (self.shared * core[None])[:, None],
            )
            rows = jnp.broadcast_to(_product(others), self.rows[0].shape)
            return rows.reshape(-1, len(core))
        each = functools.partial(design_rows, mode=place)
        return jax.vmap(each)(self._cores(core), self.rows).reshape(-1, core.shape[mode])

    def design_twice(self, core: Array, mode: int) -> Array:
        """[Φ, Φ]. A doubled core gives it for less than a copy of Φ would cost."""
        if core.ndim == 1:
            return jnp.tile(self.design(core, mode), (1, 2))
        return self.design(jnp.concatenate([core, core], mode), mode)

    def outer_sums(self, weights: Array) -> Array:
        """For each tile, its weighted sum of outer products over the other modes, flattened."""
        conjugates = [rows.conj() for rows in self.rows]
        sums = jax.vmap(sum_of_outer_products)(self.by_tile(weights), conjugates)
        return sums.reshape(len(sums), -1)

    def tile_products(self, weights: Array, core: Array) -> Array:
        """For each tile, its weighted sum of the conjugate `design` rows of its own mode."""
        if core.ndim > 1:
            return matmul(self.outer_sums(weights), hermitian(unfold(core, self.mode)))
        sums = matmul(self.by_tile(weights)[:, None], _product(self.rows).conj())
        return sums[:, 0] * core.conj()[None]

    def adjoint(self, weights: Array, rank: Sequence[int]) -> Array:
        return fold(matmul(hermitian(self.shared), self.outer_sums(weights)), self.mode, rank)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Listed(Observations):
    """Each device scans its own entries in chunks, so memory follows the list and the factors."""

    listed: ClassVar[bool] = True

    indices: tuple[Array, ...]  # one (M,) array for each mode
    tiling: Tiling = dataclasses.field(metadata={"static": True})
    orders: tuple[Array, ...] | None = None  # each mode's `fibre_order`, if they are kept

    def fibre_orders(self) -> tuple[Array, ...]:
        def kernel(lists: Any, _: None) -> tuple[Array, ...]:
            return tuple(fibre_order(mode, *lists) for mode in range(len(self.shape)))

        return self._on_lists(kernel, summed=False)((self.indices, self.mask), None)

    def slice_sums(self, residual: Any, of: Callable = itself) -> list[Array]:
        return _slice_sums(self.indices, of(residual), self.shape, self.split)

    def at_entries(self, vectors: Sequence[Array]) -> Array:
        def kernel(indices: Any, vectors: Any) -> Array:
            return _product(map(take, vectors, indices))

        return self._on_lists(kernel, summed=False)(self.indices, tuple(vectors))

    @property
    def listing(self) -> Array:
        return jnp.stack(self.indices, axis=1)

    def residual(self, core: Array, factors: Factors) -> Array:
        def kernel(lists: Any, model: Any) -> Array:
            def one_chunk(chunk: Any) -> Array:
                indices, values, mask = chunk
                return mask * (values - self._gathered(model[1], indices).entries(model[0]))

            return jax.lax.map(one_chunk, _chunks(lists, core.shape)).reshape(-1)

        lists = (self.indices, self.values, self.mask)
        return self._on_lists(kernel, summed=False)(lists, (core, factors))

    def adjoint(self, residual: Array, factors: Factors) -> Array:
        def add(total: Array, _: None, chunk: _Chunk, weights: Array) -> Array:
            return total + chunk.adjoint(weights, total.shape)

        zeros = jnp.zeros([factor.shape[1] for factor in factors], residual.dtype)
        return self._accumulate(add, zeros, None, factors, residual)

    def normal(self, core: Array, factors: Factors) -> Array:
        def add(total: Array, core: Array, chunk: _Chunk, mask: Array) -> Array:
            return total + chunk.adjoint(mask * chunk.entries(core), core.shape)

        return self._accumulate(add, jnp.zeros_like(core), core, factors, self.mask)

    def row_products(self, residual: Array, core: Array, factors: Factors, mode: int) -> Array:
        def add(total: Array, core: Array, chunk: _Chunk, weights: Array) -> Array:
            if mode == chunk.mode:
                return add_rows(total, chunk.slices, chunk.tile_products(weights, core))
            design = chunk.design(core, mode).conj()
            return add_rows(total, chunk.indices[mode], weights[:, None] * design)

        return self._accumulate(add, jnp.zeros_like(factors[mode]), core, factors, residual)

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Grams, Array]:
        length, rank = factors[mode].shape

        def add_entries(totals: Any, core: Array, chunk: _Chunk, data: Any) -> Any:
            twice = chunk.design_twice(core, mode)
            index, (values, mask) = chunk.indices[mode], data
            rooted = twice * (mask * inverse_root(mask))[:, None] if self.weighted else twice
            # Missing entries go to a spare row: a product with the mask would not vectorise.
            sums = add_rows(totals[0], jnp.where(mask > 0, index, length), pair_products(rooted))
            return sums, add_rows(totals[1], index, values[:, None] * twice[:, :rank].conj())

        def add_tiles(totals: Any, core: Array, chunk: _Chunk, data: Any) -> Any:
            design, values, mask = map(chunk.by_tile, (chunk.design(core, mode), *data))
            grams = matmul(hermitian(design), mask[:, :, None] * design)
            targets = matmul(values[:, None], design.conj())[:, 0]
            return tuple(map(add_rows, totals, [chunk.slices] * 2, (grams, targets)))

        data, targets = (self.targets, self.mask), jnp.zeros_like(factors[mode])
        if mode == self.tiling.mode:
            zeros = jnp.zeros((length, rank, rank), core.dtype), targets
            return self._accumulate(add_tiles, zeros, core, factors, data)
        empty = jnp.zeros((length + 1, pair_count(rank)), core.dtype), targets
        sums, targets = self._accumulate(add_entries, empty, core, factors, data)
        return as_matrices(sums, rank)[:length], targets

    def row_covariance(self, residual: Array, mode: int) -> Callable[[Array | None], Array]:
        length = self.shape[mode]
        sort = self._on_lists(lambda lists, _: fibre_pairs(mode, *lists), summed=False)
        pairs = sort((self.indices, residual, self.mask, self.orders and self.orders[mode]), None)
        energies = self.slice_sums(residual, squared)[mode]
        diagonal = jnp.minimum(self.sampling.fraction, 1) * energies[:, None]

        def apply(vectors: Array | None) -> Array:
            vectors = jnp.eye(length, dtype=residual.dtype) if vectors is None else vectors
            return self._on_lists(fibre_products)(pairs, vectors) + diagonal * vectors

        return apply

    def _on_lists(self, kernel: Callable, summed: bool = True) -> Callable:
        return _on_lists(kernel, self.split, summed)

    def _gathered(self, factors: Factors, indices: tuple[Array, ...]) -> _Chunk:
        mode, size, _ = self.tiling
        slices = jax.lax.slice_in_dim(indices[mode], 0, None, size)
        rows = [
            take(factor, index).reshape(len(slices), size, -1)
            for n, (factor, index) in enumerate(zip(factors, indices, strict=True))
            if n != mode
        ]
        return _Chunk(mode, indices, slices, take(factors[mode], slices), rows)

    def _accumulate(self, add: Callable, zeros: Any, core: Any, factors: Factors, data: Any) -> Any:
        """Fold ``add(total, core, chunk, data)`` over the chunks."""

        def kernel(lists: Any, shared: Any) -> Any:
            zeros, core, factors = shared

            def one_chunk(total: Any, chunk: Any) -> tuple[Any, None]:
                return add(total, core, self._gathered(factors, chunk[0]), chunk[1]), None

            chunks = _chunks(lists, zeros.shape if core is None else core.shape)
            return jax.lax.scan(jax.checkpoint(one_chunk), zeros, chunks)[0]

        return self._on_lists(kernel)((self.indices, data), (zeros, core, factors))


def _on_lists(kernel: Callable, split: Split | None, summed: bool) -> Callable:
    """``kernel(lists, shared)`` on each device's entries. It gives a sum, or more lists."""
    layout = split and split.spec()
    if not summed:
        return on_parts(kernel, split, (layout, P()), layout)
    return on_parts(lambda *parts: sum_parts(kernel(*parts), split), split, (layout, P()), P())


def _chunks(lists: Any, rank: Sequence[int]) -> Any:
    return jax.tree.map(
        lambda column: column.reshape(-1, math.gcd(len(column), entry_chunk(rank))), lists
    )


def _slice_sums(
    indices: Sequence[Array], values: Array, shape: Sequence[int], split: Split | None
) -> list[Array]:
    def kernel(lists: Any, _: None) -> list[Array]:
        modes = zip(shape, lists[0], strict=True)
        return [add_rows(jnp.zeros(length, values.dtype), i, lists[1]) for length, i in modes]

    return _on_lists(kernel, split, True)((indices, values), None)


def observe_listed(
    entries: Entries, mask: Array | None, weights: Array | None, split: Split | None, scaled: bool
) -> Listed:
    """Lay each device's list out in tiles, padded with entries that count as missing."""
    parts = math.prod(split.mesh.shape[name] for name in split.names()) if split else 1
    tiling = plan_tiles(entries.shape, len(entries.values) // parts)

    def padded(lists: Any, _: None) -> Any:
        indices, *rest = lists
        columns = tuple(indices[:, mode].astype(np.int32) for mode in range(len(entries.shape)))
        return tiled(tiling, entries.shape, columns, *rest)

    values, mask, scale = unit_rms(entries.values, mask, weights, scaled)
    # Traced indices have not been checked. One out of range must spoil the result, visibly.
    last = np.array([entries.shape], np.int32) - 1
    indices = jnp.clip(entries.indices, 0, last)
    values = jnp.where(jnp.all(indices == entries.indices), values, jnp.nan)
    columns, values, mask = _on_lists(padded, split, False)((indices, values, mask), None)
    sampling = sampling_from(_slice_sums(columns, jnp.sign(mask), entries.shape, split))
    return Listed(values, mask, scale, sampling, split, weights is not None, columns, tiling)
