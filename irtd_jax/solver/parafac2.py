"""A PARAFAC2 fit of a given rank, by the engine's loop from several starts; and new slices' fit."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import Model, Noise, RankRange
from irtd_jax.engine.parafac2 import LOADINGS, SCORES, Matrices
from irtd_jax.engine.starts import Recipe
from irtd_jax.entries import is_traced
from irtd_jax.execution import compiling, linalg
from irtd_jax.execution.branching import either
from irtd_jax.execution.program import Program
from irtd_jax.methods.cp import CP
from irtd_jax.observations.base import take, unit_rms
from irtd_jax.observations.even import by_row
from irtd_jax.priors.base import RowProblem
from irtd_jax.priors.constraints import NonNegative
from irtd_jax.searches.given_terms import GivenTerms
from irtd_jax.solver import loop
from irtd_jax.status import Status
from irtd_jax.structures.parafac2 import TurningCore
from irtd_jax.structures.terms import Terms
from irtd_jax.tucker import Tucker, expand, inner, matmul, squared
from irtd_jax.updates.growth import typed_key

# How many of the best starts go on, and for how many iterations. The last one then converges.
HEATS = (12, 20), (4, 80)
RIDGE = 1e-3  # of CP's strength: the fit is all but least squares
SUBSPACE_STEPS = 10  # toward the principal axes, from which the starts are made
PROJECTING_STEPS, PROJECTING_TOL = 2000, 1e-5  # the most, and the relative move that ends them


class Solution(NamedTuple):
    """X_k ≈ P_k B diag(c_k) Aᵀ, in the data's units."""

    scores: Array  # C, (K, R)
    mixing: Array  # B, (R, R), with unit columns
    loadings: Array  # A, (J, R), with unit columns
    bases: Array  # P, (K, L, R)
    error: Array  # the RMSE on the observations
    explained: Array  # R²
    status: Array
    iterations: Array


class Trial(NamedTuple):
    """One start, as far as it has come."""

    model: Tucker
    error: Array
    status: Array
    iterations: Array


def spare_numbers(observed: Any, rank: int) -> Any:
    """The values that are ``observed`` (K, L, J), less a model's free numbers. Those are
    R (Σ L_k + J + K − 2) − (K − 1) R (R + 1) / 2, but a row takes no more than it has values.

    >>> int(spare_numbers(np.ones((5, 20, 10), bool), 1))  # as for a matrix of rank 1
    891
    """
    slices, _, columns = observed.shape
    shared = rank * (columns + slices - 2) - (slices - 1) * rank * (rank + 1) // 2
    return (observed.sum(axis=2) - rank).clip(0).sum() - shared


def _solved(
    values: Array,
    key: Array,
    tol: Array,
    max_iter: Array,
    *,
    rank: int,
    nonnegative: bool,
    holes: bool,
) -> tuple[Solution, Tucker]:
    """The fit of ``values`` (K, L, J), NaN where missing, which has ``holes`` unless only whole
    rows are; and the models of the starts that came through the first heat."""
    keys = jax.random.split(typed_key(key))
    scaled, mask, scale = unit_rms(values, None, None)
    whole = Matrices.of(scaled, mask, rank, holes)
    source, principal = whole, _principal(scaled, mask, rank, keys[0])
    if not holes and values.shape[1] > values.shape[2]:  # the fit depends only on each X_kᵀ X_k
        source = whole.replace(values=linalg.qr(scaled)[1])
    signed = (SCORES, LOADINGS) if nonnegative else (SCORES,)
    method = CP(
        RIDGE, smooth=(), scale=(), robust=False, priors=dict.fromkeys(signed, NonNegative())
    )

    def run(trials: Trial, turn: Any) -> tuple[Trial, None]:
        place, length = turn
        order = jnp.where(place == 0, jnp.argsort(trials.error), np.arange(len(trials.error)))
        trials = jax.tree.map(lambda part: take(part, order), trials)
        trial = jax.tree.map(lambda part: take(part, place), trials)
        length = jnp.minimum(length, max_iter - trial.iterations)
        trial = either(length > 0, _continued(source, method, trial, key, tol, length), trial)
        return jax.tree.map(lambda part, own: part.at[place].set(own), trials, trial), None

    # One loop serves every turn, so it is compiled once. A heat begins by sorting the trials.
    turns = [
        (place, length) for count, length in (*HEATS, (1, 2**31 - 1)) for place in range(count)
    ]
    trials = _starts(source, *principal, keys[1], nonnegative)
    trials = jax.lax.scan(run, trials, np.array(turns, np.int32))[0]
    best = jax.tree.map(lambda part: part[0], trials)
    rivals = jax.tree.map(lambda part: part[: HEATS[-1][0]], trials.model)
    best = _tidied(best)._replace(error=whole.deviation(best.error))
    return _solution(whole, mask, scale, best), rivals


