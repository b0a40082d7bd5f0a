"""Observations that are linear measurements y = A(X) of the tensor.

No matrix of A is built. A residual goes back through the adjoint into the dense kernels. The
rows' Gram matrices are those of an even mask with A's mean gain, and `row_hessian` has the rest.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Never, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution import linalg
from irtd_jax.execution.program import program
from irtd_jax.observations.averaged import Averaged
from irtd_jax.observations.base import Observations, Sampling, sampling_from, unit_rms
from irtd_jax.observations.dense import Dense
from irtd_jax.observations.even import Even
from irtd_jax.observations.fibres import scramble
from irtd_jax.observations.given import DENSE_COPIES, Given
from irtd_jax.observations.mesh import Split
from irtd_jax.observations.operator import Operator
from irtd_jax.tucker import Factors, Tucker, expand, expanded, inner, project, squared

SAMPLES = 64  # random numbers from which a slice's or a leaf's mean gain is estimated, at least
EVENING = 4  # steps of conjugate gradients, which take a residual back to the cells


def _refused(*_: Any, **__: Any) -> Never:
    raise TypeError("a measurement belongs to no one cell or slice")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Measured(Observations):
    """The values are one vector. Its ``sampling`` counts in each slice the gain that falls there,
    and its ``fraction`` is the mean gain, as the observed share is a mask's."""

    direct: ClassVar[bool] = False

    operator: Operator
    gains: Array  # (L,): what each leaf, of the values and of the operator, has been multiplied by

    def forward(self, tensor: Array) -> Array:
        """A(X), laid out like the values."""
        return self.operator.spread(self.gains) * self.operator(tensor)

    def back(self, residual: Array) -> Array:
        """Aᴴ(residual), shaped like the tensor."""
        return self.operator.adjoint(self.operator.spread(self.gains) * residual)

    def leaf_sums(self, vector: Array) -> Array:
        """(L,): the sum over each leaf."""
        return jnp.stack([jnp.sum(part) for part in self.operator.by_leaf(vector)])

    def divided(self, units: Array) -> Self:
        """The same measurements with each leaf in one of the ``units`` (L,)."""
        values = self.values / self.operator.spread(units)
        return dataclasses.replace(self, values=values, gains=self.gains / units)

    def with_gain_at(self, core: Array, factors: Factors) -> Self:
        """The observations with the mean gain among the tensors that these factors span. It can
        be far above that among all tensors, as for sums or correlated predictors."""
        probe = signs(self.shape, 0, self.values.dtype)
        if core.ndim == 1:
            core = jnp.sum(
                self._cells.row_products(probe, 0 * core + 1, factors, 0) * factors[0].conj(), 0
            )
        else:
            core = project(probe, factors)
        probe, fraction = expand(core, factors), self.sampling.fraction
        size = self._cells.total(probe * self._cells.at_entries(self.sampling.seen), squared)
        gain = inner(self.mask, squared(self.forward(probe))) / jnp.where(size > 0, size, 1)
        gain = jnp.where(gain > 0, gain, fraction)
        return dataclasses.replace(self, sampling=self.sampling._replace(fraction=gain))

    def sampled(self, mask: Array) -> Sampling:
        # E |Aᴴ √W z|² is the diagonal of AᴴWA, and for a mask one z gives it.
        def add(seed: Array, sums: list[Array]) -> list[Array]:
            image = self.back(jnp.sign(mask) * signs(mask.shape, seed, self.values.dtype))
            return jax.tree.map(jnp.add, sums, self._cells.slice_sums(image, squared))

        shape, total = self.operator.shape, jnp.sum(jnp.sign(mask))
        zeros = [jnp.zeros(length, self.dtype) for length in shape]
        draws = _draws(math.prod(shape) // max(shape))
        loads = jax.lax.fori_loop(0, draws, add, zeros)
        # What rounding leaves in a slice is no observation of it.
        least = (100 * jnp.finfo(self.dtype).eps) ** 2
        loads = [jnp.where(each > least * jnp.mean(each), each, 0) for each in loads]
        counts = [each * (total / (jnp.sum(each) + 1e-30)) for each in loads]
        return sampling_from(counts)._replace(total=total)

    def residual(self, core: Array, factors: Factors) -> Array:
        return self.mask * (self.values - self.forward(expand(core, factors)))

    def adjoint(self, residual: Array, factors: Factors) -> Array:
        return project(self.back(residual), factors)

    def normal(self, core: Array, factors: Factors) -> Array:
        return self.adjoint(self.mask * self.forward(expand(core, factors)), factors)

    def row_products(self, residual: Array, core: Array, factors: Factors, mode: int) -> Array:
        return self._cells.row_products(self.back(residual), core, factors, mode)

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Even, Array]:
        data: Any = self
        even = Averaged(data, self.residual(core, factors), Tucker(core, factors))
        return even.row_equations(core, factors, mode)

    def row_hessian(self, core: Array, factors: Factors, mode: int) -> Callable[[Array], Array]:
        def times(rows: Array) -> Array:
            tensor = expand(core, [*factors[:mode], rows, *factors[mode + 1 :]])
            return self.row_products(self.mask * self.forward(tensor), core, factors, mode)

        return times

    def on_cells(self, residual: Array) -> tuple[Dense, Array]:
        # The adjoint alone would show mostly the directions of the highest gain.
        def normal(tensor: Array) -> Array:
            return self.back(self.mask * self.forward(tensor))

        tensor = linalg.conjugate_gradients(normal, self.back(residual), 1e-3, EVENING)
        # It gets the energy that it would have if the mean gain held in every direction.
        sampling = self.sampling
        energy = self.energy(self.standardised(residual)) * sampling.fraction / sampling.share
        return self._cells, tensor * jnp.sqrt(energy / (inner(tensor, tensor) + 1e-30))

    @property
    def _cells(self) -> Dense:
        """The kernels for an array that is shaped like the tensor."""
        return Dense(self.values, self.flags, self.scale, self.sampling, None, False, None)

    slice_sums = at_entries = row_covariance = _refused


