"""A list whose unlisted entries are zeros, so that every cell is observed.

All the rows of a factor then share one Gram matrix, formed from the other factors' own, and
RSS = ‖Y‖² − 2⟨Y, Ŷ⟩ + ‖Ŷ‖². So nothing costs more than the list and the factors.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irtd_jax.observations.averaged import crossed, overlaps
from irtd_jax.observations.base import sampling_from
from irtd_jax.observations.even import Even
from irtd_jax.observations.listed import Listed
from irtd_jax.tucker import Factors, Tucker, expand, inner, matmul


class Residual(NamedTuple):
    """Y − Ŷ, as its values on the list and the model Ŷ, which is all that it is elsewhere."""

    listed: Array
    model: Tucker


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ListedWithZeros(Listed):
    """Each cell is listed at most once."""

    listed: ClassVar[bool] = False  # to the solver it is complete, and nothing is sparsely sampled
    even: ClassVar[bool] = True

    def residual(self, core: Array, factors: Factors) -> Any:
        return Residual(Listed.residual(self, core, factors), Tucker(core, factors))

    @property
    def stored(self) -> Listed:
        return Listed(**vars(self))

    def unlisted(self, model: Tucker, fitted: Array) -> Array:
        whole = inner(model.factors[0], self.exposures(*model, 0))
        return jnp.maximum(whole - inner(self.mask, fitted), 0)

    def exposures(self, core: Array, factors: Factors, mode: int) -> Array:
        sums = (jnp.sum(a, axis=0) for n, a in enumerate(factors) if n != mode)
        return jnp.outer(self.sampling.seen[mode], math.prod(sums, start=core))

    def entries(self, residual: Any) -> Array:
        return residual.listed

    def energy(self, residual: Any) -> Array:
        fitted = self.values - residual.listed
        unlisted = jnp.maximum(self._energy_of(residual.model) - inner(fitted, fitted), 0)
        return inner(residual.listed, residual.listed) + unlisted

    def total(self, arrays: Any, of: Callable) -> Array:
        """For the pair (values, weights), each of whose unlisted entries is (0, 1)."""
        zero = jnp.zeros((), self.values.dtype), jnp.ones((), self.dtype)
        return jnp.sum(of(arrays)) + (self.sampling.total - jnp.sum(self.mask)) * of(zero)

    def adjoint(self, residual: Any, factors: Factors) -> Array:
        core, own = residual.model
        return Listed.adjoint(self, self.values, factors) - expand(
            core, overlaps(factors, own, self.sampling.seen)
        )

    def normal(self, core: Array, factors: Factors) -> Array:
        return expand(core, overlaps(factors, factors, self.sampling.seen))

    def row_products(self, residual: Any, core: Array, factors: Factors, mode: int) -> Array:
        fitted = matmul(
            residual.model.factors[mode], self._crossed(residual.model, core, factors, mode)
        )
        return Listed.row_products(self, self.values, core, factors, mode) - fitted

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Even, Array]:
        gram = self._crossed(Tucker(core, factors), core, factors, mode).T
        grams = Even(self.sampling.seen[mode], gram)
        return grams, Listed.row_products(self, self.values, core, factors, mode)

    def row_covariance(self, residual: Any, mode: int) -> None:  # type: ignore[override]
        return None

    def _energy_of(self, model: Tucker) -> Array:
        return inner(model.factors[0], matmul(model.factors[0], self._crossed(model, *model, 0)))

    def _crossed(self, model: Tucker, core: Array, factors: Factors, mode: int) -> Array:
        return crossed(model, Tucker(core, factors), self.sampling.seen, mode)


def with_zeros(data: Listed, scaled: bool) -> ListedWithZeros:
    """``data`` with its zeros. If it is ``scaled`` to unit RMS, that is now over all its cells."""
    cells = float(math.prod(data.shape))
    sampling = sampling_from([jnp.full(n, cells / n, data.dtype) for n in data.shape])
    gain = jnp.sqrt(cells / data.sampling.total) if scaled else 1
    changes: Any = {"values": data.values * gain, "scale": data.scale / gain, "sampling": sampling}
    return ListedWithZeros(**vars(data) | changes)
