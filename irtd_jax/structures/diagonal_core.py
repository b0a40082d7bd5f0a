"""The CP model of one source or of several: diagonal cores, and factors with unit columns."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import ByFactor, Estimate, Model
from irtd_jax.engine.problem import Equations, Layout, Problem
from irtd_jax.engine.source import Source, Sources, is_shared, modes_of, seen_rows, users
from irtd_jax.engine.state import State
from irtd_jax.engine.structure import RowProblems, Structure
from irtd_jax.engine.sweep import Swept, after_sweep, sweep
from irtd_jax.execution.branching import lightly_when
from irtd_jax.likelihoods.slice_statistics import stacked
from irtd_jax.likelihoods.working import Working
from irtd_jax.observations.averaged import Averaged, slice_loads
from irtd_jax.observations.base import take
from irtd_jax.observations.even import Even, by_row
from irtd_jax.priors.base import INDEPENDENT, Prior, RowProblem, Rows, row_products
from irtd_jax.priors.constraints import Constraint, NonNegative
from irtd_jax.structures import components
from irtd_jax.structures.survival import LEAST_VARIANCE, asked_share
from irtd_jax.structures.terms import (
    CPProblem,
    Terms,
    normalised,
    offset_count,
    unshared_numbers,
)
from irtd_jax.tucker import Factors, Tucker, hermitian, inner, matmul, squared
from irtd_jax.updates.coupled_solve import Coupling
from irtd_jax.updates.noise import degrees_of_freedom

SHARED_ROOT = 2.0  # stands for a shared mode's √I in the sources that are not charged for it
# Added to a matrix's Σ √I. That sum is the very edge of its noise, which one draw in six passes. A
# tensor's lies well beyond the edge, as would this matrix's were it given a third mode of length 1.
MATRIX_MARGIN = 1.0
PRIORS_COST = 0.1  # in σ², for each free number in one sweep
HALF_SHARE = 4.0  # the x at which a term that was asked for feels half of the penalty


class Descent(NamedTuple):
    """The report of a guarded sweep."""

    terms: Terms  # where it ended, in the units in which it began
    losses: Array  # their RSS, (sources,)
    gain: Array  # the fall of the objective


class DiagonalCore(Structure):
    """A sweep is alternating ridge regression, which never raises the objective. The weights have
    no step of their own: the gauge moves the columns' norms into them."""

    leap: Terms  # the last extrapolation
    streak: Array  # the sweeps since one last failed
    # (sources,): the degrees of freedom that each spends on the shared rows. It is
    # Σ_i tr(P_i⁻¹ G_i), for the source's part G_i of row i's precision P_i.
    leverages: Array

    SOLVES_ROWS = NEEDS_FINISH = MAY_AVERAGE = DESCENDS = True
    SOLVED_FOR = ("leverages",)

    @classmethod
    def constant(
        cls, sources: Sources, values: Sequence[Array], capacity: tuple[int, ...], whole: tuple
    ) -> Model:
        dtype, seen = sources[0].data.values.dtype, seen_rows(sources)
        factors = {n: jnp.zeros((len(rows), *capacity), dtype) for n, rows in seen.items()}
        cores = []
        for k, (source, value) in enumerate(zip(sources, values, strict=True)):
            # A coupled source's offset waits for the search, unless a link needs a base rate.
            value = value * (len(sources) == 1 or not source.family.QUADRATIC)
            place = (value != 0) & (np.arange(*capacity) == k)
            roots = {n: jnp.sqrt(jnp.sum(seen[n])) for n in source.modes}
            factors |= {n: jnp.where(place[None], 1 / roots[n], factors[n]) for n in roots}
            weight = math.prod((roots[n] for n in source.modes), start=value)
            cores.append((place * weight).astype(dtype))
        return Model(tuple(cores), factors, Terms(jnp.stack(cores), factors).rank[None])

    @classmethod
    def begun(cls, sources: Sources, model: Model) -> Self:
        zeros = jnp.zeros(len(sources), sources[0].data.dtype)
        return cls(Terms.of(model).zeroed(), zeros[0], zeros)

    def free_numbers(self, sources: Sources, model: Model) -> Array:
        """(sources,): the effective degrees of freedom that each coupled source spends."""
        each = unshared_numbers([source.data.sampling for source in sources], modes_of(sources))
        return jnp.sum(jnp.stack(model.cores) != 0, axis=1) * each + self.leverages

    def inflations(
        self, state: State, sources: Sources, workings: Sequence[Working], energies: Sequence[Array]
    ) -> list[Array]:
        """A precise source takes up much of the shared rows' freedom. Were that not counted, its
        σ² would fall, and it would take up more, until it was exact."""
        if len(sources) == 1:
            return Structure.inflations(self, state, sources, workings, energies)
        totals = jnp.stack([source.data.sampling.total for source in sources])
        spare = jnp.maximum(totals - self.free_numbers(sources, state.model), totals / 100)
        # Many terms in a tiny source leave it no freedom. Its noise is still at most its variance,
        # so that they do not take its offset with them as they die.
        means = jnp.stack([jnp.sum(working.data.targets) for working in workings]) / totals
        most = (1 - squared(means)) * totals / (jnp.stack(energies) + 1e-30)
        return list(jnp.minimum(totals / spare, jnp.maximum(most, 1)))

    def felt_inflation(self, inflation: Array, source: Source, working: Working) -> Array:
        """Terms fit the noise where the user's weights are high, so Kish's effective count of the
        observations, M / mean(w²), must bear their freedom. Else each would make room for more."""
        if not source.data.weighted:
            return inflation
        squares = (inner(data.mask, data.mask) for data in (source.data, working.data))
        unevenness = jnp.minimum(*squares) / source.data.sampling.total
        return 1 / jnp.maximum(
            1 - unevenness * (1 - 1 / inflation), jnp.minimum(0.1, 1 / inflation)
        )

    def posed(self, problem: Problem, state: State) -> CPProblem:
        arrays, modes, terms = problem.arrays, problem.modes, Terms.of(state.model)
        least = LEAST_VARIANCE * jnp.finfo(arrays[0].dtype).eps
        variances = jnp.maximum(jnp.stack(problem.variances), least)
        fractions = jnp.stack([data.sampling.fraction for data in arrays])
        strengths = squared(terms.weights) * (fractions / variances)[:, None]
        roots = []
        for k, (data, numbers) in enumerate(zip(arrays, modes, strict=True)):
            has_it = np.array([[n in others for others in modes] for n in numbers])[:, :, None]
            # A shared mode is charged once, to the source in which the term is strongest.
            rivals = jnp.where(has_it, strengths[None], 0)
            charged = rivals[:, k] >= jnp.max(rivals, axis=1)
            charged &= ~((has_it.sum(axis=1) > 1) & terms.offsets[None])
            lengths = jnp.sqrt(data.sampling.lengths)[:, None]
            roots.append(jnp.sum(jnp.where(charged, lengths, jnp.minimum(lengths, SHARED_ROOT)), 0))
            if len(numbers) == 2:
                roots[k] += MATRIX_MARGIN * jnp.all(charged, axis=0)
        edges = problem.strength * jnp.stack(roots) ** 2 / 4
        asked = (jnp.arange(len(terms.offsets)) < problem.easing.asked[0]) & ~terms.offsets
        asked = asked[None] & (strengths >= jnp.max(strengths, 0, keepdims=True))
        # An asked term keeps the whole ridge while it is strong, or it could diverge. The ridge
        # fades with the term, which so is shrunk by a fifth at most, and never away.
        fading = strengths / (strengths + HALF_SHARE * edges)
        floors = np.array([*map(asked_share, problem.quadratic)], variances.dtype)[:, None]
        shares = problem.easing.share * jnp.where(asked, jnp.maximum(fading, floors), 1)
        fields: Any = vars(problem) | {"variances": variances}
        return CPProblem(**fields, charges=shares * variances[:, None] * edges, asked=asked)

    def guarded(
        self, problem: CPProblem, state: State, exact: bool
    ) -> tuple[State, Descent | None]:
        start = Terms.of(state.model)
        if exact:
            swept = self.swept(problem, start, exact)
            swept = swept._replace(model=swept.model.model)
            return after_sweep(state, swept, state.objective), None
        before = problem.objective(start, problem.losses())
        equations = None
        if state.averaged is not None:
            equations = averaged(problem, [w.residual for w in problem.workings], start)
        swept = self.swept(dataclasses.replace(problem, equations=equations), start)
        new, gains = normalised(problem, swept.model)
        terms, losses, leapt = self.extrapolated(problem, start, new, before)
        leap = jax.tree.map(jnp.subtract, terms, new)
        memory = swept.structure.replace(leap=leap, streak=jnp.where(leapt, self.streak + 1, 0))
        objective = problem.objective(terms, losses)
        swept = swept._replace(model=terms.model, structure=memory)
        state = after_sweep(state, swept, objective * problem.variances[0])
        report = Descent(terms, losses, before - objective)
        return state.after_change_of_basis(_diagonal(gains, start)), report

    def swept(self, problem: CPProblem, terms: Terms, exact: bool = False) -> Swept:
        """A `sweep`, and then the weights of any source with no factor of its own to carry them."""
        swept = sweep(self.replace(leverages=0 * self.leverages), problem, terms, exact)
        for k, numbers in enumerate(problem.modes):
            if all(sum(others.count(n) for others in problem.modes) > 1 for n in numbers):
                swept = swept._replace(model=_reweighted(problem, swept.model, k))
        return swept

    def extrapolated(
        self, problem: CPProblem, old: Terms, new: Terms, bar: Array
    ) -> tuple[Terms, Array, Array]:
        """Nesterov's step, which crosses the swamps of collinear factors: from ``new`` onward,
        along the sweep from ``old`` and the last leap.

        Returns:
            That point if its objective is below the ``bar``, and else ``new``; its RSS; and
            whether it is the former.
        """
        if not all(problem.quadratic):
            # Each iteration has its own objective, and a swing to and fro can lower them all. So
            # the momentum also restarts when a sweep turns against it.
            bar = jnp.where(self.turns_back(old, new), -np.inf, bar)
        far = self.leapt(problem, old, new)
        losses = problem.losses(far)
        better = problem.objective(far, losses) < bar
        return *lightly_when(~better, lambda _: (new, problem.losses(new)), (far, losses)), better

    def leapt(self, problem: CPProblem, old: Terms, new: Terms) -> Terms:
        """Where that step leads."""
        momentum = (self.streak + 1) / (self.streak + 3)
        far = jax.tree.map(lambda a, b, last: b + momentum * (b - a + last), old, new, self.leap)
        alive = (far.weights * new.weights.conj()).real > 0
        far = far._replace(weights=jnp.where(alive, far.weights, new.weights))
        return normalised(problem, far)[0]

    def turns_back(self, old: Terms, new: Terms) -> Array:
        """Whether the sweep from ``old`` to ``new`` went against the last leap."""
        turns = (inner(new.factors[n] - a, self.leap.factors[n]) for n, a in old.factors.items())
        return jnp.asarray(sum(turns)) < 0

    def row_problems(self, problem: CPProblem, model: Terms) -> RowProblems:
        def posed(_: Self, terms: Terms, n: int, grams: Array, targets: Array) -> RowProblem:
            ridges, places = problem.ridges(terms), users(n, problem.modes)
            ridge = functools.reduce(jnp.add, (problem.weighted(k, ridges[k]) for k, _ in places))
            own = _ridge_problem(problem, grams, targets, ridge, terms.factors[n], problem.seen[n])
            return _shared(problem, own, terms, n) if len(places) > 1 else own

        return posed

    def took_rows(
        self,
        problem: CPProblem,
        model: Terms,
        factor: int,
        posed: RowProblem,
        rows: Rows,
        grams: dict,
    ) -> tuple[Array, Self]:
        new, prior = rows.factor, problem.priors[factor]
        if prior.PREDICTS:
            # Side information lifts the ridge from the part of a column that it explains. So it
            # gives only the shape, or a term of noise would regain its size in every sweep.
            seen, ridge = new * posed.seen[:, None], jnp.diag(posed.precision).real
            ridge *= jnp.sum(squared(seen), axis=0)
            targets, coupling = posed.targets, posed.coupling
            targets = targets - coupling.times(seen - posed.factor) if coupling else targets
            new *= _gains(problem, posed.grams, targets, seen, ridge, [prior], coupling)
        if len(grams) == 1:
            return new, self
        free, sources = ~model.offsets, np.arange(len(problem.modes))
        inverses = INDEPENDENT.covariances(posed.matrices) * np.outer(free, free)[None]
        spent = sum((sources == k) * inner(own, inverses) for k, own in grams.items())
        # An offset's column is constant. As an unknown, it would make the derivative singular.
        new = jnp.where(free[None], new, jax.lax.stop_gradient(model.factors[factor]))
        return new, self.replace(leverages=self.leverages + spent)

    def gauge(self, sources: Sources, state: State) -> tuple[State, ByFactor]:
        layout = Layout(state.modes, state.priors, seen_rows(sources))
        terms, gains = normalised(layout, Terms.of(state.model))
        return state.replace(model=terms.model), _diagonal(gains, terms)

    def distance(self, problem: CPProblem, old: Model, new: Model) -> Array:
        """The difference is a sum of models that each hold one factor's change, since expanding
        the square would cancel in float32."""
        moves = []
        for k, data in enumerate(problem.arrays):
            models = (problem.own_model(each, k) for each in (old, new))
            before, after = ([model.core[None], *model.factors] for model in models)
            total, places = jnp.ones((), old.cores[0].dtype), np.arange(len(before))
            rows = zip(before, after, [None, *data.sampling.seen], strict=True)
            for n, (a, b, seen) in enumerate(rows):
                parts = jnp.hstack([a, b - a, b])
                gram = matmul(hermitian(parts), parts if seen is None else parts * seen[:, None])
                which = (np.sign(places - n) + 1).astype(np.int32)
                total = total * take(take(gram.reshape(3, a.shape[1], 3, -1), which), which, 2)
            moves.append(jnp.sum(total).real)
        return problem.fractions[:, 0] * jnp.stack(moves)

    def averaging_held(self, problem: CPProblem, new: State, change: Array, report: Any) -> Array:
        """A spiky term can overshoot, and so raise the objective. A prior that compares rows is
        not in that objective, and may itself cost a little of the fit of each free number."""
        free = sum(degrees_of_freedom(new.rank, data.sampling.lengths) for data in problem.arrays)
        rounding = 1e-5 * jnp.abs(new.objective) / problem.variances[0]
        return report.gain >= -rounding - PRIORS_COST * free * jnp.any(new.ordered)

    def pruned(self, problem: CPProblem, state: State) -> State:
        """The terms that are left are sorted too, with the strongest first."""
        terms = Terms.of(state.model)
        weights = jnp.where(problem.kept(terms), terms.weights, 0)
        kept: Any = {
            n: sum(weights[k] != 0 for k, _ in users(n, state.modes)) > 0 for n in terms.factors
        }
        factors = {n: jnp.where(kept[n][None], a, 0) for n, a in terms.factors.items()}
        terms = Terms(weights, factors)
        order = terms.order(problem.fractions)
        structure = self.replace(leap=self.leap.permuted(order))
        changes = {n: take(change, order, axis=1) for n, change in _diagonal(kept, terms).items()}
        state = state.replace(model=terms.permuted(order).model, structure=structure)
        return state.after_change_of_basis(changes)

    def finished(self, sources: Sources, state: State, solved: Model) -> tuple[Estimate, ...]:
        return components.estimates(state)

    def own_rank(self, model: Model, source: int) -> Array:
        if not offset_count(len(model.cores)):
            return model.rank
        return (model.cores[source] != 0).sum(axis=-1, keepdims=True, dtype=np.int32).clip(1)

    def spent(self, state: State, source: int) -> Array | None:
        if len(state.modes) == 1:
            return None
        numbers, dtype = state.modes[source], self.leverages.dtype
        lengths = np.array([len(state.model.factors[n]) for n in numbers], dtype)
        shared = lengths * np.array([is_shared(n, state.modes) for n in numbers])
        own = self.own_rank(state.model, source).astype(dtype) * (lengths - shared)
        return own + self.leverages[source] * (shared / shared.sum().clip(1))

    def concentrations(self, factors: Factors) -> Array:
        return stacked([jnp.max(squared(factor), axis=1) for factor in factors])

    def restarted(self) -> Self:
        return self.replace(leap=self.leap.zeroed(), streak=0 * self.streak)

    def resized(self, capacity: Sequence[int]) -> Self:
        return self.replace(leap=self.leap.resized(*capacity))


