"""The Tucker model with Gaussians for rows, whose variances regularise in the penalty's place.

It suits sparsely sampled data. `priors.variational` has the equations.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import ByFactor, Model
from irtd_jax.engine.source import Sources, symmetry_of
from irtd_jax.engine.state import State
from irtd_jax.engine.structure import RowProblems
from irtd_jax.likelihoods.working import Working
from irtd_jax.observations.base import Sampling
from irtd_jax.priors import variational
from irtd_jax.priors.base import RowProblem, Rows
from irtd_jax.priors.variational import Posterior, in_basis
from irtd_jax.structures.full_core import FullCore, TuckerProblem
from irtd_jax.tucker import Tucker, along, inner, squared
from irtd_jax.updates.pruning import live_slices
from irtd_jax.updates.surrogate import slice_energies

WARM_UP = 20  # iterations in which the random slices may not shrink
SEED_SHARE = 0.1  # of the noise variance, that they hold meanwhile
LEAST_ENERGY = 1e-5  # the x that this fit, which gains from weak slices, keeps


class Variational(FullCore):
    """The same sweep, which also carries each factor's posterior covariance."""

    posteriors: dict[int, Posterior]  # by factor

    MAY_AVERAGE, CREEPS = False, True

    def _rows(self, model: Model, modes: Sequence[int]) -> tuple[list[Array], list[Posterior]]:
        """Each mode's factor and posterior."""
        return [model.factors[n] for n in modes], [self.posteriors[n] for n in modes]

    def _variance_weights(self, model: Model, modes: Sequence[int], sampling: Sampling) -> Array:
        return sampling.total * variational.variance_weights(*self._rows(model, modes), sampling)

    def inflations(
        self, state: State, sources: Sources, workings: Sequence[Working], energies: Sequence[Array]
    ) -> list[Array]:
        weights = self._variance_weights(state.model, state.modes[0], sources[0].data.sampling)
        return [1 + inner(weights, squared(state.model.cores[0])) / (energies[0] + 1e-30)]

    def core_ridge(self, problem: TuckerProblem, model: Model) -> Array:
        return self._variance_weights(model, problem.modes[0], problem.sampling)

    def row_problems(self, problem: TuckerProblem, model: Model) -> RowProblems:
        def posed(now: Self, model: Model, n: int, grams: Array, targets: Array) -> RowProblem:
            rows, sampling = now._rows(model, problem.modes[0]), problem.sampling
            each = variational.variance_ridge(model.cores[0], *rows, sampling, n)
            own = model.factors[n], problem.seen[n], now.posteriors[n], problem.variances[0]
            grams += sampling.counts[n][:, None, None] * each[None]
            return problem.row_problem(model, n, grams, targets, *variational.learned_prior(*own))

        return posed

    def took_rows(
        self,
        problem: TuckerProblem,
        model: Model,
        factor: int,
        posed: RowProblem,
        rows: Rows,
        grams: dict,
    ) -> tuple[Array, Self]:
        covariances = problem.priors[factor].covariances(rows.precisions, coupled=False)
        own = variational.posterior_of(
            posed.variance * covariances, problem.sampling.counts[factor]
        )
        return rows.factor, self.replace(posteriors=self.posteriors | {factor: own})

    def gauge(self, sources: Sources, state: State) -> tuple[State, ByFactor]:
        state, bases = FullCore.gauge(self, sources, state)
        posteriors = {n: in_basis(own, bases[n]) for n, own in self.posteriors.items()}
        return state.replace(structure=self.replace(posteriors=posteriors)), bases

    def pruned(self, problem: TuckerProblem, state: State) -> State:
        core, posteriors = self._kept_alive(problem, state)
        state = FullCore.pruned(
            self, problem, state.replace(model=state.model._replace(cores=(core,)))
        )
        live = live_slices(state.rank, core.shape)
        posteriors = {n: variational.truncated(own, live[n]) for n, own in posteriors.items()}
        return state.replace(structure=self.replace(posteriors=posteriors))

    def survives(self, problem: TuckerProblem, energies: Array) -> Array:
        return energies > LEAST_ENERGY

    def is_warming_up(self, age: Array) -> Array:
        return age < WARM_UP

    def _kept_alive(
        self, problem: TuckerProblem, state: State
    ) -> tuple[Array, dict[int, Posterior]]:
        """During the warm-up, weak slices are scaled back up, which makes it a power iteration."""
        core, warming = state.model.cores[0], self.is_warming_up(state.search.age)
        energy = SEED_SHARE * problem.variances[0] * jnp.prod(problem.sampling.lengths)
        before = slice_energies(core)
        for mode in range(core.ndim):
            own = slice_energies(core)[mode]
            wanted = energy / state.rank[mode].astype(core.dtype) / jnp.where(own > 0, own, 1)
            gains = jnp.sqrt(jnp.where(warming, jnp.maximum(wanted, 1), 1))
            core *= along(gains, mode, core.ndim)
        # The rows' variances do not grow with them.
        after = slice_energies(core)
        return core, {
            n: in_basis(own, jnp.diag(jnp.sqrt(before[n] / jnp.where(after[n] > 0, after[n], 1))))
            for n, own in self.posteriors.items()
        }


def widened(state: State, rank: np.ndarray, sampling: Sampling) -> State:
    """The start of such a fit: a state on the host, filled up to ``rank`` with random slices.

    The residual's leading directions would not do: on such data they lie in a few heavy rows.
    """
    (known, factors), rng = state.own_model(), np.random.default_rng(np.asarray(state.search.key))
    core, columns = np.zeros_like(known), [np.array(factor) for factor in factors]
    for factor, seen, old, new in zip(columns, sampling.seen, state.rank, rank, strict=True):
        wide = np.hstack([factor[:, :old], rng.normal(size=(len(factor), new - old))])
        factor[:, old:new] = np.linalg.qr(wide * np.asarray(seen)[:, None])[0][:, old:]
    core[tuple(map(slice, rank))] = rng.normal(size=rank)
    core[tuple(map(slice, state.rank))] = 0
    energy = SEED_SHARE * float(state.noises[0].variance) * np.prod(sampling.lengths, dtype=float)
    core *= np.sqrt(energy / max(np.sum(core**2), 1))
    seeded = known + symmetry_of(state.modes[0]).averaged(core)  # type: ignore[arg-type]
    state = state.with_model(Tucker(seeded, columns), rank).reopened(may_grow=False)  # type: ignore[arg-type]
    zeros: Any = {n: np.zeros((core.shape[n],) * 2, core.dtype) for n in state.model.factors}
    posteriors = {n: Posterior(zero, zero) for n, zero in zeros.items()}
    structure = Variational(state.structure.lipschitz, posteriors)
    return state.replace(structure=structure).searching(age=np.int32(0))
