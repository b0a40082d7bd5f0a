"""The moves among additive terms: dropping one, merging two, and adding some."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import ByFactor
from irtd_jax.likelihoods.additive import AdditiveCounts
from irtd_jax.searches.term_moves import own_shares
from irtd_jax.structures.additive import RateProblem
from irtd_jax.structures.terms import Terms
from irtd_jax.tucker import Tucker
from irtd_jax.updates.multiplicative import curvatures, rates_at

NEW_SHARE = 0.1  # of the mean term's counts, with which a new one starts


def dropped(problem: RateProblem, terms: Terms, law: AdditiveCounts) -> Terms:
    """``terms`` without the one that seems cheapest to lose, which suits terms that overlap.

    The cost is its energy Σ μ_r² / variance, times the share of that for which no other term could
    make up. Rates are compared by their roots, in which Poisson noise is even.
    """
    data, (weights, factors) = problem.sources[0].data, problem.rates(terms)
    rates, squares = rates_at(data, problem.rates(terms)), [a**2 for a in factors]
    precisions = curvatures(data, rates) / law.variance_ratio(rates)
    energies = jnp.sum(squares[0] * data.stored.row_products(precisions, weights**2, squares, 0), 0)
    roots = Tucker(jnp.sign(weights), [jnp.sqrt(_distributions(a)) for a in factors])
    costs = jnp.where(weights > 0, energies * own_shares(roots, data.sampling.seen), np.inf)
    chosen = jnp.arange(len(costs)) == jnp.argmin(costs)
    return terms._replace(weights=jnp.where(chosen[None], 0, terms.weights))


def merged(problem: RateProblem, terms: Terms) -> Terms:
    """``terms`` with the two that are cheapest to merge made one, which suits separate clusters.

    The cost is the log-likelihood lost, were it known which term each count came from. That is
    exact for terms with no cell in common, and otherwise too high.
    """
    (totals, margins), modes = _margins(problem, terms), problem.modes[0]
    costs = (len(modes) - 1) * _mixing(totals[None]) - sum(_mixing(margins[n]) for n in modes)
    pairs = (totals > 0)[None] & ~np.tri(len(totals), dtype=bool)
    places = jnp.divmod(jnp.argmin(jnp.where(pairs, costs, np.inf)), len(totals))
    first, last = ((jnp.arange(len(totals)) == place)[None] for place in places)

    def joined(columns: Array) -> Array:
        return columns + first * jnp.sum(columns * last, axis=1, keepdims=True)

    factors = {n: _distributions(joined(margin)) for n, margin in margins.items()}
    return Terms(joined(totals[None]) * ~last, factors)


def grown(problem: RateProblem, terms: Terms, count: Array, key: Array) -> Terms:
    """Sorted ``terms`` with ``count`` more, whose columns are random multiples of the margins."""
    (totals, margins), factors = _margins(problem, terms), {}
    slots = jnp.arange(len(totals))[None]
    new = (slots >= terms.size) & (slots < terms.size + count)
    for n, old in terms.factors.items():
        draws = jax.random.exponential(jax.random.fold_in(key, n), old.shape, old.dtype)
        columns = _distributions(draws * jnp.sum(margins[n], axis=1, keepdims=True))
        factors[n] = jnp.where(new, columns, old)
    return Terms(jnp.where(new, NEW_SHARE * jnp.sum(totals) / terms.size, terms.weights), factors)


def _distributions(factor: Array) -> Array:
    """``factor`` with columns that sum to 1."""
    return factor / (jnp.sum(factor, axis=0, keepdims=True) + 1e-30)


def _margins(problem: RateProblem, terms: Terms) -> tuple[Array, ByFactor]:
    """Each term's sum (R,), and for each factor its sums over the slices (I, R)."""
    weights, factors = problem.own_model(terms, 0)
    totals = math.prod((jnp.sum(a, axis=0) for a in factors), start=weights)
    return totals, {n: _distributions(a) * totals[None] for n, a in terms.factors.items()}


def _mixing(margins: Array) -> Array:
    """(R, R): the entropy Σ a log((a + b) / a) + b log((a + b) / b), for each two columns."""
    others = margins + 1e-20

    def against(own: Array) -> Array:
        return jnp.sum(own * jnp.log1p(others / own), axis=0)

    halves = jax.lax.map(against, others.T[:, :, None])
    return halves + halves.T