def averaged(problem: CPProblem, residuals: Sequence[Any], anchor: Terms) -> Equations:
    """The equations about an ``anchor`` that leaves these ``residuals``, with each mask's mean in
    its place. An entry then costs R and not R². Each slice keeps its weight."""
    arrays: Any = problem.arrays
    loads = [slice_loads(data) for data in arrays]

    def equations(k: int, model: Tucker, mode: int) -> tuple[Even, Array]:
        even = Averaged(arrays[k], residuals[k], problem.own_model(anchor, k), loads[k])
        return even.row_equations(*model, mode)

    return equations


def _diagonal(gains: dict, like: Terms) -> ByFactor:
    return {n: jnp.diag(gain.astype(like.weights.dtype)) for n, gain in gains.items()}


def _ridge_problem(
    problem: CPProblem, grams: Array, targets: Array, ridge: Array, old: Array, seen: Array
) -> RowProblem:
    precision = jnp.diag(jnp.where(ridge > 0, ridge, 1).astype(old.dtype))
    rest = old, seen, problem.variances[0], problem.arrays[0].split
    return RowProblem(grams, targets, jnp.zeros_like(old[0]), precision, *rest)


def _shared(problem: CPProblem, rows: RowProblem, terms: Terms, factor: int) -> RowProblem:
    """A shared factor's ``rows`` with its offsets' columns held fixed. Where a source lacks a row,
    the others may not determine it, so its terms shrink toward their mean there."""
    places = users(factor, problem.modes)
    counts = jnp.stack([problem.arrays[k].sampling.counts[mode] for k, mode in places], axis=1)
    live = jnp.stack([terms.weights[k] != 0 for k, _ in places]).astype(counts.dtype)
    evidence, old, free = matmul(counts, live), rows.factor, ~terms.offsets[None]
    mean = jnp.sum(evidence * old, axis=0) / jnp.maximum(jnp.sum(evidence, axis=0), 1)
    lacking = matmul(1 - jnp.sign(counts), live) * rows.seen[:, None] > 0
    targets = rows.targets + lacking * matmul(rows.precision, mean)[None]
    targets -= row_products(rows.grams, old * ~free)
    grams = rows.grams * (free.T & free)[None]
    return rows._replace(grams=grams, targets=targets * free, factor=old * free)


