"""The moves of CP's search: the terms that a round drops, and those that it adds."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.source import is_shared
from irtd_jax.engine.state import State
from irtd_jax.execution import linalg
from irtd_jax.execution.branching import when
from irtd_jax.observations import Observations
from irtd_jax.observations.averaged import Averaged, crossed, overlaps
from irtd_jax.observations.base import inverse_root
from irtd_jax.observations.even import Even, Grams, by_row
from irtd_jax.priors.base import diagonals
from irtd_jax.priors.combined import constraint_alone
from irtd_jax.priors.constraints import Constraint
from irtd_jax.searches.rules import SEARCH
from irtd_jax.structures.terms import CPProblem, Terms, normalised, unshared_numbers
from irtd_jax.tucker import Factors, Tucker, inner, kept_definite, squared
from irtd_jax.updates.noise import degrees_of_freedom

# The moves. The first source grows alone, and if it is coupled exchanges a term for an offset; the
# term that is cheapest to lose is dropped, or the next; terms that cancel are replaced. Then the
# other sources take up the first one's terms; all grow; one source's use of a term is dropped, or
# the next cheapest, or a whole term. The best model converges.
GROW_FIRST, OFFSET, DROP, DROP_NEXT, RENEW = range(5)
SHARE, GROW, DROP_USE, DROP_NEXT_USE, DROP_LAST, POLISH = range(5, 11)
DROPS = np.array([OFFSET, DROP, DROP_NEXT, RENEW, DROP_USE, DROP_NEXT_USE, DROP_LAST], np.int32)


@dataclasses.dataclass(frozen=True)
class ComponentRules:
    """Energies x = p λ² / w are in the penalty's unit, as in `structures.survival`."""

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
    many: int = 32  # terms, beyond which a move must gain ever more to be repeated
    longest_round: int = 16  # sweeps after the ramp, if the rank has gained; else four times that
    # Sweeps in which a model without a term must be on course to catch up. It is long, since the
    # pace rises manyfold once momentum has carried that model out of a swamp.
    patience: int = 1000


COMPONENTS = ComponentRules()


def dropped(problem: CPProblem, state: State, terms: Terms, move: Array) -> Terms:
    """``terms`` without what ``move`` drops, if anything. An offset is no spare term, so it
    stays while the rank is above the ceiling."""
    live = (terms.weights != 0) & ~(terms.offsets & (terms.rank > state.search.ranks.most[0]))[None]
    losses = jnp.where(live, _losses_without(problem, terms), 0)
    whole = (move != DROP_USE) & (move != DROP_NEXT_USE)
    losses = jnp.where(whole, jnp.sum(losses, axis=0, keepdims=True), losses)
    order = jnp.argsort(jnp.where(live, losses, np.inf).ravel())
    place = jnp.where(
        (move == DROP_NEXT) | (move == DROP_NEXT_USE), order[1 % len(order)], order[0]
    )
    places = jnp.arange(live.size).reshape(live.shape)
    chosen = (places == place) | (whole & (places % live.shape[1] == place % live.shape[1]))
    chosen &= jnp.any(move == DROPS) & jnp.any(live & ~chosen)
    chosen = jnp.where(move == RENEW, cancelling(problem, terms)[None], chosen)
    # The first source's offset comes in for a term that is dropped, at first for the one that
    # holds most of its mean. Were it there from the start, it would split terms that have one.
    offered = (move >= OFFSET) & (move < RENEW) & (terms.weights[0, 0] == 0)
    if terms.offsets.any():
        weights, factors = problem.own_model(terms, 0)
        means = jnp.abs(math.prod((jnp.mean(a, axis=0) for a in factors), start=weights))
        chosen = jnp.where(move == OFFSET, places == jnp.argmax(means), chosen)
    terms = terms._replace(weights=jnp.where(chosen, 0, terms.weights))
    terms = _with_constant(problem, terms, 0, 0, offered)

    # The others make up for the loss at once, in the incumbent's problem. Else it would raise
    # σ² until the weak terms died, or put a link's η too far out for Newton's steps to return.
    plain = _without_row_priors(problem)
    return when(
        jnp.any(chosen),
        lambda t: normalised(plain, state.structure.swept(plain, t).model)[0],
        terms,
    )


def cancelling(problem: CPProblem, terms: Terms) -> Array:
    """The terms (R,) of the first source that another mostly cancels."""
    (weights, factors), seen = problem.own_model(terms, 0), problem.arrays[0].sampling.seen
    signs = jnp.outer(jnp.sign(weights).conj(), jnp.sign(weights))
    congruences = math.prod(overlaps(factors, factors, seen), start=signs)
    return jnp.min(congruences.real, axis=1) < COMPONENTS.degenerate


