"""Equations without masked Gram matrices, for data whose slices are well and evenly observed.

About an anchor X̂ with the residual E, the data term is ‖E‖² − 2⟨E, X − X̂⟩ + ‖O∗(X − X̂)‖².
Here the mask O in the last term gives way to its mean p. The slope at the anchor stays exact, so
an iteration has the same fixed points, and an entry costs R and not R² (after Tong, Ma,
Prater-Bennette, Tripp and Chi, JMLR 2022).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from irtd_jax.observations.dense import Dense
from irtd_jax.observations.even import Even
from irtd_jax.tucker import Factors, Tucker, expand, hermitian, matmul, unfold


class Averaged(NamedTuple):
    """Answers the solver's equations as ``data`` would, were its mask even about ``anchor``."""

    data: Dense
    residual: Array
    anchor: Tucker
    # For each mode, the mean weight of each slice. If given, their product stands for the weights.
    loads: Factors | None = None

    def adjoint(self, residual: Array, factors: Factors) -> Array:
        return self.data.adjoint(residual, factors)

    def normal(self, core: Array, factors: Factors) -> Array:
        sampling = self.data.sampling
        return sampling.fraction * expand(core, overlaps(factors, factors, sampling.seen))

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Even, Array]:
        sampling, model = self.data.sampling, Tucker(core, factors)
        loads = self.loads or sampling.seen
        own, other = (crossed(each, model, loads, mode) for each in (model, self.anchor))
        # Each row has its own slice's share observed.
        usual = sampling.total / sampling.lengths[mode]
        shares = self.loads[mode] if self.loads else sampling.counts[mode] / usual
        targets = shares[:, None] * matmul(self.anchor.factors[mode], sampling.fraction * other)
        targets += self.data.row_products(self.residual, core, factors, mode)
        return Even(shares, sampling.fraction * own.conj()), targets

    def bend(self, core: Array, factors: Factors) -> Array:
        """‖O∗(X − X̂)‖² at another model, which these equations take for p ‖X − X̂‖²."""
        return self.data.squared_change(self.residual, core, factors)


def slice_loads(data: Dense) -> Factors:
    """`Averaged.loads`: each slice's sum of weights, over its mode's mean."""
    totals = data.slice_sums(data.mask) if data.weighted else data.sampling.counts
    pairs = zip(totals, data.sampling.lengths, strict=True)
    return [sums * (length / data.sampling.total) for sums, length in pairs]


def overlaps(left: Factors, right: Factors, seen: Factors) -> list[Array]:
    """AᴴB for each mode, over the rows that are ``seen``."""
    triples = zip(left, right, seen, strict=True)
    return [matmul(hermitian(a), b * rows[:, None]) for a, b, rows in triples]


def crossed(first: Tucker, second: Tucker, seen: Factors, mode: int) -> Array:
    """Φ_1ᵀ conj(Φ_2), (R, R), for two models' design matrices of one mode, were every cell of the
    ``seen`` slices observed."""
    products = overlaps(second.factors, first.factors, seen)
    if first.core.ndim == 1:
        others = (product.T for n, product in enumerate(products) if n != mode)
        return math.prod(others, start=jnp.outer(first.core, second.core.conj()))  # type: ignore[return-value]
    part = expand(first.core, products, skip=mode)
    return matmul(unfold(part, mode), hermitian(unfold(second.core, mode)))
