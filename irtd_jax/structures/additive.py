"""The CP model of counts whose rate is a sum of non-negative terms."""

import dataclasses
from typing import Any, Self, cast

import jax.numpy as jnp
from jax import Array

from irtd_jax.engine.model import ByFactor
from irtd_jax.engine.problem import Problem
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.engine.structure import RowProblems
from irtd_jax.likelihoods.additive import AdditiveCounts
from irtd_jax.priors.base import Prior, RowProblem, Rows
from irtd_jax.priors.constraints import Constraint
from irtd_jax.structures.diagonal_core import DiagonalCore
from irtd_jax.structures.terms import CPProblem, Terms
from irtd_jax.tucker import Tucker, matmul
from irtd_jax.updates import multiplicative

FLOOR = 1e-9  # of a column's peak


class GammaRows(Constraint):
    """Positive rows. Their equations are diagonal: exposure × entry = counts."""

    def project(self, column: Array) -> Array:
        return jnp.maximum(column, FLOOR * jnp.max(jnp.abs(column)))

    def solve(self, problem: RowProblem, exact: bool = False) -> Rows:
        return Rows(multiplicative.updated_rows(problem.grams, problem.targets, problem.mean), None)


@dataclasses.dataclass(frozen=True)
class RateProblem(CPProblem):
    """Minimise the Poisson deviance. No term is shrunk: the search alone drops them."""

    start: Terms
    scale: Array  # of the weights

    def rates(self, terms: Terms) -> Tucker:
        """``terms`` in the unit of the counts."""
        weights, factors = self.own_model(terms, 0)
        return Tucker(self.scale * weights, factors)

    def row_equations(self, source: int, model: Tucker, mode: int) -> tuple[Array, Array]:
        rates = model._replace(core=self.scale * model.core)
        return multiplicative.row_counts(self.sources[0].data, rates, mode)

    def losses(self, terms: Terms | None = None) -> Array:
        rates = self.rates(self.start if terms is None else terms)
        return multiplicative.total_deviance(self.sources[0].data, rates)[None]

    def objective(self, terms: Terms, losses: Array) -> Array:
        return losses[0] / self.variances[0]

    def kept(self, terms: Terms) -> Array:
        return terms.weights != 0


class Additive(DiagonalCore):
    """A sweep is a multiplicative update of each factor."""

    SOLVES_ROWS = MAY_AVERAGE = False

    def imposed(self, prior: Prior) -> Prior:
        return GammaRows()

    def posed(self, problem: Problem, state: State) -> RateProblem:
        terms, scale = Terms.of(state.model), state.noises[0].scale
        fields: Any = vars(problem) | {"variances": jnp.stack(problem.variances)}
        fields |= {"charges": jnp.zeros_like(terms.weights), "asked": terms.weights != 0}
        return RateProblem(**fields, start=terms, scale=scale)

    def row_problems(self, problem: CPProblem, model: Terms) -> RowProblems:
        def posed(_: Self, terms: Terms, n: int, exposures: Array, counts: Array) -> RowProblem:
            old, seen = terms.factors[n], problem.seen[n]
            mean = column_means(old, seen)
            ridge = jnp.zeros((len(mean),) * 2, mean.dtype)
            return RowProblem(exposures, counts, mean, ridge, old, seen, problem.variances[0])

        return posed

    def covariances(self, sources: Sources, state: State) -> ByFactor:
        (source,), part = sources, state.part()
        seen, ratio = (
            source.data.sampling.seen,
            cast(AdditiveCounts, part.likelihood).variance_ratio,
        )
        return {
            source.modes[n]: source.symmetry.copies(n)
            * multiplicative.row_covariances(
                source.data, part.tucker, n, column_means(a, seen[n]), ratio
            )
            for n, a in enumerate(part.factors)
            if source.symmetry.leader(n) == n
        }


def column_means(factor: Array, seen: Array) -> Array:
    """(R,), over the rows that are ``seen``."""
    return matmul(seen, factor) / jnp.sum(seen)