def _reweighted(problem: CPProblem, terms: Terms, source: int) -> Terms:
    """``terms`` after a ridge regression for one source's weights."""
    model, ridge = problem.own_model(terms, source), problem.ridges(terms)[source]
    priors = [problem.priors[n] for n in problem.modes[source]]
    grams, targets = problem.row_equations(source, model, 0)
    gains = _gains(problem, by_row(grams), targets, model.factors[0], ridge, priors)
    chosen = np.arange(len(problem.modes))[:, None] == source
    return terms._replace(weights=terms.weights * jnp.where(chosen, gains, 1))


def _gains(
    problem: CPProblem,
    grams: Array,
    targets: Array,
    rows: Array,
    ridge: Array,
    priors: list[Prior],
    coupling: Coupling | None = None,
) -> Array:
    """(1, R): the multiples of the columns of ``rows`` that best meet their normal equations, under
    a ``ridge`` (R,). If one of the ``priors`` is a constraint, none is negative."""
    gram = jnp.sum(rows.conj()[:, :, None] * grams * rows[:, None], axis=0, keepdims=True)
    target = jnp.sum(rows.conj() * targets, axis=0, keepdims=True)
    signed, ones = any(isinstance(prior, Constraint) for prior in priors), jnp.ones_like(target)
    posed = _ridge_problem(problem, gram, target, ridge, ones, ones[:, 0].real)
    if coupling:

        def times(gains: Array) -> Array:
            return jnp.sum(rows.conj() * coupling.times(rows * gains), axis=0, keepdims=True)

        posed = posed._replace(coupling=coupling._replace(times=times))
    return (NonNegative() if signed else INDEPENDENT).solve(posed).factor
