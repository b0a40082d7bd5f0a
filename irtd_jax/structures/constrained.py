"""The Tucker model under constraints, such as non-negativity, which do not survive a rotation."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from irtd_jax.engine.model import ByFactor, Model
from irtd_jax.engine.source import Sources, symmetry_of
from irtd_jax.engine.state import State
from irtd_jax.engine.structure import RowProblems
from irtd_jax.execution import linalg
from irtd_jax.execution.branching import either
from irtd_jax.priors.base import Prior, RowProblem
from irtd_jax.priors.combined import Combined
from irtd_jax.priors.constraints import Constraint
from irtd_jax.structures.full_core import FullCore, TuckerProblem, squared_distance
from irtd_jax.structures.survival import ASKED_SHARE
from irtd_jax.tucker import Tucker, expand, inner, matmul, mode_product
from irtd_jax.updates import gauge, noise
from irtd_jax.updates.core import lipschitz_bound
from irtd_jax.updates.coupled_solve import projected_descent
from irtd_jax.updates.mfista import mfista
from irtd_jax.updates.pruning import live_slices
from irtd_jax.updates.surrogate import slice_energies

SURROGATE_STEPS = 30  # of MFISTA under the mask's mean, which read no data


class Constrained(FullCore):
    """A constrained factor has unit columns, which are not orthogonal."""

    nonnegative_core: bool = dataclasses.field(metadata={"static": True})

    NEEDS_FINISH = True  # the fit may have stopped before the constraints came into force

    def imposed(self, prior: Prior) -> Prior:
        return prior

    def fixed(self, state: State) -> tuple[int, ...]:
        return tuple(constraints_of(state))

    def core_step(self, problem: TuckerProblem, model: Model) -> tuple[Model, Self]:
        """Factors that are not orthogonal need many steps. They are taken under the mask's mean,
        and then shortened to the true minimum along their sum."""
        (core, factors), kernels = problem.own_model(model, 0), problem.kernels
        fraction, ridge = problem.sampling.fraction, self.core_ridge(problem, model)
        seen = [a * rows[:, None] for a, rows in zip(factors, problem.sampling.seen, strict=True)]
        overlaps = [matmul(a.T, a) for a in seen]
        slope = -2 * kernels.adjoint(problem.workings[0].residual, factors)

        def hessian(direction: Array) -> Array:
            return 2 * fraction * expand(direction, overlaps)

        def normal(direction: Array) -> Array:
            return kernels.normal(direction, factors) + ridge * direction

        def step(offset: Array, shortfall: Array, bound: Array) -> Array:
            slope = -2 * (shortfall + ridge * (start := core + offset))
            rest = ridge, bound * lipschitz, *settings
            return mfista(start, slope, lambda d: bound * hessian(d), *rest).x - core

        lipschitz = lipschitz_bound(seen, fraction) + 1e-30
        settings = 1.0, SURROGATE_STEPS, self.nonnegative_core
        if problem.arrays[0].direct or problem.tol is None:
            move = mfista(core, slope, hessian, ridge, lipschitz, *settings).x - core
        else:  # an operator is too unlike its mean for one such step to go far
            shortfall = -slope / 2 - ridge * core
            move = projected_descent(normal, shortfall, lambda d: hessian(d) / 2, step, problem.tol)
        bend = 2 * inner(move, normal(move))
        fall = -inner(move, slope + 2 * ridge * core)
        length = jax.lax.stop_gradient(jnp.where(fall < bend, jnp.maximum(fall, 0) / bend, 1))
        core = symmetry_of(problem.modes[0]).averaged(core + length * move)
        return model._replace(cores=(core,)), self

    def row_problems(self, problem: TuckerProblem, model: Model) -> RowProblems:
        """The free fit's pull toward the mean row, which does not depend on the basis."""

        def posed(_: Self, model: Model, n: int, grams: Array, targets: Array) -> RowProblem:
            factor, seen = model.factors[n], problem.seen[n]
            mean = matmul(seen, factor) / (count := jnp.sum(seen))
            moments = matmul(factor.T, factor * seen[:, None]) - 0.9 * count * jnp.outer(mean, mean)
            moments += jnp.diag(jnp.where(jnp.diag(moments) > 0, 1e-2, 1))
            # A Gaussian prior learns from these rows. Shrunk twice, a weak column would collapse.
            share = ASKED_SHARE if isinstance(problem.priors[n], Combined) else 1
            weight = problem.variances[0] * (share * count) + noise.resolution(
                problem.sampling.total
            )
            precision = weight * linalg.inverse(moments)
            return problem.row_problem(model, n, grams, targets, mean, precision)

        return posed

    def gauge(self, sources: Sources, state: State) -> tuple[State, ByFactor]:
        """Constrained factors get unit columns, sorted by their slices' energy."""
        core, factors, gains = state.model.cores[0], list(state.own_model().factors), {}
        live = live_slices(state.rank, core.shape)
        for mode, constraint in constraints_of(state).items():
            # A column that has vanished is offered again as a constant, with an empty slice.
            factor, seen = factors[mode], sources[0].data.sampling.seen[mode][:, None]
            squares = jnp.sum(factor**2 * seen, axis=0)
            constant = constraint.projected(seen) * live[mode][None]
            factors[mode] = factor = jnp.where(squares[None] > 1e-30, factor, constant)
            sizes = jnp.sqrt(jnp.sum(factor**2 * seen, axis=0) + 1e-30)
            gains[mode] = 1 / sizes
            core = mode_product(core, jnp.diag(jnp.where(squares > 1e-30, sizes, 0)), mode)
        state, bases = FullCore.gauge(self, sources, state.with_model(Tucker(core, factors)))
        core, factors = state.model.cores[0], list(state.own_model().factors)
        energies = slice_energies(core)
        for mode, number in ((mode, state.modes[0][mode]) for mode in gains):
            order = jnp.argsort(jnp.where(live[mode], -energies[number], 1))
            permutation = (jnp.arange(len(order))[:, None] == order[None]).astype(core.dtype)
            bases[number] = (gains[mode] * live[mode])[:, None] * permutation
            core = mode_product(core, permutation.T, mode)
            factors[mode] = matmul(factors[mode], bases[number])
        return state.with_model(Tucker(core, factors)), bases

    def distance(self, problem: TuckerProblem, old: Model, new: Model) -> Array:
        whole = [n for n in problem.modes[0] if n not in problem.priors]
        models = (problem.own_model(each, 0) for each in (old, new))
        rest: Any = old.rank, problem.sampling.seen, whole
        return squared_distance(problem, *(gauge.normalise(*model, *rest) for model in models))

    def pruned(self, problem: TuckerProblem, state: State) -> State:
        pruned = FullCore.pruned(self, problem, state)
        return either(jnp.all(pruned.rank >= state.search.ranks.least), pruned, state)

    def aligned(self, sources: Sources, state: State, solution: State) -> tuple[State, ByFactor]:
        state, bases = self.gauge(sources, state)
        return FullCore.aligned(self, sources, state.after_change_of_basis(bases), solution)


def constraints_of(state: State) -> dict[int, Constraint]:
    """The constraints by mode, with each of the symmetric ones."""
    priors = enumerate(map(state.method.prior_on, state.modes[0]))
    return {mode: prior for mode, prior in priors if isinstance(prior, Constraint)}
