"""A PARAFAC2 fit of a given rank, by the engine's loop from several starts; and new slices' fit."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import Model, Noise, RankRange
from irtd_jax.engine.parafac2 import LOADINGS, SCORES, Aligned, Matrices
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
FILLING_STEPS = 30  # toward the slices' principal axes, and their holes' first values
PROJECTING_STEPS = 1000  # the most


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
    bases: Array
    error: Array
    status: Array
    iterations: Array


def free_numbers(rank: int, slices: int, rows: Any, columns: int) -> Any:
    """Of a model of so many ``slices``, which have so many ``rows`` in all.

    >>> free_numbers(1, 5, 100, 10)  # as many as a matrix of rank 1 has
    109
    """
    return rank * (rows + columns + slices - 2) - (slices - 1) * rank * (rank + 1) // 2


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
    means = jnp.sum(scaled, (0, 1)) / jnp.maximum(jnp.sum(mask, (0, 1)), 1)
    axes = jax.random.normal(keys[0], (len(means), rank), scaled.dtype)
    whole, axes = _filled(whole.filled(means[None, None]), axes, learn=True)
    source = whole
    if not holes and values.shape[1] > values.shape[2]:  # the fit depends only on each X_kᵀ X_k
        source = whole.replace(values=linalg.qr(scaled)[1])
    signed = (SCORES, LOADINGS) if nonnegative else (SCORES,)
    method = CP(
        RIDGE, smooth=(), scale=(), robust=False, priors=dict.fromkeys(signed, NonNegative())
    )

    def run(trials: Trial, turn: tuple) -> tuple[Trial, None]:
        place, length = turn
        order = jnp.where(place == 0, jnp.argsort(trials.error), np.arange(len(trials.error)))
        trials = jax.tree.map(lambda part: take(part, order), trials)
        trial = jax.tree.map(lambda part: take(part, place), trials)
        length = jnp.minimum(length, max_iter - trial.iterations)
        trial = either(length > 0, _continued(source, method, trial, key, tol, length), trial)
        return jax.tree.map(lambda part, own: part.at[place].set(own), trials, trial), None

    turns = [(place, length) for count, length in HEATS for place in range(count)]
    turns = np.array([*turns, (0, 2**31 - 1)], np.int32)  # type: ignore[assignment]
    trials = jax.lax.scan(run, _starts(source, axes, keys[1], nonnegative), tuple(turns.T))[0]  # type: ignore[attr-defined]
    best = jax.tree.map(lambda part: part[0], trials)
    rivals = jax.tree.map(lambda part: part[: HEATS[-1][0]], trials.model)
    bases = whole.projected(best.model, best.bases)[1]
    return _solution(whole, mask, scale, _tidied(best._replace(bases=bases))), rivals


def _filled(source: Matrices, axes: Array, learn: bool) -> tuple[Matrices, Array]:
    """The holes filled from the rows' projection on some ``axes`` (J, R); and those, orthonormal.
    If they are to be learned, they move toward the principal axes by subspace iteration."""

    def step(_: Array, carry: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        source, axes = carry
        rows = matmul(source.values, axes)
        source = source.filled(matmul(rows, axes.T))
        if learn:
            left = linalg.qr(rows.reshape(-1, rows.shape[2]))[0]
            axes = linalg.qr(matmul(source.values.reshape(len(left), -1).T, left))[0]
        return source, axes

    return jax.lax.fori_loop(0, FILLING_STEPS, step, (source, linalg.qr(axes)[0]))


def _starts(source: Matrices, axes: Array, key: Array, nonnegative: bool) -> Trial:
    """Equal scores, and for loadings the principal ``axes``; then random mixtures of those, which
    lean ever more toward the strong ones."""
    count, rank, dtype = HEATS[0][0], axes.shape[1], axes.dtype
    _, sizes, turn = linalg.svd(matmul(source.values, axes).reshape(-1, rank))
    axes, seen = matmul(axes, turn.T), source.data.sampling.seen[SCORES]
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
        bases = jnp.zeros((*source.values.shape[:2], rank), dtype)
        return Trial(model, bases, number, jnp.int32(Status.RUNNING), jnp.int32(0))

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
    noise = Noise.unknown(Aligned(trial.bases), source.data.scale)
    state = recipe.state((source,), Model.of(trial.model, source.modes, rank), [noise])
    state = state.replace(search=state.search.matured())
    state = loop.iterate((source,), state, loop.empty_history(state, 1), tol, length)[0]
    # The last leap has not been checked.
    terms = state.structure.before_leap(Terms.of(state.model))
    model, (noise,) = state.replace(model=terms.model).own_model(), state.noises
    error = jnp.where(state.status == Status.NOT_FINITE.value, np.inf, noise.error)
    bases = noise.likelihood.bases  # type: ignore[attr-defined]
    return Trial(
        Tucker(model.core, [*model.factors]),
        bases,
        error,
        state.status,
        trial.iterations + state.iteration,
    )


def _tidied(trial: Trial) -> Trial:
    """With the strongest component first, and loadings that are mostly positive."""
    weights, (scores, mixing, loadings) = trial.model
    signs = jnp.where(jnp.sum(loadings * jnp.abs(loadings), axis=0, keepdims=True) < 0, -1, 1)
    order = jnp.argsort(-weights)
    factors = [take(a, order, axis=1) for a in (scores, mixing * signs, loadings * signs)]
    return trial._replace(model=Tucker(take(weights, order), factors))


def _solution(source: Matrices, mask: Array, scale: Array, trial: Trial) -> Solution:
    weights, (scores, mixing, loadings) = trial.model
    bases = trial.bases * jnp.max(mask, axis=2, keepdims=True)
    values, total = source.values, jnp.sum(mask)
    lost = inner(mask, squared(values - matmul(bases, expand(*trial.model))))
    spread = inner(mask, squared(values - inner(mask, values) / total))
    explained = 1 - lost / jnp.where(spread <= 1e-10 * total, np.inf, spread)
    status = jnp.where(trial.status == Status.RUNNING.value, Status.MAX_ITER.value, trial.status)
    error, scores = scale * jnp.sqrt(lost / total), scores * (scale * weights)[None]
    return Solution(scores, mixing, loadings, bases, error, explained, status, trial.iterations)


def _projected(values: Array, scores: Array, mixing: Array, loadings: Array) -> Solution:
    """The fit of new slices ``values`` (K, L, J), from the mean of the fitted ``scores``."""
    scaled, mask, scale = unit_rms(values, None, None)
    source = Matrices.of(scaled, mask, len(mixing), holes=True, every_column=True)
    source = _filled(source, loadings, learn=False)[0]
    typical = jnp.mean(scores / (jnp.max(scores) + 1e-30), axis=0)
    sizes = jnp.sqrt(jnp.sum(squared(source.values), axis=(1, 2)))
    first = jnp.outer(sizes / (jnp.linalg.norm(typical) + 1e-30), 1 + 0 * typical)
    eps = jnp.finfo(scaled.dtype).eps

    def step(carry: tuple) -> tuple:
        old, bases, _, steps = carry
        model = Tucker(typical, [old, mixing, loadings])
        data, bases = source.projected(model, bases)
        grams, targets = data.row_equations(*model, SCORES)
        ridge = jnp.diag(eps * squared(typical) + 1e-30)
        posed = RowProblem(by_row(grams), targets, 0 * typical, ridge, old, sizes, scale)
        new = NonNegative().solve(posed).factor
        moving = jnp.any(jnp.abs(new - old) > 100 * eps * jnp.max(new, axis=1, keepdims=True))
        return new, bases, moving, steps + 1

    start = (
        first,
        jnp.zeros((*values.shape[:2], len(mixing)), scaled.dtype),
        jnp.bool_(True),
        jnp.int32(0),
    )
    found, bases, moving, steps = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < PROJECTING_STEPS), step, start
    )
    model = Tucker(typical, [found, mixing, loadings])
    status = jnp.where(moving, Status.MAX_ITER.value, Status.CONVERGED.value)
    trial = Trial(model, source.projected(model, bases)[1], scale, status, steps)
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
