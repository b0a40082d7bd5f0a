"""A sum of rank-one terms, for one source or for several that share factors, and its objective.

With the weights λ and unit columns, that is

> Σ_k [RSS_k + Σ_r w_kr g(p_k λ_kr² / w_kr)] / σ_k²

over the sources k. Of K coupled sources, source k has term k for its offset, whose columns in the
shared factors are constant. Those K places stay reserved, whether they are used or not.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import ByFactor, Model, Modes, rescaled_rows
from irtd_jax.engine.problem import Layout, Problem
from irtd_jax.engine.source import is_shared
from irtd_jax.engine.state import State
from irtd_jax.observations.base import Sampling, take
from irtd_jax.priors.constraints import Constraint
from irtd_jax.structures.survival import LEAST_RIDGE, survives
from irtd_jax.tucker import matmul, squared


class Terms(NamedTuple):
    """A `Model` with its diagonal cores stacked. A term that a source lacks has the weight zero."""

    weights: Array  # λ, (sources, R)
    factors: ByFactor  # (I, R) each

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(jnp.stack(model.cores), model.factors)

    @classmethod
    def in_data_units(cls, state: State) -> Self:
        """The state's model, which does not then change as the solver's units do."""
        logs = [noise.likelihood.log_units for noise in state.noises]
        pairs = zip(state.model.cores, state.noises, strict=True)
        weights = jnp.stack([core * noise.scale for core, noise in pairs])
        return cls(weights, rescaled_rows(state.model.factors, state.modes, logs))

    def in_units_of(self, state: State) -> "Terms":
        """The inverse of `in_data_units`."""
        logs = [noise.likelihood.log_units for noise in state.noises]
        logs = [None if table is None else -table for table in logs]
        scales = jnp.stack([noise.scale for noise in state.noises])[:, None]
        return Terms(self.weights / scales, rescaled_rows(self.factors, state.modes, logs))

    @property
    def model(self) -> Model:
        return Model(tuple(self.weights), self.factors, jnp.maximum(self.rank, 1)[None])

    @property
    def cores(self) -> Array:
        return self.weights

    @property
    def size(self) -> Array:
        """How many weights are not zero."""
        return jnp.sum(self.weights != 0)

    @property
    def offsets(self) -> np.ndarray:
        """For each term (R,), whether its place is that of an offset."""
        sources, capacity = self.weights.shape
        return np.arange(capacity) < offset_count(sources)

    @property
    def used(self) -> Array:
        """For each term (R,), whether its place is taken or reserved."""
        return jnp.any(self.weights != 0, axis=0) | self.offsets

    @property
    def rank(self) -> Array:
        """How many places are `used`."""
        return jnp.sum(self.used, dtype=np.int32)

    def order(self, importance: Array | float) -> Array:
        """The terms' places by falling Σ_k ``importance[k]`` λ_k², behind any offsets."""
        strengths = jnp.sum(importance * squared(self.weights), axis=0)
        return jnp.argsort(jnp.where(self.offsets, -np.inf, -strengths))

    def permuted(self, order: Array) -> Self:
        return jax.tree.map(lambda part: take(part, order, axis=1), self)

    def zeroed(self) -> Self:
        """No terms, in the same shapes. It works on the host too."""
        return jax.tree.map(lambda part: 0 * part, self)

    def resized(self, capacity: int) -> Self:
        """The terms cut, or padded with zeros."""

        def fitted(part: Array) -> Array:
            room = (0, 0), (0, max(capacity - part.shape[1], 0))
            return part.__array_namespace__().pad(part[:, :capacity], room)

        return jax.tree.map(fitted, self)


def offset_count(sources: int) -> int:
    """The places that are reserved for the offsets of so many sources."""
    return sources if sources > 1 else 0


def term_charge(lengths: Array) -> float:
    """w / κσ² = (Σ_n √I_n)² / 4, for a lone tensor whose modes have these ``lengths``."""
    return float(np.sqrt(lengths).sum() ** 2 / 4)


