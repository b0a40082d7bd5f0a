"""A constraint on a factor that also has a Gaussian prior, such as smoothness."""

import dataclasses
from typing import Any

from jax import Array

from irtd_jax.priors.base import INDEPENDENT, Prior, RowProblem, Rows, row_products
from irtd_jax.priors.constraints import Constraint


@dataclasses.dataclass(frozen=True, eq=False)
class Combined(Constraint):
    """The rows are solved under the ``prior``, and then projected on the ``constraint`` in the
    metric of their own normal equations. If the prior says nothing, that is the constrained solve.
    """

    constraint: Constraint
    prior: Prior

    @property
    def PREDICTS(self) -> bool:  # type: ignore[override]
        return self.prior.PREDICTS

    def projected(self, factor: Array) -> Array:
        return self.constraint.projected(factor)

    def solve(self, problem: RowProblem, exact: bool = False) -> Rows:
        free = self.prior.solve(problem, exact)
        targets = row_products(problem.matrices, free.factor)
        if problem.coupling:
            targets += problem.coupling.times(free.factor - problem.factor)
        nearest = problem._replace(targets=targets, mean=0 * problem.mean)
        return Rows(self.constraint.solve(nearest, exact).factor, free.precisions)

    def new_rows(self, means: Array, covariances: Array) -> Array:
        return self.constraint.new_rows(means, covariances)

    def blank_precisions(self, factor: Array) -> Any:
        return self.prior.blank_precisions(factor)

    def covariances(self, precisions: Any, coupled: bool = True) -> Array:
        return self.prior.covariances(precisions, coupled)


def without_constraint(prior: Prior) -> Prior:
    """The Gaussian part of a ``prior``, which may say nothing."""
    if isinstance(prior, Combined):
        return prior.prior
    return INDEPENDENT if isinstance(prior, Constraint) else prior


def constraint_alone(prior: Prior | None) -> Prior:
    """The constraint in a ``prior``; or if it has none, the prior that says nothing."""
    if isinstance(prior, Combined):
        return prior.constraint
    return prior if isinstance(prior, Constraint) else INDEPENDENT