def grown(problem: CPProblem, state: State, terms: Terms, move: Array) -> tuple[Terms, Array]:
    """Sorted ``terms`` with those that ``move`` or the least rank adds; and the age from which
    their ramp starts."""
    unit, size = _unit_weights(problem, terms), terms.size
    if offsets := int(terms.offsets.sum()):  # from the mean, as a lone source starts
        terms = _with_constant(problem, terms, 0, offsets, state.is_starting)
    for source in range(1, offsets):
        terms = _with_constant(problem, terms, source, source, (move == GROW) | (move == SHARE))
    used, least = terms.used, jnp.maximum(state.search.ranks.least[0], offsets + 1)
    new = _new_places(problem, state, terms, move, least)
    shared = (terms.weights == 0) & (used & ~terms.offsets)[None]
    shared &= (move == SHARE) | (move == GROW)

    key = state.search.round_key(state)
    noise = {
        n: jax.random.uniform(jax.random.fold_in(key, n), a.shape, a.real.dtype, -1).astype(a.dtype)
        for n, a in terms.factors.items()
    }
    blank = Terms(0 * unit, noise)
    ample = ~_is_scarce(problem, terms.rank - offsets + jnp.sum(new))
    places = max(names.count(name) for names in problem.modes for name in names)
    steps = places * COMPONENTS.power_steps // (1 + ample)  # a symmetric factor takes partial steps
    found = when(
        jnp.any(new),
        lambda t: _power_steps(problem, state, terms, t, unit * new, steps),
        blank,
    )
    hopeless = ample & (jnp.max(problem.energies(found)) < COMPONENTS.promising)
    new = (found.weights != 0) & (~hopeless | (terms.rank < least))

    # A source takes up another's term with random columns in its own modes. They are positive,
    # so that a constraint leaves something of them.
    factors = {}
    for n, old in terms.factors.items():
        filled = jnp.where(
            jnp.any(old != 0, 0, keepdims=True), old, abs(noise[n]) / len(old) ** 0.5
        )
        factors[n] = jnp.where(used[None], filled, found.factors[n])
    weights = jnp.where(new, found.weights, jnp.where(shared, unit, terms.weights))
    weak = jnp.any(shared | (new & (problem.energies(found) < COMPONENTS.safe))) | (
        terms.size > size
    )
    ramp = jnp.where(ample, COMPONENTS.short_ramp * weak, COMPONENTS.ramp * (jnp.any(new) | weak))
    return Terms(weights, factors), (COMPONENTS.ramp - ramp).astype(np.int32)


