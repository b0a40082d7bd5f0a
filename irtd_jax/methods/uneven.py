"""`Auto` under uneven noise: the data as the solver sees it, and what it learns of the noise.

Dividing a slice by a number keeps the Tucker rank. So the solver fits the data divided by a unit
for each slice, which puts its penalty, start and growth in the right units too. Whatever else is
uneven becomes a weight on each observation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.branching import when
from irtd_jax.constants import FINEST, WEIGHTS_REACH
from irtd_jax.methods.state import Noise, Solves, State
from irtd_jax.observations import Observations
from irtd_jax.observations.base import inverse_root
from irtd_jax.tucker import Tucker, inner, matmul
from irtd_jax.updates import gauge, scales, tails
from irtd_jax.updates.noise import degrees_of_freedom

SMALLEST_SPREAD = 1e-12  # of the data's RMS: data that is all zero has none


class Learned(NamedTuple):
    """What an earlier fit found out about the noise."""

    scales: Any  # the table of log deviations
    spread: Any  # in the data's units
    knee: Any


class View(NamedTuple):
    """The observations in the solver's units and under its weights, at one model."""

    data: Observations
    residual: Array
    misses: Array  # before any discount; in spreads if the noise is being learned
    evidence: Array  # how much each entry says about the noise, from 0 to 1
    noise: Any  # with the spread that these misses show


def even_noise(data: Observations) -> Noise:
    """Nothing learned yet: only the user's weights."""
    zeros, one = jnp.zeros((len(data.shape), max(data.shape)), data.dtype), jnp.ones((), data.dtype)
    balance = scales.from_weights(data) if data.weighted else zeros
    return Noise(jnp.zeros((), bool), zeros, balance, balance, one, np.inf * one, one)


def in_units(data: Observations, state: State) -> tuple[Observations, Array]:
    """The observations in the state's units, and the mean that was divided out of the weights."""
    noise = state.noise

    def divided(parts: tuple) -> tuple:
        weights = parts[1] * scales.product(data, 2 * (noise.units - noise.scales))
        gain = jnp.sum(weights) / data.sampling.total
        return parts[0] * scales.product(data, -noise.units), weights / gain, gain

    parts = data.values * (data.scale / state.scale), data.mask, jnp.ones((), data.dtype)
    values, weights, gain = (
        divided(parts) if data.weighted else when(noise.learning, divided, parts)
    )
    return data.reweighted(values, weights), gain


def view(data: Observations, state: State) -> View:
    """Rescale ``data``, and discount the values that lie far from the state's model."""
    if state.noise is None:
        residual = data.residual(state.core, state.factors)
        return View(data, residual, residual, data.mask, None)
    seen, gain = in_units(data, state)
    residual = seen.residual(state.core, state.factors)

    def discounted(parts: tuple) -> tuple:
        noise, (weights, residual, _, evidence, _) = state.noise, parts
        inverse, evidence = inverse_root(weights), jnp.where(tails.untied(data), evidence, 0)
        misses = residual * inverse
        floor = FINEST * (weights * inverse * seen.values - misses)
        sizes = jnp.minimum(jnp.abs(misses / noise.spread), tails.FAR)
        variance = tails.bulk_variance(sizes**2 + (floor / noise.spread) ** 2, evidence)
        spread = jnp.maximum(noise.spread * jnp.sqrt(jnp.maximum(variance, 1e-4)), SMALLEST_SPREAD)
        # The model takes up part of the noise, and a knee on what is left would be too tight.
        taken = degrees_of_freedom(state.rank, data.sampling.lengths) / data.sampling.total
        misses = jnp.clip(misses / spread, -tails.FAR, tails.FAR)
        discounts = tails.discounts(misses * jnp.sqrt(jnp.maximum(1 - taken, 0.1)), noise.knee)
        mean = inner(weights, discounts) / data.sampling.total
        return (
            weights * discounts / mean,
            residual * discounts / mean,
            jnp.sqrt(misses**2 + (floor / spread) ** 2 + 1e-30),
            evidence,
            noise._replace(spread=spread, gain=gain * mean),
        )

    misses = seen.standardised(residual) if data.weighted else residual
    unlearned = state.noise._replace(spread=jnp.ones_like(gain), gain=gain)
    parts = seen.mask, residual, misses, jnp.minimum(seen.mask, 1), unlearned
    weights, *rest = when(state.noise.learning, discounted, parts)
    return View(seen.reweighted(seen.values, weights), *rest)


def scaled_modes(scale: Any, data: Observations) -> np.ndarray:
    """For each mode, whether the setting ``scale`` allows it scales."""
    return np.array([scale == "auto" or mode in scale for mode in range(len(data.shape))])


def free_modes(noise: Noise, wanted: np.ndarray) -> Array:
    """The modes whose scales are learned: the user's weights have the last word on theirs."""
    return wanted & jnp.all(noise.balance == 0, axis=1)


