"""The search for the number of additive terms: stepwise selection by the deviance.

A term must lower the Poisson deviance by its price κ (Σ_n √I_n)², times the counts' variance over
their mean. That is more than noise gives. Each round makes one move from the best model so far, the
incumbent, and sweeps until it gains little.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.iteration import posed
from irtd_jax.engine.model import Model
from irtd_jax.engine.problem import Easing
from irtd_jax.engine.search import Search
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.execution.branching import either, when
from irtd_jax.likelihoods.additive import AdditiveCounts
from irtd_jax.likelihoods.working import Working
from irtd_jax.searches.additive_moves import dropped, grown, merged
from irtd_jax.searches.term_moves import COMPONENTS
from irtd_jax.structures.additive import RateProblem
from irtd_jax.structures.diagonal_core import Descent
from irtd_jax.structures.terms import Terms, normalised
from irtd_jax.updates.multiplicative import occupied_lengths
from irtd_jax.updates.noise import degrees_of_freedom

# The moves. Several terms are added, and the cheapest to lose is dropped while that pays. If none
# was, more are added. Otherwise two are merged, and then single ones are added while that
# pays, before any is dropped again. Spare terms beyond a given rank or a ceiling are cut, whatever
# they gain.
GROW, CUT, DROP_FIRST, DROP, MERGE, ADD, ADD_NEXT, POLISH = range(8)


@dataclasses.dataclass(frozen=True)
class StepwiseRules:
    """Gains are of the deviance."""

    window: int = 4  # sweeps over which the gain is measured, since momentum makes it uneven
    calm: float = 0.005  # the gain in a sweep, over a term's price, at which a round ends
    shortest_growth: int = 16  # sweeps, since new terms start near a saddle
    longest_round: int = 128


STEPWISE = StepwiseRules()


class StepwiseSearch(Search):
    """The state shows the model that is being tried."""

    move: Array
    rival: Terms  # the incumbent, in the data's units; zero before the first round
    noise: AdditiveCounts  # the incumbent's
    mark: Array  # the deviance a window ago

    PROBATION = STEPWISE.shortest_growth

    @classmethod
    def first_fields(cls, model: Model) -> tuple:
        one = jnp.ones((), model.cores[0].dtype)
        return jnp.int32(GROW), Terms.of(model).zeroed(), AdditiveCounts(one, one), one * np.inf

    def easing(self, sources: Sources, state: State) -> Easing:
        return Easing(1, self.ranks.least)

    def judged(
        self,
        problem: RateProblem,
        old: State,
        new: State,
        change: Array,
        report: Descent,
        tol: Array,
    ) -> tuple[State, Array]:
        age, loss, sampling = self.age + 1, report.losses[0], problem.arrays[0].sampling
        lengths = occupied_lengths(problem.sources[0].data)
        looking, polishing = age % STEPWISE.window == 0, (self.move == POLISH) | self.ranks.given
        gain = (self.mark - loss) / STEPWISE.window / jnp.maximum(loss / sampling.total, 1)
        # The pseudo-counts can raise the deviance a little, while the rows still move.
        settled = (abs(gain) <= tol**2 * degrees_of_freedom(new.rank, lengths)) & (tol > 0)
        young = ((self.move == GROW) | _adds_one(self.move)) & (age < STEPWISE.shortest_growth)
        calm = (gain <= STEPWISE.calm * _price(problem, lengths)) & ~young
        due = looking & ~polishing & (calm | (age >= STEPWISE.longest_round))
        new = new.searching(due=due, age=age, mark=jnp.where(looking, loss, self.mark))
        return new, looking & polishing & settled

    def moved(self, sources: Sources, workings: Sequence[Working], state: State) -> State:
        """Judge the last move, and make the next."""
        problem = posed(sources, workings, state, self.easing(sources, state))[0]
        tried, rival = Terms.of(state.model), self.rival.in_units_of(state)
        own: Any = state.noises[0].likelihood
        # The smaller model's variance also holds the term that it lacks.
        larger = either(rival.size > tried.size, self.noise, own)
        ratio = larger.ratio_between(sources[0].data, problem.rates(tried), problem.rates(rival))
        price = _price(problem, occupied_lengths(sources[0].data))
        fall = (problem.losses(rival) - problem.losses(tried))[0] / price
        added, opening = tried.size - rival.size, rival.size == 0
        growth, spare = (self.move <= CUT) & (added > 0), tried.size > self.ranks.most[0]
        kept = ~spare & (opening | growth | (fall > ratio * added))
        best, noise = either(kept, (tried, own), (rival, self.noise))

        move = jnp.where(opening, GROW, self._following(kept, growth | (fall > 1), best.size))
        move = jnp.where(spare, CUT, move).astype(np.int32)
        tried, law = either(spare, (tried, own), (best, noise))
        # Once there is a full model to fall back on, spare terms are merged and not dropped.
        merging = (move == MERGE) | (spare & (best.size == self.ranks.most[0]))
        dropping = (move >= CUT) & (move <= DROP) & ~merging
        tried = when(dropping, lambda terms: dropped(problem, terms, law), tried)
        tried = when(merging, lambda terms: merged(problem, terms), tried)
        tried = grown(problem, tried, self._added(move, tried.size), self.round_key(state))
        tried = normalised(problem, tried)[0]

        no, rival = jnp.zeros((), bool), Terms.in_data_units(state.replace(model=best.model))
        search = self.replace(move=move, rival=rival, noise=noise, age=0 * self.age)
        search = search.replace(mark=jnp.full_like(self.mark, np.inf), due=no, settled=no)
        model = tried.permuted(tried.order(1.0)).model
        return state.replace(model=model, structure=state.structure.restarted(), search=search)

    def _following(self, kept: Array, gained: Array, size: Array) -> Array:
        """The next move, from an incumbent of this ``size``. A given rank takes spare terms and
        cuts them, for as long as that has ``gained``."""
        failed = jnp.where(self.move <= DROP_FIRST, GROW, self.move + 1)
        failed = jnp.where(self.move >= ADD, jnp.where(self.move == ADD_NEXT, DROP, POLISH), failed)
        more = _adds_one(self.move) & (size < self.ranks.most[0])
        again = jnp.where(self.move <= CUT, DROP_FIRST, jnp.where(more, ADD_NEXT, DROP))
        move = jnp.where(kept, again, failed)
        move = jnp.where((size == 1) & (move >= DROP_FIRST) & (move < ADD), ADD, move)
        full = (size >= self.ranks.most[0]) & ((move == GROW) | (move == ADD))
        move = jnp.where(full | ((self.move <= CUT) & ~kept), POLISH, move)
        return jnp.where(self.ranks.least[0] > 0, jnp.where(gained, GROW, POLISH), move)

    def _added(self, move: Array, size: Array) -> Array:
        """How many terms a ``move`` adds."""
        room = self.ranks.room[0] - size
        many = jnp.minimum(jnp.maximum(COMPONENTS.least_added, size // 2), room)
        return jnp.where(
            move == GROW, jnp.where(self.ranks.least[0] > 0, room, many), _adds_one(move)
        )

    def is_presentable(self, state: State) -> Array:
        """A model that has just dropped a term may not be kept."""
        tentative = (self.move > CUT) & (self.move < ADD)
        return (state.rank[0] <= self.ranks.most[0]) & ~tentative

    def rounds_ahead(self) -> int:
        return 2 if self.move == POLISH else 8

    def occupied(self, state: State) -> np.ndarray:
        return np.maximum(state.rank, np.count_nonzero(self.rival.weights))

    def reopened(self, may_grow: bool) -> Self:
        move, mark = 0 * self.move + (GROW if may_grow else POLISH), abs(self.mark) + np.inf
        own = {"move": move, "mark": mark, "rival": self.rival.zeroed()}
        return Search.reopened(self, may_grow).replace(**own)

    def resized(self, capacity: Sequence[int]) -> Self:
        return self.replace(rival=self.rival.resized(*capacity))


def _adds_one(move: Array) -> Array:
    return (move == ADD) | (move == ADD_NEXT)


def _price(problem: RateProblem, lengths: Array) -> Array:
    return jnp.sum(jnp.sqrt(lengths)) ** 2 * problem.strength