def _new_places(problem: CPProblem, state: State, terms: Terms, move: Array, least: Array) -> Array:
    """The places (sources, R) in which each source is to propose a term."""
    (sources, capacity), ranks, rank = terms.weights.shape, state.search.ranks, terms.rank
    count = jnp.maximum(COMPONENTS.least_added, rank // 2) * (
        (move == GROW_FIRST) | (move == GROW) | (move == RENEW)
    )
    # Terms that are renewed have no spares, or the search could go round for ever.
    room = jnp.where(move == RENEW, ranks.most, ranks.room)[0]
    slots, proposers = jnp.arange(capacity), jnp.where(move == GROW, sources, 1)
    # Each source proposes from its own residual, or a wide one would drown a narrow one.
    own = jnp.arange(sources)[:, None] == ((slots - rank) % proposers)[None]
    # A term that is fitted to the last few observations takes the noise with it.
    free = _free_numbers(problem, terms, np.arange(1, capacity + 1, dtype=np.int32))
    totals = jnp.stack([data.sampling.total for data in problem.arrays])[:, None]
    share = jnp.where(state.is_starting, *SEARCH.most_freedom).astype(totals.dtype)
    affordable = jnp.sum(free <= share * totals, axis=1, keepdims=True)
    wanted = (slots < jnp.minimum(rank + count, room))[None]
    wanted &= ((slots - rank) // proposers)[None] < affordable
    return own & (slots >= rank)[None] & (wanted | (slots < least)[None])


def _power_steps(
    problem: CPProblem, state: State, terms: Terms, start: Terms, weights: Array, steps: Array
) -> Terms:
    """Terms that fit the residual of ``terms``, from random ones of these ``weights``.

    The mask's mean serves only if the precisions are even. Under a link they are highest
    where the residual is, and it would overshoot there many times over.
    """
    residuals = [
        data.residual(*problem.own_model(terms, k)) for k, data in enumerate(problem.arrays)
    ]
    charges = problem.charges / COMPONENTS.rise**COMPONENTS.ramp
    loose = dataclasses.replace(_without_row_priors(problem), charges=charges)
    cells: Any = [data.on_cells(each) for data, each in zip(problem.arrays, residuals, strict=True)]

    def equations(source: int, model: Tucker, mode: int) -> tuple[Grams, Array]:
        stiffer = 1 + COMPONENTS.damping * np.eye(len(model.core), dtype=model.core.dtype)
        if problem.quadratic[source]:
            # About the start, whose weights are zero.
            even = Averaged(cells[source][0], cells[source][1], problem.own_model(start, source))
            (shares, gram), targets = even.row_equations(*model, mode)
            return Even(shares, gram * stiffer), targets
        data = problem.arrays[source]
        errors = data.reweighted(residuals[source] * inverse_root(data.mask) ** 2, data.mask)
        grams, targets = errors.row_equations(*model, mode)
        return by_row(grams) * stiffer[None], targets

    damped = dataclasses.replace(loose, equations=equations)

    def step(_: Array, found: Terms) -> Terms:
        return normalised(loose, state.structure.swept(damped, found).model)[0]

    first = normalised(loose, start._replace(weights=weights))[0]._replace(weights=weights)
    found = jax.lax.fori_loop(0, steps, step, first)
    if (data := problem.arrays[0]).direct:
        return found
    # An operator's gain on these terms may be far from its mean.
    image = data.fitted(*problem.own_model(found, 0))
    length = inner(residuals[0], image) / (inner(data.mask, squared(image)) + 1e-30)
    return found._replace(weights=length * found.weights)


def _losses_without(problem: CPProblem, terms: Terms) -> Array:
    """About what each source's RSS would gain without each term, over w, once one factor had
    made up for it as far as it can. A term is cheap if it is weak, or much like another."""
    alone = []
    for k, data in enumerate(problem.arrays):
        live = (terms.weights[k] != 0).astype(terms.weights.dtype)
        units = problem.own_model(terms, k)._replace(core=live)
        alone.append(own_shares(units, data.sampling.seen))
        if not data.direct:  # a large term may be one that the operator hardly sees
            alone[k] *= _gains(data, units) / data.sampling.fraction
    return problem.energies(terms) * jnp.stack(alone)


def own_shares(units: Tucker, seen: Factors) -> Array:
    """(R,): the share of each term's energy for which no one factor of the others can make up. The
    terms have unit columns, and weights of 1 or 0."""
    grams = [crossed(units, units, seen, n) for n in range(len(seen))]
    padding = jnp.diag(1 - units.core + 1e-5)
    inverses = linalg.inverse(kept_definite(jnp.stack(grams)) + padding[None])
    return 1 / jnp.max(diagonals(inverses), axis=0)


def _gains(data: Observations, units: Tucker) -> Array:
    """(R,): the energy that each term gives the observations."""

    def energy(chosen: Array) -> Array:
        return inner(data.mask, squared(data.fitted(chosen, units.factors)))

    return jax.lax.map(energy, jnp.diag(units.core))


def _is_scarce(problem: CPProblem, rank: Array) -> Array:
    """Whether a source is near its sampling limit, where what is not yet modelled would count as
    noise and kill true terms at birth."""
    samplings = [data.sampling for data in problem.arrays]
    lacks = [s.total < SEARCH.scarce * degrees_of_freedom(rank[None], s.lengths) for s in samplings]
    # Under a link or an operator, a new term's gain is only roughly known.
    return jnp.any(jnp.stack(lacks)) | (not (all(problem.quadratic) and problem.arrays[0].direct))


def _free_numbers(problem: CPProblem, terms: Terms, added: np.ndarray) -> Array:
    """The free numbers (sources, n) that fall to each source alone, were it given ``added`` (n,)
    more terms that no other uses."""
    live = terms.weights != 0
    own = live & (jnp.sum(live, axis=0, keepdims=True) == 1) & ~terms.offsets[None]
    ranks = jnp.sum(own, axis=1, dtype=np.int32)[:, None] + added[None]
    pairs = zip(ranks, problem.arrays, strict=True)
    free = jnp.stack([degrees_of_freedom(r[:, None], data.sampling.lengths) for r, data in pairs])
    others = jnp.sum(live & ~own, axis=1) * unshared_numbers(
        [data.sampling for data in problem.arrays], problem.modes
    )
    return free + others[:, None]


def _without_row_priors(problem: CPProblem) -> CPProblem:
    """The same objective under the constraints alone, whose sweep is short to trace."""
    pairs = problem.priors.items()
    priors = {name: constraint_alone(p) for name, p in pairs}
    return dataclasses.replace(problem, priors=priors)


def _unit_weights(problem: CPProblem, terms: Terms) -> Array:
    """The weights (sources, R) at which x = 1."""
    return jnp.sqrt(problem.charges / problem.fractions).astype(terms.weights.dtype)


def _with_constant(
    problem: CPProblem, terms: Terms, source: int, slot: int, wanted: Array
) -> Terms:
    """``terms`` with a constant for a coupled source, if that is ``wanted`` and its ``slot`` is
    empty. It is the residual's mean, but no less than x = 1."""
    data, names = problem.arrays[source], problem.modes[source]
    if not any(is_shared(name, problem.modes) for name in names):
        return terms
    roots, factors = [jnp.sqrt(jnp.sum(problem.seen[name])) for name in names], dict(terms.factors)
    mean = jnp.sum(data.residual(*problem.own_model(terms, source))) / data.sampling.total
    weight, least = mean * math.prod(roots), _unit_weights(problem, terms)[source, slot]
    signed = all(isinstance(problem.priors[name], Constraint) for name in names)
    size = weight.real if signed else jnp.abs(weight)
    place = wanted & (terms.weights[source] == 0) & (np.arange(len(terms.offsets)) == slot)
    for name, root in zip(names, roots, strict=True):
        factors[name] = jnp.where(place[None], 1 / root, factors[name])
    place = place[None] & (np.arange(len(problem.arrays)) == source)[:, None]
    weights = jnp.where(place, jnp.where(size > least.real, weight, least), terms.weights)
    return Terms(weights, factors)
