"""A Tucker model in the place of the data that it was fitted to, for CP's search.

Where the observations are ample and even, any model X near the Tucker fit T = G ×_n U_n has

> ‖O∗(Y − X)‖² ≈ ‖O∗(Y − T)‖² + p ‖T − X‖²,

and the last term needs only the small core G (Bro and Andersson, 1998). The factors of X keep their
full length, so the penalty, the constraints and the priors all mean what they do on the data.
"""

import dataclasses
import math
from typing import Any, ClassVar, Never

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.observations.averaged import crossed, overlaps
from irtd_jax.observations.base import Observations, Sampling
from irtd_jax.observations.dense import diagonal_grams, mttkrp
from irtd_jax.observations.even import Even, Grams
from irtd_jax.tucker import Factors, Tucker, expand, inner, matmul, squared


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Compressed(Observations):
    """Its ``values`` are G. A residual T − X is held as the CP model X itself."""

    even: ClassVar[bool] = True

    bases: tuple[Array, ...]  # U_n, orthonormal over the rows that are seen
    floor: Array  # ‖O∗(Y − T)‖²

    def residual(self, core: Array, factors: Factors) -> Any:
        return Tucker(core, factors)

    def entries(self, residual: Any) -> Array:
        return self.values - expand(residual.core, self._inside(residual.factors))

    def energy(self, residual: Any) -> Array:
        # What lies outside the bases is summed mode by mode: a difference of norms would cancel.
        (weights, factors), seen = residual, self.sampling.seen
        within = list(map(matmul, self.bases, self._inside(factors)))
        beyond = [a - b for a, b in zip(factors, within, strict=True)]
        inside, outside, whole = (overlaps(each, each, seen) for each in (within, beyond, factors))
        grams = sum(
            math.prod([*inside[:n], part, *whole[n + 1 :]]) for n, part in enumerate(outside)
        )
        lost, errors = inner(weights, matmul(grams, weights)), self.entries(residual)  # type: ignore[arg-type]
        return self.floor + self.sampling.fraction * (inner(errors, errors) + lost)

    def row_products(self, residual: Any, core: Array, factors: Factors, mode: int) -> Array:
        other = crossed(residual, Tucker(core, factors), self.sampling.seen, mode)
        fitted = matmul(residual.factors[mode], other) * self.sampling.seen[mode][:, None]
        return self.row_equations(core, factors, mode)[1] - self.sampling.fraction * fitted

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Grams, Array]:
        model, (_, fraction, _, seen, _) = Tucker(core, factors), self.sampling
        products = mttkrp(self.values, [a.conj() for a in self._inside(factors)], mode)
        targets = matmul(self.bases[mode], products * (fraction * core.conj())[None])
        return Even(seen[mode], fraction * crossed(model, model, seen, mode).T), targets

    def _inside(self, factors: Factors) -> list[Array]:
        return overlaps(self.bases, factors, self.sampling.seen)

    def _refused(self, *_: Any, **__: Any) -> Never:
        raise TypeError("compressed data serves only a CP model under one Gaussian noise")

    slice_sums = at_entries = adjoint = normal = row_covariance = _refused


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CompressedSamples(Compressed):
    """Only the samples' mode is compressed, so holes that every sample has alike stay exact.
    Its ``flags`` are one sample's, and its ``bases`` hold that mode's alone."""

    even: ClassVar[bool] = False

    samples: int = dataclasses.field(metadata={"static": True})  # the mode

    def energy(self, residual: Any) -> Array:
        (weights, factors), n = residual, self.samples
        beyond = [factors[n] - matmul(self.bases[0], self._inside(factors)[n])]
        (outside,) = overlaps(beyond, beyond, [self.sampling.seen[n]])
        lost = jnp.sum(outside * self._grams(weights, factors, n)[0]).real
        return self.floor + lost + jnp.sum(self.mask * squared(self.entries(residual)))

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Grams, Array]:
        inside, seen = [a.conj() for a in self._inside(factors)], self.sampling.seen[self.samples]
        targets = mttkrp(self.mask * self.values, inside, mode) * core.conj()[None]
        grams, scores = self._grams(core, factors, mode), [factors[self.samples]]
        if mode == self.samples:
            return Even(seen, grams[0]), matmul(self.bases[0], targets)
        return grams * overlaps(scores, scores, [seen])[0][None], targets

    def _grams(self, core: Array, factors: Factors, mode: int) -> Array:
        """Those of one sample whose scores are all 1."""
        one = jnp.ones((1, len(core)), core.dtype)
        return diagonal_grams(self.mask, core, self._with_scores(factors, one), mode)

    def _inside(self, factors: Factors) -> list[Array]:
        n = self.samples
        (scores,) = overlaps(self.bases, [factors[n]], [self.sampling.seen[n]])
        return self._with_scores(factors, scores)

    def _with_scores(self, factors: Factors, scores: Array) -> list[Array]:
        return [scores if n == self.samples else a for n, a in enumerate(factors)]

    row_products = Compressed._refused


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Complete(Compressed):
    """No mode is compressed, so it has no ``bases``. What is left is a tensor without holes, and a
    ``floor`` of error that lies outside it."""

    def energy(self, residual: Any) -> Array:
        errors = self.entries(residual)
        return self.floor + inner(errors, errors)

    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Grams, Array]:
        model, seen = Tucker(core, factors), self.sampling.seen
        targets = mttkrp(self.values, self._inside(factors), mode) * core[None]
        return Even(seen[mode], crossed(model, model, seen, mode).T), targets

    def _inside(self, factors: Factors) -> list[Array]:
        return [a * seen[:, None] for a, seen in zip(factors, self.sampling.seen, strict=True)]


def compressed(model: Tucker, scale: Any, sampling: Sampling, variance: Any) -> Compressed:
    """On the host, a ``model`` in the unit ``scale`` that leaves this mean squared error."""
    bases = tuple(a * rows[:, None] for a, rows in zip(model.factors, sampling.seen, strict=True))
    pairs = zip(sampling.seen, sampling.lengths, strict=True)
    even = sampling._replace(counts=tuple(rows * (sampling.total / n) for rows, n in pairs))
    flags: Any = np.ones(model.core.shape, bool)
    return Compressed(model.core, flags, scale, even, None, False, bases, variance * sampling.total)