def signs(shape: Sequence[int], seed: Any, dtype: np.dtype) -> Array:
    """Fixed random numbers near ±1. Their sizes differ a little, so that no sum of them is zero."""
    places = [jax.lax.broadcasted_iota(np.int32, tuple(shape), n) for n in range(len(shape))]
    words = scramble([*places, jnp.asarray(seed), jnp.asarray(0)])
    uniform = (words >> 8).astype(np.finfo(dtype).dtype) / 2**23 - 1
    return (jnp.where(uniform < 0, -0.95, 0.95) + uniform / 10).astype(dtype)


def _draws(numbers: int) -> int:
    """How many probes, of which each gives so many ``numbers``, make up `SAMPLES`."""
    return max(2, SAMPLES // numbers)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GivenMeasurements(Given):
    """Its values, mask and weights are vectors, laid out as the ``operator`` gives them."""

    listed: ClassVar[bool] = False
    direct: ClassVar[bool] = False

    operator: Operator = dataclasses.field(kw_only=True)

    @property
    def work(self) -> float:
        return max(self.values.size, math.prod(self.shape))

    def observe(self, split: Split | None = None, scaled: bool = True) -> Measured:
        """Each leaf is multiplied so that A's rows have norms of about 1, whatever is observed."""
        operator, dtype = self.operator, self.dtype

        def sizes(seed: Array) -> Array:
            parts = operator.by_leaf(operator(signs(self.shape, seed, dtype)))
            return jnp.stack([unit_rms(part, None, None)[2] for part in parts])

        found = jax.lax.map(sizes, jnp.arange(_draws(min(operator.sizes)), dtype=np.int32))
        gains = 1 / jax.vmap(lambda column: unit_rms(column, None, None)[2], 1)(found)
        weights, observed = self.weights, self.is_observed(on_host=False)
        if weights is not None:  # a leaf's level is learned, so they count only within it
            pairs = zip(*map(operator.by_leaf, (weights, observed)), strict=True)
            means = jnp.stack([jnp.mean(own, where=seen) for own, seen in pairs])
            weights = weights / operator.spread(jnp.where(means > 0, means, 1))
        values = jnp.where(observed, self.values, 0) * operator.spread(gains)
        present = dataclasses.replace(self, weights=None).is_observed(on_host=False)
        values, flags, scale = unit_rms(values, present, weights, scaled)
        unknown: Any = None  # the sampling, which takes the adjoint
        data = Measured(
            values, flags, scale, unknown, None, weights is not None, self.operator, gains
        )
        return dataclasses.replace(data, sampling=data.sampled(data.mask))

    def working_numbers(self, rank: Sequence[int]) -> int:
        return DENSE_COPIES * (self.values.size + math.prod(self.shape))

    def predicted(self, model: Tucker) -> np.ndarray:
        return _measured.on_host(self.operator, expanded(model, double=False))

    def listed_if_faster(self, observed: np.ndarray) -> Given:
        return self

    observed_slices = indices_of = some_holes = _refused
    data = property(_refused)


@program()
def _measured(operator: Operator, tensor: Array) -> Array:
    return operator(tensor)