def rescaled(seen: View, state: State) -> Noise:
    """The noise with the scales refined, and the units that follow."""
    noise, wanted = seen.noise, scaled_modes(state.method.scale, seen.data)
    reach = jnp.where(state.ordered, WEIGHTS_REACH, 0).astype(seen.data.dtype)[:, None]
    # Where the residual is signal, a loud stretch of an ordered mode is a rush hour or a texture.
    # Less weight there would keep the fit from it, so only a change of unit counts.
    ignored = jnp.where(state.detailed & (state.method.scale == "auto"), reach, 0)

    def refined(_: Array) -> Array:
        leverages, squares = scales.row_leverages(state.factors), seen.misses**2
        logs = scales.refined(
            seen.data, noise.scales, squares, seen.evidence, leverages, state.rank, ignored
        )
        return jnp.where(free_modes(noise, wanted)[:, None], logs, 0)

    logs = jnp.zeros_like(noise.scales)
    logs = when(noise.learning, refined, logs) if wanted.any() else logs
    units = scales.beyond(logs + noise.balance, reach - jnp.where(noise.balance == 0, ignored, 0))
    return noise._replace(scales=logs, units=units)


def sparing_signal(seen: View, state: State) -> State:
    """The state with its knee above the misses that cluster."""
    knee = tails.isolating_knee(seen.data.reweighted(seen.data.values, seen.evidence), seen.misses)
    settled = state.settled & (knee == state.noise.knee)
    return state._replace(noise=state.noise._replace(knee=knee), settled=settled)


def converted(factors: Any, old: Any, new: Any) -> list[Array]:
    """``factors`` for the units of the noise ``old``, in those of ``new``."""
    return list(factors) if old is None else times_rows(factors, old.units - new.units)


def times_rows(factors: Any, logs: Array) -> list[Array]:
    rows = scales.unstacked(jnp.exp(logs), [len(factor) for factor in factors])
    return [factor * row[:, None] for factor, row in zip(factors, rows, strict=True)]


def levelled(seen: View, state: State) -> tuple[View, State]:
    """Both at the unit RMS that the search for the rank counts on."""
    if state.noise is None:
        return seen, state
    data = seen.data
    square = inner(data.targets, data.values) / data.sampling.total
    level = jnp.sqrt(jnp.where(square > 0, square, 1))
    noise = seen.noise._replace(spread=seen.noise.spread / level)
    seen = seen._replace(
        data=data.reweighted(data.values / level, data.mask), residual=seen.residual / level
    )
    return seen, state._replace(
        core=state.core / level,
        scale=state.scale * level,
        variance=jnp.where(jnp.all(state.rank == 0), 1, state.variance / level**2),
        noise=noise,
    )


def first_guess(data: Observations, state: State, wanted: np.ndarray, knee: float) -> State:
    """A state with no model, whose noise is as large as the data, slice by slice."""
    noise = even_noise(data) if state.noise is None else state.noise
    logs = scales.from_sizes(data, noise.balance, free_modes(noise, wanted))
    units = logs + noise.balance
    sizes = jnp.abs(data.values) * scales.product(data, -units)
    typical = tails.TYPICAL * jnp.exp(
        jnp.sum(scales.safe_log(sizes)) / jnp.maximum(jnp.sum(jnp.sign(sizes)), 1)
    )
    one = jnp.ones((), data.dtype)
    return state._replace(
        core=jnp.zeros_like(state.core),
        rank=jnp.zeros_like(state.rank),
        scale=data.scale * typical,
        noise=Noise(jnp.ones((), bool), logs, noise.balance, units, one, knee * one, one),
    )


def adopted(data: Observations, state: State, model: Tucker, learned: Learned | None) -> State:
    """``state`` with ``model``, which is in the data's units, and with what was ``learned``."""
    noise = even_noise(data)
    if learned is not None:
        noise = noise._replace(
            learning=jnp.ones((), bool),
            scales=learned.scales,
            units=learned.scales + noise.balance,
            knee=learned.knee,
        )
    (core, factors), _ = gauge.peaks_at_one(model.core, times_rows(model.factors, -noise.units))
    scale = jnp.max(jnp.abs(core))
    scale = jnp.where(scale > 0, scale, data.scale)
    state = state._replace(core=core / scale, factors=tuple(factors), scale=scale, noise=noise)
    if learned is not None:
        spread = learned.spread / scale * jax.lax.rsqrt(in_units(data, state)[1])
        state = state._replace(noise=noise._replace(spread=jnp.maximum(spread, SMALLEST_SPREAD)))
    return levelled(view(data, state), state)[1]


def in_data_units(data: Observations, state: State) -> State:
    """The same model with its units folded into orthonormal factors."""
    noise = state.noise
    factors = times_rows(state.factors, noise.units)
    model = gauge.graded_qr(state.core, factors, state.rank, data.sampling.seen)
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(model.core))) + 1e-30
    core, bases = gauge.normalise(model.core / peak, model.factors, state.rank, data.sampling.seen)
    solves = state.solves
    if solves is not None:
        units = state.by_mode(noise.units)
        scaled = zip(
            times_rows(bases, -noise.units), state.factors, data.sampling.seen, strict=True
        )
        changes = [matmul(old.T, new * seen[:, None]) for new, old, seen in scaled]
        solves = Solves(
            tuple(p / u[:, None, None] ** 2 for p, u in zip(solves.precisions, units, strict=True)),
            tuple(map(matmul, solves.bases, changes)),
            solves.variance,
        )
    noise = noise._replace(units=0 * noise.units)
    return state._replace(core=core * peak, factors=tuple(bases), noise=noise, solves=solves)
