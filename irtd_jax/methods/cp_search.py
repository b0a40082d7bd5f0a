"""`CP`'s search for the number of components: a local search by adding and dropping terms.

Each round makes one move from the best model so far, the incumbent, and sweeps until the fit calms.
The result replaces the incumbent if it is better. A move is repeated while it succeeds. Growth may
pass a given rank or ceiling, by `RankRange.room`; the drops that follow are then kept regardless.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution.branching import either, when
from irtd_jax.likelihoods.slice_statistics import stacked
from irtd_jax.methods.auto_state import AutoState
from irtd_jax.methods.cp_sweep import Sweep, Terms, is_shared, offset_count, unshared_numbers
from irtd_jax.methods.rank_search import SEARCH
from irtd_jax.observations.averaged import overlaps
from irtd_jax.observations.base import inverse_root
from irtd_jax.priors.base import INDEPENDENT
from irtd_jax.priors.constraints import Constraint
from irtd_jax.tucker import Tucker, squared
from irtd_jax.updates.growth import typed_key
from irtd_jax.updates.noise import degrees_of_freedom

# The moves. The first array grows alone, and if it is coupled exchanges a term for an offset; the
# term that is cheapest to lose is dropped, or the next; terms that cancel are replaced. Then the
# other arrays take up the first one's terms; all grow; one array's use of a term is dropped, or the
# next cheapest, or a whole term. The best model converges.
GROW_FIRST, OFFSET, DROP, DROP_NEXT, RENEW = range(5)
SHARE, GROW, DROP_USE, DROP_NEXT_USE, DROP_LAST, POLISH = range(5, 11)
_DROPS = np.array([OFFSET, DROP, DROP_NEXT, RENEW, DROP_USE, DROP_NEXT_USE, DROP_LAST], np.int32)
_CUTS = np.array([DROP, DROP_LAST], np.int32)  # kept regardless, while there are spare terms


class Round(NamedTuple):
    """The move that is being tried."""

    move: Array
    # In the data's units: the incumbent, which is zero before the first round; or the model that is
    # tried, where that has dropped a term.
    rival: Tucker
    deficit: Array  # by how much a model that has dropped a term last scored worse than it
    leap: Tucker  # the last extrapolation
    change: Array  # `Progress.change`, in the last sweep


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CPState(AutoState):
    """The core is the weights (R,), and the rank (1,) counts them, strongest first. The curvature
    counts the sweeps since an extrapolation last failed."""

    round: Any = None

    def with_round(self, move: Any) -> Self:
        """The state with no incumbent, and ``move`` to come. It works on the host too."""
        nothing = jax.tree.map(lambda part: 0 * part, Tucker(self.core, self.factors))
        zero = 0 * self.objective
        round = Round(0 * self.iteration + move, nothing, zero, nothing, zero)
        return self.replace(round=round, curvature=0 * self.curvature)

    def against(self, other: Self) -> Self:
        """The state with the ``other``'s model for its rival."""
        core, factors = other.tucker
        return self.replace(round=self.round._replace(rival=Tucker(core, tuple(factors))))

    @property
    def is_dropping(self) -> Array:
        return (self.round.move[None] == _DROPS).any()

    def is_cutting(self, rank: Array) -> Array:
        """Whether the move drops a spare term, from an incumbent of this ``rank``."""
        return (self.round.move[None] == _CUTS).any() & (rank > self.search.ranks.most[0])

    @property
    def is_feasible(self) -> Array:
        """Whether the model is without spare terms."""
        return self.rank[0] <= self.search.ranks.most[0]

    def reopened(self, may_grow: bool) -> Self:
        return AutoState.reopened(self, may_grow).with_round(GROW_FIRST if may_grow else POLISH)

    @property
    def occupied(self) -> np.ndarray:
        return np.maximum(self.rank, np.count_nonzero(self.round.rival.core))

    def has_lingered(self, iterations: int) -> Array:
        return self.round.move >= DROP

    @property
    def concentrations(self) -> Array:
        return stacked([jnp.max(squared(factor), axis=1) for factor in self.factors])

    def resized(self, capacity: Sequence[int]) -> Self:
        models = (model.resized(capacity) for model in (self.round.rival, self.round.leap))
        rival, leap = (Tucker(core, tuple(factors)) for core, factors in models)
        round = self.round._replace(rival=rival, leap=leap)
        return AutoState.resized(self, capacity).replace(round=round)

    def cut(self, shape: tuple[int, ...]) -> Self:
        state = self.resized(shape).replace(rank=jnp.minimum(self.rank, shape[0]))
        if self.solves is None:
            return state
        # The last solves were of the whole room, and give the places that remain.
        bases = tuple(basis[:, : shape[0]] for basis in self.solves.bases)
        return state.replace(solves=self.solves._replace(bases=bases))


