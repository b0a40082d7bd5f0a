"""One iteration of `Auto`: reweight, update the core and the factors, fix the gauge and prune."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as P

from irtd_jax.branching import when
from irtd_jax.constants import AVERAGING_ERROR, CORE_STEPS, PRUNE_BELIEFS_BELOW, PRUNE_BELOW
from irtd_jax.methods import rounds, thin, uneven
from irtd_jax.methods.state import Solves, State, status_after
from irtd_jax.observations import Observations
from irtd_jax.observations.averaged import Averaged
from irtd_jax.observations.dense import Dense
from irtd_jax.observations.mesh import on_parts
from irtd_jax.tucker import Tucker, inner, matmul
from irtd_jax.updates import gauge, noise, row_beliefs, surrogate
from irtd_jax.updates.core import mfista_core
from irtd_jax.updates.factor_rows import borrowed_ridges, mean_row_prior, solve_rows
from irtd_jax.updates.pruning import live_slices, truncate
from irtd_jax.updates.smoothness import SHORTEST_ORDERED_MODE, smooth_rows


def iterate(data: Observations, state: State, tol: Array) -> State:
    """Descend, prune, and review the search for the rank."""
    moved, penalty = descend(data, state, exact=False)
    sampling = data.sampling
    if state.beliefs is not None:
        moved = thin.kept_alive(moved, sampling)
    energies = surrogate.slice_energies(moved.core)
    least = PRUNE_BELOW if state.beliefs is None else PRUNE_BELIEFS_BELOW
    floors = least * penalty / sampling.fraction
    counts = [jnp.sum(e > floors[mode], dtype=np.int32) for mode, e in enumerate(energies)]
    rank = jnp.clip(jnp.stack(counts), 1, state.rank)
    model = truncate(moved.core, moved.factors, rank)
    old = Tucker(state.core, uneven.converted(state.factors, state.noise, moved.noise))
    old_energies = surrogate.slice_energies(state.core)
    change = gauge.squared_distance(old, model, old_energies, sampling.seen)
    moved = moved._replace(
        core=model.core, factors=tuple(model.factors), rank=rank, iteration=state.iteration + 1
    )
    if moved.beliefs is not None:
        live = live_slices(rank, model.core.shape)
        moved = moved._replace(beliefs=tuple(map(row_beliefs.truncated, moved.beliefs, live)))
    moved, converged = rounds.review(moved, state, change, sampling, tol)
    moved = moved._replace(status=status_after(converged, moved.squared_error + change))
    if state.averaged is None:
        return moved
    undone = state._replace(averaged=moved.averaged)
    return jax.tree.map(functools.partial(jnp.where, moved.averaged), moved, undone)


def descend(data: Observations, state: State, exact: bool) -> tuple[State, Array]:
    """Update the core, then each factor, then the gauge. Also returns the weights w (N,)."""
    sampling, factors = data.sampling, list(state.factors)
    seen = uneven.view(data, state)
    data, residual = seen.data, seen.residual
    equations: Observations | Averaged = data
    if state.averaged is not None and isinstance(data, Dense):
        equations = Averaged(data, residual, Tucker(state.core, state.factors))
    misses = data.standardised(residual)
    squared_error = inner(misses, misses)
    # The noise that the solves feel, which is right even if the weights are not.
    variance = noise.noise_variance(inner(residual, residual), state.rank, sampling)
    strength = state.method.strength * rounds.ramp(state, sampling)
    felt = jnp.maximum(variance, rounds.least_variance(state, sampling))
    penalty = noise.penalty_weights(felt, state.rank, sampling, strength)
    live = live_slices(state.rank, state.core.shape)
    multipliers = [jnp.where(used, penalty[mode], 0) for mode, used in enumerate(live)]
    epsilon = 1e-3 * noise.resolution(sampling.total) / sampling.fraction
    beliefs = state.beliefs and list(state.beliefs)
    if beliefs:
        weights = sampling.total * row_beliefs.doubt_weights(factors, beliefs, sampling)
        expected = inner(residual, residual) + inner(weights, state.core**2)
        variance = expected / sampling.total
    else:
        weights = surrogate.weights(state.core, multipliers, epsilon)
    descent = mfista_core(
        equations,
        residual,
        state.core,
        factors,
        weights,
        lambda1=1.0,
        lipschitz=state.curvature,
        delta=1.0,
        steps=1 if rounds.is_long_list(data) else CORE_STEPS,
    )
    ridges, precisions = borrowed_ridges(descent.x, penalty, epsilon), []
    for mode, (rows, counts) in enumerate(zip(sampling.seen, sampling.counts, strict=True)):
        if beliefs:
            ridge = row_beliefs.doubt_ridge(descent.x, factors, beliefs, sampling, mode)
            ridge = counts[:, None, None] * ridge[None]
            prior = row_beliefs.learned_prior(factors[mode], rows, beliefs[mode], variance)
        else:
            ridge = rows[:, None, None] * ridges[mode][None]
            prior = mean_row_prior(factors[mode], rows, penalty[mode])
        midway = state._replace(factors=tuple(factors), variance=variance)
        system = equations.row_equations(descent.x, factors, mode)
        factors[mode], precision = _factor(data, system, midway, mode, prior, ridge, exact)
        precisions.append(precision)
        if beliefs:
            beliefs[mode] = row_beliefs.believed(precision, factors[mode], variance, counts)
    learned = seen.noise and uneven.rescaled(seen, state)
    factors = uneven.converted(factors, state.noise, learned)
    core, bases = gauge.normalising(descent.x, factors, state.rank, sampling.seen)
    moved = state._replace(
        core=core,
        factors=tuple(map(matmul, factors, bases)),
        solves=state.solves and Solves(tuple(precisions), tuple(bases), variance),
        beliefs=beliefs and tuple(map(row_beliefs.in_basis, beliefs, bases)),
        objective=squared_error + surrogate.log_sum(state.core, multipliers, epsilon),
        squared_error=squared_error,
        variance=variance,
        noise=learned,
        # Too long a step excites the stiffest direction, which then corrects the estimate.
        curvature=jnp.maximum(descent.curvature, (state.curvature + descent.curvature) / 2),
    )
    if isinstance(equations, Averaged):
        moved = moved._replace(averaged=_served(equations, moved))
    return moved, penalty


def _served(equations: Averaged, moved: State) -> Array:
    """Whether the mask's mean told the curvature along the step that it led to."""
    old, new = equations.anchor, Tucker(moved.core, moved.factors)
    sampling = equations.data.sampling
    distance = gauge.squared_distance(old, new, surrogate.slice_energies(old.core), sampling.seen)
    assumed = sampling.fraction * distance
    allowed = AVERAGING_ERROR * assumed + noise.resolution(sampling.total)
    return jnp.abs(equations.bend(*new) - assumed) <= allowed


def _factor(
    data: Observations,
    system: tuple,
    state: State,
    mode: int,
    prior: tuple,
    ridge: Array,
    exact: bool,
) -> tuple[Array, Array]:
    """One factor from its row equations, smoothed if it is ordered; and their matrices."""
    grams, targets = system
    factor, seen = state.factors[mode], data.sampling.seen[mode]
    grams, (mean, precision) = grams + ridge, prior
    matrices = grams + precision[None]
    smooth = state.method.smooth
    rows = solve_rows(grams, targets + matmul(precision, mean)[None], precision)
    if len(seen) < SHORTEST_ORDERED_MODE or not (smooth == "auto" or mode in smooth):
        return rows, matrices

    def smoothed(rows: Array) -> Array:
        # Whole on every device: XLA's partitioner gives the FFT a layout that it refuses.
        solve = on_parts(functools.partial(smooth_rows, exact=exact), data.split, P(), P())
        return solve(grams, targets, prior, rows, factor, seen, state.variance)

    if smooth != "auto":
        return smoothed(rows), matrices
    return when(state.ordered[mode], smoothed, rows), matrices
