"""Symmetric modes, which share one factor. The solver sees every value in each of its places."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.entries import Entries
from irtd_jax.execution.program import program
from irtd_jax.inputs.data import checked_data
from irtd_jax.observations import Given
from irtd_jax.observations.base import Sampling, take
from irtd_jax.tucker import Factors, Tucker, mode_product
from irtd_jax.updates import gauge
from irtd_jax.updates.pruning import live_slices, truncate

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Symmetry:
    """The ``modes``, in rising order, whose indices can be exchanged. There may be none."""

    modes: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.modes)

    def leader(self, mode: int) -> int:
        """The mode whose factor this one uses."""
        return self.modes[0] if mode in self.modes else mode

    def shared(self, by_mode: Sequence[T]) -> tuple[T, ...]:
        """One item for each mode, with its leader's in each follower's place."""
        return tuple(by_mode[self.leader(mode)] for mode in range(len(by_mode)))

    def copies(self, mode: int) -> int:
        """How often one slice of ``mode`` holds each value, once the data is `mirrored`."""
        return math.factorial(len(self.modes) - (mode in self.modes))

    def counted_once(self, sampling: Sampling) -> Sampling:
        """``sampling`` for the noise estimate and the penalty's weights, and for nothing else.

        A slice that holds each value c times follows the noise as c slices would.
        """
        if not self:
            return sampling
        copies = np.array([*map(self.copies, range(len(sampling.seen)))], sampling.lengths.dtype)
        return sampling._replace(lengths=sampling.lengths * copies)

    def orders(self, order: int) -> list[list[int]]:
        """Each permutation of a tensor's modes that moves only the symmetric ones."""
        moves = (dict(zip(self.modes, p, strict=True)) for p in itertools.permutations(self.modes))
        return [[move.get(mode, mode) for mode in range(order)] for move in moves]

    def averaged(self, tensor: Array) -> Array:
        """The symmetric part of ``tensor``."""
        orders = self.orders(tensor.ndim)
        return sum(map(tensor.transpose, orders[1:]), tensor) / len(orders) if self else tensor

    def tied(self, core: Array, factors: Factors, rank: Array) -> tuple[Tucker, Array]:
        """The nearest symmetric model within the first mode's orthonormal factor, and its rank."""
        if not self:
            return Tucker(core, tuple(factors)), rank
        rank, first = jnp.stack(self.shared(list(rank))), self.modes[0]
        live = live_slices(rank, core.shape)[first]
        for mode in self.modes[1:]:
            core = mode_product(core, gauge.coefficients(factors[mode], factors[first], live), mode)
        return truncate(self.averaged(core), self.shared(factors), rank), rank

    def canonical(self, columns: Sequence[Any]) -> list[Any]:
        """Indices, an array for each mode, as those of the copy whose symmetric indices rise."""
        columns = list(columns)
        for a, b in itertools.combinations(self.modes, 2):
            xp, pair = columns[a].__array_namespace__(), (columns[a], columns[b])
            columns[a], columns[b] = xp.minimum(*pair), xp.maximum(*pair)
        return columns

    def without_implied(self, given: Given, data: Any) -> Given:
        """``given``, which was made of the user's ``data``. If that is a list with a fill value, an
        unlisted cell whose mirror image is listed is no observation of that value."""
        if not (self and isinstance(data, Entries) and data.fill_value is not None) or given.listed:
            return given
        ones = Entries(data.indices, np.ones(len(data.indices), np.float32), data.shape, 0)
        listed = checked_data(ones).values
        return given.under((listed > 0) | (self.averaged(listed) == 0))

    def mirrored(self, given: Given) -> Given:
        """The data with each observation in all its places. Those of one cell are averaged."""
        return _mirrored(given.in_working_dtype(), symmetry=self) if self else given


@program("symmetry")
def _mirrored(given: Given, *, symmetry: Symmetry) -> Given:
    observed, real = given.is_observed(on_host=False), given.real_dtype
    weights = 1 if given.weights is None else given.weights
    weights = jnp.where(observed, jnp.asarray(weights, real), 0)
    parts = [observed.astype(real), weights, weights * jnp.where(observed, given.values, 0)]
    if given.indices is None:
        indices, (count, weights, sums) = None, map(symmetry.averaged, parts)
    else:
        indices, (count, weights, sums) = _mirrored_list(given.indices, parts, symmetry)
    observed = count > 0
    return dataclasses.replace(
        given,
        values=sums / jnp.where(observed, weights, 1),
        indices=indices,
        mask=observed,
        weights=None if given.weights is None else weights / jnp.where(observed, count, 1),
    )


def _mirrored_list(indices: Array, parts: list[Array], symmetry: Symmetry) -> tuple[Array, Any]:
    """Each cell's sums of ``parts``, listed once in each of its places and padded with zeros."""
    columns = symmetry.canonical(list(indices.T))
    order = jnp.lexsort(columns)
    cells = take(jnp.stack(columns, axis=1), order)
    first = jnp.pad(jnp.any(cells[1:] != cells[:-1], axis=1), (1, 0), constant_values=True)
    groups, table = jnp.cumsum(first) - 1, take(jnp.stack(parts, axis=1), order)
    sums = take(jnp.zeros_like(table).at[groups].add(table), groups)
    places: list[Array] = []
    values = []
    for modes in symmetry.orders(len(columns)):
        place, new = take(cells, np.array(modes), axis=1), first
        for earlier in places:  # a cell on the diagonal is its own mirror image
            new &= jnp.any(place != earlier, axis=1)
        places.append(place)
        values.append(jnp.where(new[:, None], sums, 0))
    return jnp.concatenate(places), jnp.concatenate(values).T