def _principal(values: Array, mask: Array, rank: int, key: Array) -> tuple[Array, Array]:
    """The singular values (R,) and right singular vectors (J, R) of the slices, one below the
    other, by subspace iteration. Holes start at their column's mean, and then follow it."""
    values, mask = (a.reshape(-1, a.shape[2]) for a in (values, mask))
    holes = jnp.max(mask, axis=1, keepdims=True) - mask
    means = jnp.sum(values, 0, keepdims=True) / jnp.maximum(jnp.sum(mask, 0, keepdims=True), 1)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left = linalg.qr(matmul(*carry))[0]
        right = matmul(carry[0].T, left)
        return values + holes * matmul(left, right.T), right

    first = jax.random.normal(key, (values.shape[1], rank), values.dtype)
    right = jax.lax.fori_loop(0, SUBSPACE_STEPS, step, (values + holes * means, first))[1]
    axes, sizes, _ = linalg.svd(right)
    return sizes, axes


def _starts(source: Matrices, sizes: Array, axes: Array, key: Array, nonnegative: bool) -> Trial:
    """Equal scores, and for loadings the principal ``axes``; then random mixtures of those, which
    lean ever more toward the strong ones."""
    count, rank, dtype = HEATS[0][0], axes.shape[1], axes.dtype
    sampling = source.data.sampling
    seen, error = sampling.seen[SCORES], sizes[-1] / jnp.sqrt(sampling.total)
    scores = jnp.outer(seen / jnp.sqrt(jnp.sum(seen)), jnp.ones(rank, dtype))
    shares = jnp.maximum(sizes / (sizes[0] + 1e-30), 1e-3)

    def start(number: Array, draw: Array) -> Trial:
        rotation = linalg.svd(jnp.where(number == 0, jnp.diag(shares), draw))[0]
        mixture = (shares ** (number / (count - 1)))[:, None] * rotation
        loadings = _unit(matmul(axes, mixture))
        # The mixing that gives the slices their own mean cross-product.
        mixing = sizes[:, None] * rotation * (shares ** (-number / (count - 1)))[:, None]
        mixing *= jnp.linalg.norm(mixture, axis=0, keepdims=True)
        loadings = _unit(jnp.abs(loadings)) if nonnegative else loadings
        model = Tucker(jnp.linalg.norm(mixing, axis=0), [scores, _unit(mixing), loadings])
        return Trial(model, error, jnp.int32(Status.RUNNING), jnp.int32(0))

    draws = jax.random.normal(key, (count, rank, rank), dtype)
    return jax.vmap(start)(jnp.arange(count, dtype=dtype), draws)


def _continued(
    source: Matrices, method: CP, trial: Trial, key: Array, tol: Array, length: Array
) -> Trial:
    """The ``trial`` once it has converged, or after so many more iterations."""
    rank = jnp.array([len(trial.model.core)], np.int32)
    recipe = Recipe(
        method, TurningCore, GivenTerms, (), RankRange(rank, rank, rank, given=True), key
    )
    noise = Noise.unknown(source.family, source.data.scale).replace(error=trial.error)
    state = recipe.state((source,), Model.of(trial.model, source.modes, rank), [noise])
    state = state.replace(search=state.search.matured())
    state = loop.iterate((source,), state, loop.empty_history(state, 1), tol, length)[0]
    # The last leap has not been checked.
    terms = state.structure.before_leap(Terms.of(state.model))
    model, (noise,) = state.replace(model=terms.model).own_model(), state.noises
    error = jnp.where(state.status == Status.NOT_FINITE.value, np.inf, noise.error)
    model = Tucker(model.core, [*model.factors])
    return Trial(model, error, state.status, trial.iterations + state.iteration)


