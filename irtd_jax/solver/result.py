"""Turning a state into the `Fit` that it stands for, on the device or on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.analysis.explained import explained_among, explained_share
from irtd_jax.fit import Fit, assembled
from irtd_jax.likelihoods.base import reported
from irtd_jax.methods.auto_state import in_new_basis
from irtd_jax.methods.state import Estimate, State
from irtd_jax.observations import Given, Observations
from irtd_jax.selection.score import outlying
from irtd_jax.status import History, Status
from irtd_jax.tucker import inner, squared
from irtd_jax.updates.gauge import upright


class Shares(NamedTuple):
    """How a fit divides the data."""

    explained: Array  # of the variance about the mean, without the discounted values
    discounted: Array  # of the energy Σ w y², that the discounted values hold


def shares(data: Observations, state: State) -> Shares:
    """Both shares, in the data's own units."""
    likelihood, total = state.noise.likelihood, data.sampling.total
    if likelihood.log_units is None:  # then nothing is discounted, and the state knows its error
        energy = total * (state.error / data.scale) ** 2
        return Shares(explained_share(data, data.values, data.flags, energy), jnp.zeros_like(total))
    kept = ~(likelihood.discounts & outlying(data, state))  # type: ignore[arg-type, operator]
    explained = explained_among(data, data.fitted(*state.tucker), kept)
    return Shares(explained, inner(jnp.where(kept, 0, data.mask), squared(data.values)) / total)


def against_unmirrored(data: Observations, state: State) -> State:
    """A symmetric fit with the error and noise of the values as they were given. It was fitted to
    the means of their pairs, which lack the scatter within each."""
    state = state.rebased(data)
    error = state.noise.likelihood.working(data, state).error  # type: ignore[arg-type]
    within = jnp.maximum(((error - state.error) / error) * ((error + state.error) / error), 0)
    deviation = error * jnp.sqrt((state.deviation / error) ** 2 + within)
    return state.replace(error=error, deviation=deviation)


def mean_weight(given: Given, on_host: bool) -> Array | None:
    """The mean of the observations' weights, if they have any."""
    if given.weights is None:
        return None
    xp, observed = np if on_host else jnp, given.is_observed(on_host)
    mean = xp.mean(xp.broadcast_to(given.weights, observed.shape), where=observed)
    return mean * xp.exp(given.log_weight_unit)


def final_status(state: State, held: ArrayLike) -> Array:
    """The status of a fit that has stopped; ``held`` says whether it stands at ``max_rank``."""
    where = state.core.__array_namespace__().where
    capped = (state.status == Status.CONVERGED.value) & held
    return where(
        state.done, where(capped, Status.MAX_RANK.value, state.status), Status.MAX_ITER.value
    )


def as_fit(
    state: State,
    estimate: Estimate,
    covariances: Sequence[Array] | None,
    status: Array | Status,
    history: History,
    explained: Array | None,
) -> Fit:
    """The result, still padded. ``covariances`` are those of the state's own rows."""
    xp, (likelihood, limit) = state.core.__array_namespace__(), state.noise
    phases: Sequence[Array]
    core, phases = estimate.core, [xp.ones(a.shape[1], a.dtype) for a in estimate.factors]
    if core.ndim > 1:  # a CP model's signs are set already
        core, phases = upright(core, estimate.factors)
    rank = xp.broadcast_to(state.rank, len(phases))
    ones = [xp.ones(len(factor), state.scale.dtype) for factor in state.factors]
    scales, units = (
        ones if logs is None else state.by_mode(logs)
        for logs in (likelihood.log_scales, likelihood.log_units)
    )
    if covariances is not None:
        changes = estimate.changes or [xp.eye(len(p), dtype=p.dtype) for p in phases]
        used = [xp.arange(len(p), dtype=np.int32) < rank[n] for n, p in enumerate(phases)]
        parts = zip(covariances, changes, phases, used, units, strict=True)
        covariances = [
            in_new_basis(own, change * xp.where(live, phase, 0)[None]) * unit[:, None, None] ** 2
            for own, change, phase, live, unit in parts
        ]
    return assembled(
        core,
        factors=[a * phase[None] for a, phase in zip(estimate.factors, phases, strict=True)],
        rank=rank,
        status=status,
        iterations=state.iteration,
        noise_std=state.deviation,
        history=history._replace(
            rank=xp.broadcast_to(history.rank, (len(history.rank), len(phases)))
        ),
        ordered=state.smoothed,
        strength=state.method.reported_strength,
        noise_scales=scales,
        row_covariances=covariances,
        robust=xp.asarray(likelihood.discounts),
        outlier_limit=xp.asarray(limit, dtype=state.scale.dtype),
        likelihood=reported(state.method.family, likelihood),
        explained_variance=explained,
        settings=state.method,
    )