@dataclasses.dataclass(frozen=True)
class ComponentSearch:
    """Energies x = p λ² / w are in the penalty's unit, as in `RankSearch`."""

    least_added: int = 4  # terms in a round of growth, or half as many as there are
    power_steps: int = 12  # that find them in the residual; half as many where the data is ample
    damping: float = 0.1  # of their own curvature in those, so that no two start by cancelling
    # New terms are protected: the penalty rises by this factor in each sweep, over so many sweeps.
    # They then start from 2% of it, or from a fifth where the observations are ample.
    rise: float = 1.3
    ramp: int = 15
    short_ramp: int = 6
    safe: float = 30.0  # the x above which a term on ample data needs no protection
    degenerate: float = -0.85  # the congruence of two terms that diverge and cancel
    promising: float = 3.0  # the x that a new term must show on ample data; the log keeps 4
    longest_round: int = 16  # sweeps after the ramp, if the rank has gained; else four times that
    # Sweeps in which a model without a term must be on course to catch up. It is long, since the
    # pace rises manyfold once momentum has carried that model out of a swamp.
    patience: int = 1000

    def share(self, state: CPState) -> Array:
        """The share of the penalty that is in force."""
        return self.rise ** jnp.minimum(state.search.age - self.ramp, 0).astype(state.scale.dtype)

    def deficit(self, sweep: Sweep, terms: Terms, incumbent: Terms, misfit: Array) -> Array:
        """By how much ``terms`` are worse than the ``incumbent``: each array's ``misfit``, and the
        gap in Σ w log(1 + e x) / σ². Unlike the objective, that can compare unlike ranks."""
        costs = [jnp.log1p(np.e * sweep.energies(each)) for each in (terms, incumbent)]
        deficits = misfit + jnp.sum(sweep.charges * (costs[0] - costs[1]), axis=1) / sweep.variances
        # What a large array gains by a few more sweeps must not pay for a small one's loss.
        resized = jnp.sum(terms.weights != 0, axis=1) != jnp.sum(incumbent.weights != 0, axis=1)
        return jnp.sum(jnp.where(resized | ~jnp.any(resized), deficits, jnp.maximum(deficits, 0)))

    def judged(
        self, sweep: Sweep, state: CPState, shown: Terms, rival: Terms, misfit: Array
    ) -> tuple[Terms, Array]:
        """The new incumbent, and the next move. ``misfit`` is the ``shown`` model's."""
        move, dropping = state.round.move, state.is_dropping
        tried, incumbent = either(dropping, (rival, shown), (shown, rival))
        deficit = self.deficit(sweep, tried, incumbent, jnp.where(dropping, -misfit, misfit))
        # While signal is left that the model lacks, true terms may not yet pay for themselves.
        grown = (tried.size > incumbent.size) & ~dropping
        kept = grown | (deficit < 0) | (incumbent.size == 0) | (move == POLISH)
        most = state.search.ranks.most[0]
        kept |= state.is_cutting(incumbent.rank)
        again = grown | (dropping & kept & (tried.size < incumbent.size))
        again |= deficit < -jnp.max(sweep.charges / sweep.variances[:, None])
        again = (state.search.best == 0) | (again & (move != SHARE))
        second, last = (OFFSET, SHARE) if len(sweep.arrays) > 1 else (DROP, POLISH)
        following = jnp.where(move == RENEW, last, jnp.where(move == GROW_FIRST, second, move + 1))
        # Once a term has gone, the others may be cheaper to lose.
        repeated = jnp.where(dropping, jnp.where(move < SHARE, DROP, DROP_USE), move)
        move = jnp.minimum(jnp.where(again, repeated, following), POLISH)
        best = either(kept, tried, incumbent)
        cutting = (best.rank > most) & (move >= DROP) & (move != SHARE) & (move != GROW)
        move = jnp.where(cutting, jnp.where(move < SHARE, DROP, DROP_LAST), move)
        idle = (move == RENEW) & ~jnp.any(self._cancelling(sweep, sweep.normalised(best)[0]))
        return best, jnp.where(idle, last, move).astype(np.int32)

    def dropped(self, sweep: Sweep, terms: Terms, move: Array, most: Array) -> Terms:
        """``terms`` without what ``move`` drops, if anything. An offset is no spare term, so it
        stays while the rank is above the ``most``."""
        live = (terms.weights != 0) & ~(terms.offsets & (terms.rank > most))[None]
        losses = jnp.where(live, sweep.losses_without(terms), 0)
        whole = (move != DROP_USE) & (move != DROP_NEXT_USE)
        losses = jnp.where(whole, jnp.sum(losses, axis=0, keepdims=True), losses)
        order = jnp.argsort(jnp.where(live, losses, np.inf).ravel())
        place = jnp.where(
            (move == DROP_NEXT) | (move == DROP_NEXT_USE), order[1 % len(order)], order[0]
        )
        places = jnp.arange(live.size).reshape(live.shape)
        chosen = (places == place) | (whole & (places % live.shape[1] == place % live.shape[1]))
        chosen &= jnp.any(move == _DROPS) & jnp.any(live & ~chosen)
        chosen = jnp.where(move == RENEW, self._cancelling(sweep, terms)[None], chosen)
        # The first array's offset comes in for a term that is dropped, at first for the one that
        # holds most of its mean. Were it there from the start, it would split terms that have one.
        offered = (move >= OFFSET) & (move < RENEW) & (terms.weights[0, 0] == 0)
        if terms.offsets.any():
            weights, factors = sweep.model(terms, 0)
            means = jnp.abs(math.prod((jnp.mean(a, axis=0) for a in factors), start=weights))
            chosen = jnp.where(move == OFFSET, places == jnp.argmax(means), chosen)
        terms = terms._replace(weights=jnp.where(chosen, 0, terms.weights))
        terms = _with_constant(sweep, terms, 0, 0, offered)

        # The others make up for the loss at once, in the incumbent's problem. Else it would raise
        # σ² until the weak terms died, or put a link's η too far out for Newton's steps to return.
        plain = _without_row_priors(sweep)
        return when(jnp.any(chosen), lambda t: plain.normalised(plain.swept(t).terms)[0], terms)

    def _cancelling(self, sweep: Sweep, terms: Terms) -> Array:
        """The terms (R,) of the first array that another mostly cancels."""
        (weights, factors), seen = sweep.model(terms, 0), sweep.arrays[0].sampling.seen
        signs = jnp.outer(jnp.sign(weights).conj(), jnp.sign(weights))
        congruences = math.prod(overlaps(factors, factors, seen), start=signs)
        return jnp.min(congruences.real, axis=1) < self.degenerate

    def grown(self, sweep: Sweep, state: CPState, terms: Terms, move: Array) -> tuple[Terms, Array]:
        """Sorted ``terms`` with those that ``move`` or the least rank adds; and the age from which
        their ramp starts."""
        unit, size = _unit_weights(sweep, terms), terms.size
        if offsets := int(terms.offsets.sum()):  # from the mean, as a single array starts
            terms = _with_constant(sweep, terms, 0, offsets, state.is_starting)
        for array in range(1, offsets):
            terms = _with_constant(sweep, terms, array, array, (move == GROW) | (move == SHARE))
        used, least = terms.used, jnp.maximum(state.search.ranks.least[0], offsets + 1)
        new = self._new_places(sweep, state, terms, move, least)
        shared = (terms.weights == 0) & (used & ~terms.offsets)[None]
        shared &= (move == SHARE) | (move == GROW)

        key = jax.random.fold_in(typed_key(state.search.key), state.iteration - state.search.first)
        noise = [
            jax.random.uniform(jax.random.fold_in(key, n), a.shape, a.real.dtype, -1).astype(
                a.dtype
            )
            for n, a in enumerate(terms.factors)
        ]
        blank = Terms(0 * unit, tuple(noise))
        ample = ~_is_scarce(sweep, state, terms.rank - offsets + jnp.sum(new))
        places = max(names.count(name) for names in sweep.modes for name in names)
        steps = places * self.power_steps // (1 + ample)  # a symmetric factor takes partial steps
        even = state.likelihood.QUADRATIC
        found = when(
            jnp.any(new),
            lambda t: self._power_steps(sweep, terms, t, unit * new, steps, even),
            blank,
        )
        hopeless = ample & (jnp.max(sweep.energies(found)) < self.promising)
        new = (found.weights != 0) & (~hopeless | (terms.rank < least))

        # An array takes up another's term with random columns in its own modes. They are positive,
        # so that a constraint leaves something of them.
        factors = tuple(
            jnp.where(
                used[None],
                jnp.where(jnp.any(a != 0, 0, keepdims=True), a, abs(b) / len(b) ** 0.5),
                c,
            )
            for a, b, c in zip(terms.factors, noise, found.factors, strict=True)
        )
        weights = jnp.where(new, found.weights, jnp.where(shared, unit, terms.weights))
        weak = jnp.any(shared | (new & (sweep.energies(found) < self.safe))) | (terms.size > size)
        ramp = jnp.where(ample, self.short_ramp * weak, self.ramp * (jnp.any(new) | weak))
        return Terms(weights, factors), (self.ramp - ramp).astype(np.int32)

    def _new_places(
        self, sweep: Sweep, state: CPState, terms: Terms, move: Array, least: Array
    ) -> Array:
        """The places (arrays, R) in which each array is to propose a term."""
        (arrays, capacity), ranks, rank = terms.weights.shape, state.search.ranks, terms.rank
        count = jnp.maximum(self.least_added, rank // 2) * (
            (move == GROW_FIRST) | (move == GROW) | (move == RENEW)
        )
        # Terms that are renewed have no spares, or the search could go round for ever.
        room = jnp.where(move == RENEW, ranks.most, ranks.room)[0]
        slots, proposers = jnp.arange(capacity), jnp.where(move == GROW, arrays, 1)
        # Each array proposes from its own residual, or a wide one would drown a narrow one.
        own = jnp.arange(arrays)[:, None] == ((slots - rank) % proposers)[None]
        # A term that is fitted to the last few observations takes the noise with it.
        free = _free_numbers(sweep, terms, np.arange(1, capacity + 1, dtype=np.int32))
        totals = jnp.stack([data.sampling.total for data in sweep.arrays])[:, None]
        share = jnp.where(state.is_starting, *SEARCH.most_freedom).astype(totals.dtype)
        affordable = jnp.sum(free <= share * totals, axis=1, keepdims=True)
        wanted = (slots < jnp.minimum(rank + count, room))[None]
        wanted &= ((slots - rank) // proposers)[None] < affordable
        return own & (slots >= rank)[None] & (wanted | (slots < least)[None])

    def _power_steps(
        self, sweep: Sweep, terms: Terms, start: Terms, weights: Array, steps: Array, even: bool
    ) -> Terms:
        """Terms that fit the residual of ``terms``, from random ones of these ``weights``.

        The mask's mean serves only if the precisions are ``even``. Under a link they are highest
        where the residual is, and it would overshoot there many times over.
        """
        residuals = [data.residual(*sweep.model(terms, k)) for k, data in enumerate(sweep.arrays)]
        charges = sweep.charges / self.rise**self.ramp
        loose = dataclasses.replace(_without_row_priors(sweep), charges=charges)
        averaged = loose.averaged(residuals, start)  # whose weights are zero

        def equations(array: int, model: Tucker, mode: int) -> tuple[Array, Array]:
            if even:
                grams, targets = averaged(array, model, mode)
            else:
                data = sweep.arrays[array]
                errors = data.reweighted(residuals[array] * inverse_root(data.mask) ** 2, data.mask)
                grams, targets = errors.row_equations(*model, mode)
            diagonal = np.eye(len(model.core), dtype=grams.dtype)
            return grams * (1 + self.damping * diagonal)[None], targets

        def step(_: Array, found: Terms) -> Terms:
            return loose.normalised(loose.swept(found, False, equations)[0])[0]

        start = loose.normalised(start._replace(weights=weights))[0]._replace(weights=weights)
        return jax.lax.fori_loop(0, steps, step, start)

    def review(
        self, sweep: Sweep, state: CPState, progress: "Progress", tol: Array
    ) -> tuple[CPState, Array]:
        """After a sweep: the state, which says whether a round is due, and whether it has ended."""
        move, age = state.round.move, state.search.age + 1
        rank = jnp.maximum(state.rank - offset_count(len(sweep.arrays)), 1)
        free = sum(degrees_of_freedom(rank, data.sampling.lengths) for data in sweep.arrays)
        past = age - self.ramp
        steady = ~progress.pruned & (past > 2)  # in a swamp, the moves show only with momentum
        # Real data can drift for long where nothing is observed, with no gain in the fit.
        idle = (jnp.abs(progress.gain) <= tol**2 * free) & (past > self.longest_round)
        # Steps that still lengthen are gathering momentum, and have far to go.
        slowing = progress.change <= jnp.maximum(state.round.change, 0)
        settled = steady & (((progress.change <= tol**2 * free) & slowing) | idle) & (tol > 0)
        # A term on its way out moves little, and would flatter the model that is judged with it.
        calm = settled | (
            steady & slowing & ~progress.fading & (progress.change <= SEARCH.calm**2 * free)
        )
        pace = jnp.where(past > 1, state.round.deficit - progress.deficit, np.inf)
        # Weights that follow the model flatter it, so a lead must outlast a few sweeps.
        decided = jnp.where(
            progress.deficit < 0, calm | (past > 4), progress.deficit >= self.patience * pace
        )
        decided = jnp.where(progress.cutting, calm | (past > 2), decided)
        due = jnp.where(state.is_dropping, decided & (past > 0), calm)
        due |= past >= self.longest_round * jnp.where(progress.grown, 1, 4)
        state = state.replace(
            round=state.round._replace(deficit=progress.deficit, change=progress.change)
        )
        polishing = move == POLISH
        return state.searching(due=due & ~polishing, age=age), settled & polishing


COMPONENTS = ComponentSearch()


class Progress(NamedTuple):
    """What a sweep achieved. Changes and gains are in units of σ²."""

    change: Array  # of the tensor, squared
    gain: Array  # in the objective
    deficit: Array  # `ComponentSearch.deficit`, in a round that drops a term
    pruned: Array
    fading: Array  # whether a term has x < 1, where the log penalty has no minimum
    grown: Array  # whether the model has more terms than the incumbent
    cutting: Array  # `CPState.is_cutting`


def _is_scarce(sweep: Sweep, state: CPState, rank: Array) -> Array:
    """Whether an array is near its sampling limit, where what is not yet modelled would count as
    noise and kill true terms at birth."""
    samplings = [data.sampling for data in sweep.arrays]
    lacks = [s.total < SEARCH.scarce * degrees_of_freedom(rank[None], s.lengths) for s in samplings]
    return jnp.any(jnp.stack(lacks)) | (not state.likelihood.QUADRATIC)


def _free_numbers(sweep: Sweep, terms: Terms, added: np.ndarray) -> Array:
    """The free numbers (arrays, n) that fall to each array alone, were it given ``added`` (n,)
    more terms that no other uses."""
    live = terms.weights != 0
    own = live & (jnp.sum(live, axis=0, keepdims=True) == 1) & ~terms.offsets[None]
    ranks = jnp.sum(own, axis=1, dtype=np.int32)[:, None] + added[None]
    pairs = zip(ranks, sweep.arrays, strict=True)
    free = jnp.stack([degrees_of_freedom(r[:, None], data.sampling.lengths) for r, data in pairs])
    others = jnp.sum(live & ~own, axis=1) * unshared_numbers(sweep.arrays, sweep.modes)
    return free + others[:, None]


def _without_row_priors(sweep: Sweep) -> Sweep:
    """The same objective under the constraints alone, whose sweep is short to trace."""
    pairs = sweep.priors.items()
    priors = {name: p if isinstance(p, Constraint) else INDEPENDENT for name, p in pairs}
    return dataclasses.replace(sweep, priors=priors)


def _unit_weights(sweep: Sweep, terms: Terms) -> Array:
    """The weights (arrays, R) at which x = 1."""
    return jnp.sqrt(sweep.charges / sweep.fractions).astype(terms.weights.dtype)


def _with_constant(sweep: Sweep, terms: Terms, array: int, slot: int, wanted: Array) -> Terms:
    """``terms`` with a constant for a coupled array, if that is ``wanted`` and its ``slot`` is
    empty. It is the residual's mean, but no less than x = 1."""
    data, names = sweep.arrays[array], sweep.modes[array]
    if not any(is_shared(name, sweep.modes) for name in names):
        return terms
    roots, factors = [jnp.sqrt(jnp.sum(sweep.seen[name])) for name in names], list(terms.factors)
    mean = jnp.sum(data.residual(*sweep.model(terms, array))) / data.sampling.total
    weight, least = mean * math.prod(roots), _unit_weights(sweep, terms)[array, slot]
    size = weight.real if sweep.is_constrained(array) else jnp.abs(weight)
    place = wanted & (terms.weights[array] == 0) & (np.arange(len(terms.offsets)) == slot)
    for name, root in zip(names, roots, strict=True):
        factors[name] = jnp.where(place[None], 1 / root, factors[name])
    place = place[None] & (np.arange(len(sweep.arrays)) == array)[:, None]
    weights = jnp.where(place, jnp.where(size > least.real, weight, least), terms.weights)
    return Terms(weights, tuple(factors))