def _tidied(trial: Trial) -> Trial:
    """With the strongest component first, and loadings that are mostly positive."""
    weights, (scores, mixing, loadings) = trial.model
    signs = jnp.where(jnp.sum(loadings * jnp.abs(loadings), axis=0, keepdims=True) < 0, -1, 1)
    order = jnp.argsort(-weights)
    factors = [take(a, order, axis=1) for a in (scores, mixing * signs, loadings * signs)]
    return trial._replace(model=Tucker(take(weights, order), factors))


def _solution(source: Matrices, mask: Array, scale: Array, trial: Trial) -> Solution:
    """From a finished ``trial``, whose error is the noise's deviation."""
    weights, (scores, mixing, loadings) = trial.model
    bases = source.projected(trial.model, trial.error)[1] * jnp.max(mask, axis=2, keepdims=True)
    values, total = source.values, jnp.sum(mask)
    lost = inner(mask, squared(values - matmul(bases, expand(*trial.model))))
    spread = inner(mask, squared(values - inner(mask, values) / total))
    explained = 1 - lost / jnp.where(spread <= 1e-10 * total, np.inf, spread)
    status = jnp.where(trial.status == Status.RUNNING.value, Status.MAX_ITER.value, trial.status)
    error, scores = scale * jnp.sqrt(lost / total), scores * (scale * weights)[None]
    return Solution(scores, mixing, loadings, bases, error, explained, status, trial.iterations)


def _projected(
    values: Array, scores: Array, mixing: Array, loadings: Array, error: Array
) -> Solution:
    """The fit of new slices ``values`` (K, L, J) under a fitted model, whose noise is ``error``.
    Their scores start in the proportions of the mean fitted ones."""
    scaled, mask, scale = unit_rms(values, None, None)
    source = Matrices.of(scaled, mask, len(mixing), holes=True, fitted=True)
    typical = _unit(jnp.mean(scores / (jnp.max(scores) + 1e-30), axis=0))
    sizes, eps = jnp.sqrt(jnp.sum(squared(scaled), axis=(1, 2))), jnp.finfo(scaled.dtype).eps
    ridge, error = jnp.diag(eps * squared(typical) + 1e-30), jnp.minimum(error / scale, 1)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        model = Tucker(typical, [old := carry[0], mixing, loadings])
        grams, targets = source.projected(model, error)[0].row_equations(*model, SCORES)
        posed = RowProblem(by_row(grams), targets, 0 * typical, ridge, old, sizes, error)
        new = NonNegative().solve(posed).factor
        moving = jnp.abs(new - old) > PROJECTING_TOL * jnp.max(new, axis=1, keepdims=True)
        return new, jnp.any(moving), carry[2] + 1

    start = jnp.outer(sizes, 1 + 0 * typical), jnp.bool_(True), jnp.int32(0)
    found, moving, steps = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < PROJECTING_STEPS), step, start
    )
    status = jnp.where(moving, Status.MAX_ITER.value, Status.CONVERGED.value)
    trial = Trial(Tucker(typical, [found, mixing, loadings]), error, status, steps)
    return _solution(source, mask, scale, trial)


def _unit(columns: Array) -> Array:
    return columns / (jnp.linalg.norm(columns, axis=0, keepdims=True) + 1e-30)


def _run(program: Program, *arguments: Any, **static: Any) -> Any:
    """Its result on the host; or under a trace, with a derivative that says why there is none."""
    if not is_traced(arguments):
        with jax.core.eval_context():
            return program.on_host(*arguments, **static)

    def refused(*_: Any) -> Any:
        raise TypeError("PARAFAC2 has no derivative: pass the slices through jax.lax.stop_gradient")

    function = jax.custom_jvp(functools.partial(program, **static))
    function.defjvp(refused)
    return function(*arguments)


_STATIC = "rank", "nonnegative", "holes"
solved = functools.partial(_run, Program(_solved, compiling.OPTIMISED, _STATIC))
projected = functools.partial(_run, Program(_projected, compiling.OPTIMISED))
