"""Equations without masked Gram matrices, for data whose slices are well and evenly observed.

About an anchor X̂ with the residual E, the data term is ‖E‖² − 2⟨E, X − X̂⟩ + ‖O∗(X − X̂)‖².
Here the mask O in the last term gives way to its mean p. The slope at the anchor stays exact, so
an iteration has the same fixed points, and an entry costs R and not R² (after Tong, Ma,
Prater-Bennette, Tripp and Chi, JMLR 2022).
"""

from typing import NamedTuple

from jax import Array

from irtd_jax.observations.dense import Dense
from irtd_jax.tucker import Factors, Tucker, expand, hermitian, matmul, unfold


class Averaged(NamedTuple):
    """Answers the solver's equations as ``data`` would, were its mask even about ``anchor``."""

    data: Dense
    residual: Array
    anchor: Tucker

    def adjoint(self, residual: Array, factors: Factors) -> Array:
        return self.data.adjoint(residual, factors)

    def normal(self, core: Array, factors: Factors) -> Array:
        return self.data.sampling.fraction * expand(core, self._overlaps(factors, factors))

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Array, Array]:
        sampling = self.data.sampling

        def against(model: Tucker) -> Array:
            seen = expand(model.core, self._overlaps(factors, model.factors), skip=mode)
            return matmul(unfold(seen, mode), hermitian(unfold(core, mode)))

        # Each row has its own slice's share observed.
        usual = sampling.total / sampling.lengths[mode]
        shares = sampling.fraction * sampling.counts[mode] / usual
        grams = shares[:, None, None] * against(Tucker(core, factors)).conj()[None]
        targets = shares[:, None] * matmul(self.anchor.factors[mode], against(self.anchor))
        return grams, targets + self.data.row_products(self.residual, core, factors, mode)

    def bend(self, core: Array, factors: Factors) -> Array:
        """‖O∗(X − X̂)‖² at another model, which these equations take for p ‖X − X̂‖²."""
        return self.data.squared_change(self.residual, core, factors)

    def _overlaps(self, left: Factors, right: Factors) -> list[Array]:
        triples = zip(left, right, self.data.sampling.seen, strict=True)
        return [matmul(hermitian(a), b * seen[:, None]) for a, b, seen in triples]