def unshared_numbers(samplings: Sequence[Sampling], modes: Modes) -> Array:
    """For each source, a term's free numbers: its weight, and its columns in no shared factor."""
    unshared = (np.array([not is_shared(n, modes) for n in numbers]) for numbers in modes)
    pairs, xp = zip(samplings, unshared, strict=True), samplings[0].lengths.__array_namespace__()
    return xp.stack([1 + ((sampling.lengths - 1) * own).sum() for sampling, own in pairs])


def normalised(layout: Layout, terms: Terms) -> tuple[Terms, ByFactor]:
    """The same model within the constraints and with unit columns; and what each factor's columns
    were multiplied by, (R,). A row that nothing determines becomes the mean row."""
    factors = dict(terms.factors)
    for n, prior in layout.priors.items():
        factor, seen = factors[n], layout.seen[n][:, None]
        blank = (seen == 0) & jnp.all(factor == 0, axis=1, keepdims=True)
        factor = jnp.where(blank, jnp.sum(factor * seen, 0, keepdims=True) / seen.sum(), factor)
        factors[n] = prior.projected(factor) if isinstance(prior, Constraint) else factor
        if is_shared(n, layout.modes):
            factors[n] = jnp.where(terms.offsets[None], factor, factors[n])
    squares = _squared_norms(layout, factors)
    used = {n: size > 1e-30 for n, size in squares.items()}
    norms = {n: jnp.sqrt(jnp.where(used[n], squares[n], 1)) for n in squares}
    weights = terms.weights * by_source(layout.modes, {n: norms[n] * used[n] for n in norms})
    gains = {}
    for n in layout.priors:
        has_it = np.array([n in numbers for numbers in layout.modes])[:, None]
        gains[n] = jnp.any(has_it & (weights != 0), axis=0) / norms[n]
        factors[n] = factors[n] * gains[n][None]
    return Terms(weights, factors), gains


def by_source(modes: Modes, by_factor: Mapping[int, Array]) -> Array:
    """(sources, R): the product over each source's modes of a vector (R,) for each factor."""
    return jnp.stack([math.prod(by_factor[n] for n in numbers) for numbers in modes])


def _squared_norms(layout: Layout, factors: ByFactor) -> ByFactor:
    return {n: matmul(layout.seen[n], squared(factors[n])) for n in layout.priors}


@dataclasses.dataclass(frozen=True)
class CPProblem(Problem):
    """The objective at fixed noise levels. Its ``variances`` are an array."""

    charges: Array  # w, (sources, R)
    asked: Array  # (sources, R): the weights that ``rank`` keeps from being pruned

    @property
    def fractions(self) -> Array:
        """p, (sources, 1)."""
        return jnp.stack([data.sampling.fraction for data in self.arrays])[:, None]

    def losses(self, terms: Terms | None = None) -> Array:
        """RSS, (sources,), of ``terms`` or else of the model at which the problem was posed."""
        residuals = [working.residual for working in self.workings]
        if terms is not None:
            residuals = [
                data.residual(*self.own_model(terms, k)) for k, data in enumerate(self.arrays)
            ]
        pairs = zip(self.arrays, residuals, strict=True)
        return jnp.stack([data.energy(data.standardised(residual)) for data, residual in pairs])

    def energies(self, terms: Terms) -> Array:
        """x = p λ² / w, (sources, R), with λ for unit columns."""
        sizes = squared(terms.weights) * by_source(self.modes, _squared_norms(self, terms.factors))
        return self.fractions * sizes / self.charges + 1e-12

    def objective(self, terms: Terms, losses: Array) -> Array:
        """The objective, from the terms' `losses`."""
        costs = jnp.where(terms.weights != 0, self.penalty.value(self.energies(terms)), 0)
        return jnp.sum((losses + jnp.sum(self.charges * costs, axis=1)) / self.variances)

    def ridges(self, terms: Terms) -> Array:
        """(sources, R): the ridge that the tangent of the concave g puts on each unit column."""
        energies = self.energies(terms)
        shares = jnp.maximum(energies * self.penalty.slope(energies), LEAST_RIDGE)
        return jnp.where(terms.weights != 0, self.charges * shares, 0)

    def survives(self, energies: Array) -> Array:
        """Whether each weight of these `energies` is to be kept."""
        return survives(energies, self.penalty) | self.asked

    def kept(self, terms: Terms) -> Array:
        """The same for the weights of ``terms``."""
        return self.survives(self.energies(terms))
