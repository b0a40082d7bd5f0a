"""The Tucker model of one source: a full core, and orthonormal factors."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import ByFactor, Estimate, Model
from irtd_jax.engine.problem import Problem
from irtd_jax.engine.source import Sources, symmetry_of
from irtd_jax.engine.state import State
from irtd_jax.engine.structure import RowProblems, Structure
from irtd_jax.engine.sweep import after_sweep, sweep
from irtd_jax.likelihoods.slice_statistics import row_leverages, stacked, times_rows, unstacked
from irtd_jax.observations import Observations
from irtd_jax.observations.averaged import Averaged
from irtd_jax.observations.base import Sampling
from irtd_jax.priors.base import Prior, RowProblem
from irtd_jax.priors.combined import without_constraint
from irtd_jax.structures.survival import LEAST_RIDGE, asked_share, survives
from irtd_jax.tucker import Factors, Tucker, along, inner, matmul
from irtd_jax.updates import gauge, noise, surrogate
from irtd_jax.updates.core import mfista_core
from irtd_jax.updates.coupled_solve import conjugate_core
from irtd_jax.updates.factor_rows import borrowed_ridges, mean_row_prior
from irtd_jax.updates.pruning import live_slices, truncate

CORE_STEPS = 2  # of MFISTA: the factors move next, so a more exact core would be wasted
LONG_LIST = 500_000  # entries, from which the core's Hessian is nearly scalar: one step will do
# How far a step's true curvature may lie from that under the mask's mean, as a share of it. It is
# also the share of the error that such a step leaves.
AVERAGING_ERROR = 0.6


@dataclasses.dataclass(frozen=True)
class TuckerProblem(Problem):
    """The penalty is Σ w g(x) over the core's slices, with x = p e / w for a slice of energy e.

    The modes share tables (N, largest capacity), which keeps the traced program short.
    """

    kernels: Any  # the working `Observations`, or their `Averaged` stand-in
    by_mode: Array  # w_n, (N,)
    by_slice: Array  # w, which is less for a slice that was asked for
    live: Array  # whether the slice is within the rank
    charged: Array  # and its mode is not whole

    @property
    def sampling(self) -> Sampling:
        return self.workings[0].data.sampling

    def energies(self, core: Array) -> Array:
        """The table of x."""
        energies = self.sampling.fraction * stacked(surrogate.slice_energies(core))
        return (energies + 1e-3 * noise.resolution(self.sampling.total)) / self.by_slice

    def cost(self, core: Array) -> Array:
        """The penalty."""
        costs = self.penalty.value(self.energies(core))
        return inner(jnp.where(self.charged, self.by_slice, 0), costs)

    def slopes(self, table: Array, shape: Sequence[int]) -> list[Array]:
        """For each mode of a core of this ``shape``, the penalty's derivative in e, from the
        ``table`` of g′(x)."""
        return unstacked(jnp.where(self.charged, self.sampling.fraction * table, 0), shape)

    def row_problem(self, model: Model, factor: int, *terms: Array) -> RowProblem:
        """The ridge regression with these Gram matrices, right sides, mean and precision."""
        rest = model.factors[factor], self.seen[factor], self.variances[0], self.arrays[0].split
        return RowProblem._make((*terms, *rest, None, None))


class FullCore(Structure):
    """The core takes MFISTA steps under the penalty's tangent, each factor's rows shrink toward
    their mean, and the gauge is the HOSVD. That is a fixed-point iteration, and not a descent."""

    lipschitz: Array  # an estimate of the Lipschitz constant of the gradient in the core

    SOLVES_ROWS = MAY_AVERAGE = True
    # At a fixed point the core's step undoes the rows' shrinkage, so its length matters there.
    SOLVED_FOR = ("lipschitz",)

    @classmethod
    def constant(
        cls, sources: Sources, values: Sequence[Array], capacity: tuple[int, ...], whole: tuple
    ) -> Model:
        (source,), (value,) = sources, values
        data, used, factors = source.data, value != 0, []
        core = value.astype(dtype := data.values.dtype)
        roots = jnp.sqrt(data.sampling.lengths)
        for mode, (length, size) in enumerate(zip(data.shape, capacity, strict=True)):
            if mode in whole:
                factors.append(jnp.eye(length, dtype=dtype))
                core = core * along(jnp.ones(length, dtype), mode, len(capacity))
            else:
                first, root = np.eye(1, size, dtype=dtype), roots[mode]
                factors.append(jnp.broadcast_to(first * (used / root), (length, size)))
                core = core * along(first[0] * root, mode, len(capacity))
        rank = jnp.maximum(
            np.array([size * (n in whole) for n, size in enumerate(capacity)], np.int32), used
        )
        return Model.of(Tucker(core, factors), source.modes, rank)

    @classmethod
    def adopted(cls, sources: Sources, model: Tucker, rank: Array, whole: tuple) -> Model:
        if sources[0].symmetry:  # whose modes can be tied only once their factors are orthonormal
            model = gauge.normalise(*model, rank, sources[0].data.sampling.seen, whole)
        return tied(model, sources[0].modes, rank)

    @classmethod
    def begun(cls, sources: Sources, model: Model) -> Self:
        return cls(4 * sources[0].data.sampling.fraction)

    def imposed(self, prior: Prior) -> Prior:
        return without_constraint(prior)  # a constraint would not survive the gauge's rotation

    def posed(self, problem: Problem, state: State) -> TuckerProblem:
        (working,), easing, shape = problem.workings, problem.easing, state.capacity
        sampling = symmetry_of(state.modes[0]).counted_once(working.data.sampling)
        slope = noise.penalty_slopes(state.rank, sampling, problem.strength * easing.share)
        rounding, places = noise.resolution(sampling.total), np.arange(max(shape), dtype=np.int32)
        asked, live = (jnp.less(places[None], r[:, None]) for r in (easing.asked, state.rank))
        by_mode = slope * jnp.maximum(problem.variances[0], easing.least_variance) + rounding
        column = by_mode[:, None]
        by_slice = jnp.where(asked, asked_share(problem.quadratic[0]) * column + rounding, column)
        charged = live & ~np.isin(np.arange(len(shape)), state.search.ranks.whole)[:, None]
        kernels: Any = working.data
        fields = dict(vars(problem))
        if state.averaged is not None:
            kernels = Averaged(kernels, working.residual, state.own_model())
            fields["equations"] = lambda _, model, n: kernels.row_equations(*model, n)
        values: Any = *fields.values(), kernels, by_mode, by_slice, live, charged
        return TuckerProblem(*values)

    def guarded(self, problem: TuckerProblem, state: State, exact: bool) -> tuple[State, None]:
        data = problem.arrays[0]
        objective = data.energy(data.standardised(problem.workings[0].residual))
        objective += problem.cost(*state.model.cores)
        return after_sweep(state, sweep(self, problem, state.model, exact), objective), None

    def core_step(self, problem: TuckerProblem, model: Model) -> tuple[Model, Self]:
        start, ridge = problem.own_model(model, 0), self.core_ridge(problem, model)
        if not (data := problem.arrays[0]).direct:
            core = conjugate_core(data, problem.workings[0].residual, *start, ridge, problem.tol)
            return model._replace(cores=(core,)), self
        steps = 1 if is_long_list(problem.arrays[0]) else CORE_STEPS
        settings: Any = {"lambda1": 1.0, "lipschitz": self.lipschitz, "delta": 1.0, "steps": steps}
        core, met = mfista_core(
            problem.kernels, problem.workings[0].residual, *start, ridge, **settings
        )
        # Too long a step excites the stiffest direction, whose curvature corrects the estimate.
        lipschitz = jnp.maximum(met, (self.lipschitz + met) / 2)
        core = symmetry_of(problem.modes[0]).averaged(core)
        return model._replace(cores=(core,)), self.replace(lipschitz=lipschitz)

    def core_ridge(self, problem: TuckerProblem, model: Model) -> Array:
        """The paper's D."""
        slopes = problem.penalty.slope(problem.energies(core := model.cores[0]))
        return surrogate.outer_sum(problem.slopes(slopes, core.shape))

    def row_problems(self, problem: TuckerProblem, model: Model) -> RowProblems:
        # A column's ridge is its slice's e, times the penalty's derivative in e.
        energies = problem.energies(core := model.cores[0])
        slopes = problem.penalty.slope(energies)
        shares = jnp.where(problem.live, jnp.maximum(energies * slopes, LEAST_RIDGE), 1)
        ridges = unstacked(problem.by_slice * shares, core.shape)
        borrowed = borrowed_ridges(core, problem.by_mode, slopes=problem.slopes(slopes, core.shape))

        def posed(_: Self, model: Model, n: int, grams: Array, targets: Array) -> RowProblem:
            gaussian = mean_row_prior(model.factors[n], seen := problem.seen[n], ridges[n])
            grams += seen[:, None, None] * borrowed[n][None]
            return problem.row_problem(model, n, grams, targets, *gaussian)

        return posed

    def fixed(self, state: State) -> tuple[int, ...]:
        """The modes whose factors may not be rotated."""
        return ()

    def gauge(self, sources: Sources, state: State) -> tuple[State, ByFactor]:
        (source,), (core, factors), fixed = sources, state.own_model(), self.fixed(state)
        modes = source.data.sampling.seen, state.search.ranks.whole, fixed
        core, bases = gauge.normalising(core, factors, state.rank, *modes)
        together = tied if set(source.symmetry.modes) - set(fixed) else Model.of
        model = together(Tucker(core, tuple(map(matmul, factors, bases))), source.modes, state.rank)
        return state.replace(model=model), {n: bases[n] for n in model.factors}

    def distance(self, problem: TuckerProblem, old: Model, new: Model) -> Array:
        return squared_distance(problem, *(problem.own_model(each, 0) for each in (old, new)))

    def averaging_held(
        self, problem: TuckerProblem, new: State, change: Array, report: Any
    ) -> Array:
        # The mask's mean took the curvature along the step for ``change``.
        allowed = AVERAGING_ERROR * change + noise.resolution(problem.sampling.total)
        return jnp.abs(problem.kernels.bend(*new.own_model()) - change) <= allowed

    def pruned(self, problem: TuckerProblem, state: State) -> State:
        model, whole = state.own_model(), state.search.ranks.whole
        alive = self.survives(problem, problem.energies(model.core)) & problem.live
        counts = jnp.sum(alive, axis=1, dtype=np.int32)
        counts = counts[np.array(state.modes[0])] if symmetry_of(state.modes[0]) else counts
        # A slice that was asked for goes only if the data leaves it nothing; the result pads it.
        least = [size if n in whole else 1 for n, size in enumerate(state.capacity)]
        rank = jnp.minimum(jnp.maximum(counts, np.array(least, np.int32)), state.rank)
        return state.with_model(truncate(*model, rank), rank)

    def survives(self, problem: TuckerProblem, energies: Array) -> Array:
        return survives(energies, problem.penalty)

    def aligned(self, sources: Sources, state: State, solution: State) -> tuple[State, ByFactor]:
        # Any basis gives the same result, so the HOSVD and its derivative are spared.
        model, live = state.own_model(), live_slices(state.rank, state.capacity)
        core, changes = gauge.aligning(model, solution.own_model().factors, live, self.fixed(state))
        state = state.with_model(Tucker(core, tuple(map(matmul, model.factors, changes))))
        return state, {n: changes[n] for n in state.model.factors}

    def finished(self, sources: Sources, state: State, solved: Model) -> tuple[Estimate]:
        (core, factors), (numbers,), (own,) = state.own_model(), state.modes, state.noises
        if (units := own.likelihood.log_units) is not None:
            modes = sources[0].data.sampling.seen, state.search.ranks.whole, self.fixed(state)
            core, factors = gauge.graded_qr(core, times_rows(factors, units), state.rank, *modes)
        peak = jax.lax.stop_gradient(jnp.max(jnp.abs(core)))
        peak = jnp.where(peak > 0, peak, 1)
        # A converged state is in the gauge already, but the derivative that it carries is not.
        final, bases = self.gauge(sources, state.with_model(Tucker(core / peak, factors)))
        (core, factors), changes = final.own_model(), tuple(bases[n] for n in numbers)
        if units is not None or solved is not state.model:  # then more than the gauge has acted
            level = factors if units is None else times_rows(factors, -units)
            before, live = [solved.factors[n] for n in numbers], live_slices(state.rank, core.shape)
            changes = tuple(map(gauge.coefficients, level, before, live))
        return (Estimate(core * peak * own.scale, tuple(factors), state.rank, changes),)

    def concentrations(self, factors: Factors) -> Array:
        return row_leverages(factors)

    def is_warming_up(self, age: Array) -> Any:
        """Whether slices of this ``age`` are still held up, so that the fit cannot have settled."""
        return np.False_


def is_long_list(data: Observations) -> bool:
    """Whether the data is a list of over `LONG_LIST` entries."""
    return data.listed and data.values.size > LONG_LIST


def tied(model: Tucker, modes: Sequence[int], rank: Array) -> Model:
    """The nearest model with one factor for symmetric ``modes``, from one with orthonormal ones."""
    model, rank = symmetry_of(modes).tied(*model, rank)
    return Model.of(model, modes, rank)


def squared_distance(problem: TuckerProblem, old: Tucker, new: Tucker) -> Array:
    """p ‖new − old‖², for two models with orthonormal factors."""
    energies, sampling = surrogate.slice_energies(old.core), problem.sampling
    return sampling.fraction * gauge.squared_distance(old, new, energies, sampling.seen)
