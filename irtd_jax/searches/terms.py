"""The search for CP's number of components: a local search by adding and dropping terms.

Each round makes one move from the best model so far, the incumbent, and sweeps until the fit calms.
The result replaces the incumbent if it is better. A move is repeated while it succeeds. Growth may
pass a given rank or ceiling, by `RankRange.room`; the drops that follow are then kept regardless.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.iteration import posed
from irtd_jax.engine.model import Model
from irtd_jax.engine.problem import Easing
from irtd_jax.engine.search import Search
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.execution.branching import either, lightly_when
from irtd_jax.likelihoods.base import deviance_gap
from irtd_jax.likelihoods.working import Working
from irtd_jax.searches import term_moves
from irtd_jax.searches.rules import SEARCH
from irtd_jax.searches.term_moves import (
    COMPONENTS,
    DROP,
    DROP_LAST,
    DROP_USE,
    DROPS,
    GROW,
    GROW_FIRST,
    OFFSET,
    POLISH,
    RENEW,
    SHARE,
)
from irtd_jax.structures.diagonal_core import Descent, averaged
from irtd_jax.structures.survival import LEAST_VARIANCE
from irtd_jax.structures.terms import CPProblem, Terms, normalised, offset_count
from irtd_jax.updates import noise

_CUTS = np.array([DROP, DROP_LAST], np.int32)  # kept regardless, while there are spare terms


class TermSearch(Search):
    """The state shows a model that has grown, but not one that has dropped a term."""

    move: Array  # that is being tried, from `term_moves`
    # In the data's units: the incumbent, which is zero before the first round; or the model that is
    # tried, where that has dropped a term.
    rival: Terms
    deficit: Array  # by how much such a model last scored worse than the incumbent
    change: Array  # the last sweep's squared move, in units of σ²
    opening: Array  # whether the first move is still to be made

    PROBATION = COMPONENTS.ramp

    @classmethod
    def first_fields(cls, model: Model) -> tuple:
        zero, move = jnp.zeros((), model.cores[0].real.dtype), jnp.int32(GROW_FIRST)
        return move, Terms.of(model).zeroed(), zero, zero, jnp.ones((), bool)

    @property
    def is_dropping(self) -> Array:
        return (self.move[None] == DROPS).any()

    def is_cutting(self, incumbent: Terms) -> Array:
        """Whether the move drops a spare term."""
        return (self.move[None] == _CUTS).any() & (incumbent.rank > self.ranks.most[0])

    def tried(
        self, iterate: Callable[[State, Array], State], sources: Sources, state: State, tol: Array
    ) -> State:
        new = iterate(either(self.is_dropping, _swapped(state), state), tol)
        hidden = state.replace(
            structure=new.structure.replace(leverages=state.structure.leverages),
            search=new.search.replace(rival=Terms.in_data_units(new)),
            iteration=new.iteration,
            status=new.status,
            averaged=new.averaged,
        )
        return either(self.is_dropping, hidden, new)

    def easing(self, sources: Sources, state: State) -> Easing:
        lacking = jnp.minimum(self.age - COMPONENTS.ramp, 0).astype(self.change.dtype)
        return Easing(COMPONENTS.rise**lacking, self.ranks.least)

    def judged(
        self, problem: CPProblem, old: State, new: State, change: Array, report: Descent, tol: Array
    ) -> tuple[State, Array]:
        samplings, rival = [data.sampling for data in problem.arrays], self.rival.in_units_of(old)
        rounding = noise.resolution(jnp.stack([sampling.total for sampling in samplings]))
        change, size = jnp.sum((change - rounding) / problem.variances), Terms.of(new.model).size
        rank = jnp.maximum(new.rank - offset_count(len(samplings)), 1)
        free = sum(noise.degrees_of_freedom(rank, sampling.lengths) for sampling in samplings)
        past = self.age + 1 - COMPONENTS.ramp

        # In a swamp, the moves show only with momentum.
        steady = (size >= Terms.of(old.model).size) & (past > 2)
        # Real data can drift for long where nothing is observed, with no gain in the fit.
        idle = (jnp.abs(report.gain) <= tol**2 * free) & (past > COMPONENTS.longest_round)
        # Steps that still lengthen are gathering momentum, and have far to go.
        slowing = change <= jnp.maximum(self.change, 0)
        settled = steady & (((change <= tol**2 * free) & slowing) | idle) & (tol > 0)
        # Below x = 1 the log has no minimum. Such a term is on its way out, yet moves little, and
        # would flatter the model that is judged with it.
        energies = problem.energies(report.terms)
        fading = jnp.any(problem.survives(energies) & (energies < 1) & ~problem.asked)
        calm = settled | (steady & slowing & ~fading & (change <= SEARCH.calm**2 * free))

        def behind(_: Array) -> Array:
            misfit = _misfit(problem, old, report.terms, rival, report.losses)
            return _deficit(problem, report.terms, rival, misfit)

        deficit = lightly_when(self.is_dropping, behind, 0 * self.deficit)
        pace = jnp.where(past > 1, self.deficit - deficit, np.inf)
        # Weights that follow the model flatter it, so a lead must outlast a few sweeps.
        decided = jnp.where(deficit < 0, calm | (past > 4), deficit >= COMPONENTS.patience * pace)
        decided = jnp.where(self.is_cutting(rival), calm | (past > 2), decided)
        due = jnp.where(self.is_dropping, decided & (past > 0), calm)
        due |= past >= COMPONENTS.longest_round * jnp.where(size > rival.size, 1, 4)
        polishing = self.move == POLISH
        new = new.searching(due=due & ~polishing, age=self.age + 1, deficit=deficit, change=change)
        return new, settled & polishing

    def moved(self, sources: Sources, workings: Sequence[Working], state: State) -> State:
        """Judge the last move, and make the next."""
        problem = posed(sources, workings, state, Easing(1, self.ranks.least))[0]
        shown, rival = Terms.of(state.model), self.rival.in_units_of(state)
        best, move = self._verdict(
            problem, shown, rival, _misfit(problem, state, shown, rival, problem.losses())
        )
        best = normalised(problem, best)[0]
        if state.averaged is not None:
            residuals = [working.residual for working in workings]
            problem = dataclasses.replace(problem, equations=averaged(problem, residuals, shown))
        tried = term_moves.dropped(problem, state, best, move)
        tried, age = term_moves.grown(
            problem, state, tried.permuted(tried.order(problem.fractions)), move
        )
        tried = normalised(problem, tried)[0]
        tried = tried.permuted(tried.order(problem.fractions))
        no, zero = jnp.zeros((), bool), 0 * self.change
        variances = tuple(own.variance for own in state.noises)
        search = self.replace(move=move, age=age, variances=variances, deficit=zero, change=zero)
        shown, rival = either(search.is_dropping, (best, tried), (tried, best))
        rival = Terms.in_data_units(state.replace(model=rival.model))
        search = search.replace(rival=rival, due=no, settled=no, opening=no)
        return state.replace(
            model=shown.model, structure=state.structure.restarted(), search=search
        )

    def _verdict(
        self, problem: CPProblem, shown: Terms, rival: Terms, misfit: Array
    ) -> tuple[Terms, Array]:
        """The new incumbent, and the next move. ``misfit`` is the ``shown`` model's."""
        move, dropping = self.move, self.is_dropping
        tried, incumbent = either(dropping, (rival, shown), (shown, rival))
        deficit = _deficit(problem, tried, incumbent, jnp.where(dropping, -misfit, misfit))
        # While signal is left that the model lacks, true terms may not yet pay for themselves.
        grown = (tried.size > incumbent.size) & ~dropping
        kept = grown | (deficit < 0) | (incumbent.size == 0) | (move == POLISH)
        kept |= self.is_cutting(incumbent)
        # Among many terms there is always one more to find, or a little more fit. A given rank
        # bounds that, and its cut is the better for it.
        surplus = jnp.maximum(incumbent.size - COMPONENTS.many, 0) * (self.ranks.least[0] == 0)
        again = grown & (tried.size > incumbent.size + surplus // COMPONENTS.many)
        again |= dropping & kept & (tried.size < incumbent.size)
        again |= deficit < -(1 + surplus) * jnp.max(problem.charges / problem.variances[:, None])
        again = self.opening | (again & (move != SHARE))
        second, last = (OFFSET, SHARE) if len(problem.modes) > 1 else (DROP, POLISH)
        following = jnp.where(move == RENEW, last, jnp.where(move == GROW_FIRST, second, move + 1))
        # Once a term has gone, the others may be cheaper to lose.
        repeated = jnp.where(dropping, jnp.where(move < SHARE, DROP, DROP_USE), move)
        move = jnp.minimum(jnp.where(again, repeated, following), POLISH)
        best = either(kept, tried, incumbent)
        cutting = (
            (best.rank > self.ranks.most[0]) & (move >= DROP) & (move != SHARE) & (move != GROW)
        )
        move = jnp.where(cutting, jnp.where(move < SHARE, DROP, DROP_LAST), move)
        idle = (move == RENEW) & ~jnp.any(
            term_moves.cancelling(problem, normalised(problem, best)[0])
        )
        return best, jnp.where(idle, last, move).astype(np.int32)

    def has_lingered(self, source: int) -> Array:
        return self.move >= (DROP_USE if source else DROP)

    def has_reached(self, source: int) -> Array | np.bool_:
        return self.move >= GROW if source else np.True_

    def is_presentable(self, state: State) -> Array:
        return (state.rank[0] <= self.ranks.most[0]) & self.has_reached(len(state.modes) - 1)

    def rounds_ahead(self) -> int:
        return 1 if self.move == POLISH else 2 if self.has_lingered(0) else 8

    def occupied(self, state: State) -> np.ndarray:
        weights = np.asarray(self.rival.weights)
        return np.maximum(state.rank, np.flatnonzero(weights.any(axis=0)).max(initial=0) + 1)

    def reopened(self, may_grow: bool) -> Self:
        move, zero = 0 * self.move + (GROW_FIRST if may_grow else POLISH), 0 * self.change
        own = {"rival": self.rival.zeroed(), "deficit": zero, "change": zero}
        return Search.reopened(self, may_grow).replace(
            move=move, opening=self.due & False | may_grow, **own
        )

    def resized(self, capacity: Sequence[int]) -> Self:
        return self.replace(rival=self.rival.resized(*capacity))


def _swapped(state: State) -> State:
    """The state with its model and its rival exchanged."""
    model = state.search.rival.in_units_of(state).model
    return state.replace(model=model).searching(rival=Terms.in_data_units(state))


def _misfit(problem: CPProblem, state: State, terms: Terms, rival: Terms, losses: Array) -> Array:
    """For each source, how much worse ``terms``, which have these ``losses``, fit it than their
    ``rival`` does, as −2 log of a likelihood ratio."""
    totals = jnp.stack([data.sampling.total for data in problem.arrays])
    floor = totals * LEAST_VARIANCE * jnp.finfo(totals.dtype).eps  # the penalty's σ²
    ours, theirs = losses + floor, problem.losses(rival) + floor
    # A lone matrix's terms can mix, and so hide noise from the penalty. By all its observations
    # that would pay, so only the spare ones count.
    if [*map(len, problem.modes)] == [2]:
        totals = jnp.minimum(totals, ours / problem.variances)
    misfits = list(totals * jnp.log1p((ours - theirs) / theirs))
    for k, own in enumerate(state.noises):
        if not own.likelihood.QUADRATIC:  # whose working problem holds only near one of the two
            data = problem.sources[k].data
            etas = (own.scale * data.fitted(*problem.own_model(each, k)) for each in (terms, rival))
            unit = problem.workings[k].gain * own.scale**2 * problem.variances[k]
            misfits[k] = deviance_gap(own.likelihood, data, *etas) / unit
    return jnp.stack(misfits)


def _deficit(problem: CPProblem, terms: Terms, incumbent: Terms, misfit: Array) -> Array:
    """By how much ``terms`` are worse than the ``incumbent``: each source's ``misfit``, and the gap
    in Σ w log(1 + e x) / σ². Unlike the objective, that can compare unlike ranks."""
    costs = [jnp.log1p(np.e * problem.energies(each)) for each in (terms, incumbent)]
    deficits = misfit + jnp.sum(problem.charges * (costs[0] - costs[1]), axis=1) / problem.variances
    # What a large source gains by a few more sweeps must not pay for a small one's loss.
    resized = jnp.sum(terms.weights != 0, axis=1) != jnp.sum(incumbent.weights != 0, axis=1)
    return jnp.sum(jnp.where(resized | ~jnp.any(resized), deficits, jnp.maximum(deficits, 0)))
