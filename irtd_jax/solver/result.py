"""Turning a state into the `Fit` that it stands for, on the device or on the host."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.analysis.explained import explained_among, explained_by_leaf, explained_share
from irtd_jax.engine.model import Estimate, Part
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State, in_new_basis
from irtd_jax.fit import Fit, assembled
from irtd_jax.likelihoods.base import reported
from irtd_jax.likelihoods.leaves import LeafScales
from irtd_jax.methods.base import Method
from irtd_jax.observations import Given, Observations
from irtd_jax.selection.score import outlying
from irtd_jax.status import History, Status
from irtd_jax.structures.terms import offset_count
from irtd_jax.tucker import inner, squared
from irtd_jax.updates.gauge import upright


class Shares(NamedTuple):
    """How a fit divides the data."""

    explained: Array  # of the variance about the mean, without the discounted values
    discounted: Array  # of the energy Σ w y², that the discounted values hold


def shares(data: Observations, part: Part) -> Shares:
    """Both shares, in the data's own units."""
    likelihood, total = part.likelihood, data.sampling.total
    if data.direct and likelihood.log_units is None:
        # Then nothing is discounted, and the part knows its error.
        energy = total * (part.error / data.scale) ** 2
        return Shares(explained_share(data, data.values, data.flags, energy), jnp.zeros_like(total))
    kept = ~(likelihood.discounts & outlying(data, part))  # type: ignore[operator]
    among = explained_among if data.direct else explained_by_leaf
    explained = among(data, data.fitted(*part.tucker), kept)
    return Shares(explained, inner(jnp.where(kept, 0, data.mask), squared(data.values)) / total)


def described(sources: Sources, state: State) -> tuple[list[Array], list[Shares]]:
    """Each source's noise deviation and `Shares`, from its values before they were mirrored.

    A symmetric source was fitted to the means of its pairs, which lack the scatter within each.
    """
    parts = state.parts
    if any(source.symmetry for source in sources):
        pairs = zip(sources, state.rebased(sources).parts, strict=True)
        parts = tuple(_with_scatter(part, source.working(part).error) for source, part in pairs)
    found = [shares(source.data, part) for source, part in zip(sources, parts, strict=True)]
    return [part.deviation for part in parts], found


def _with_scatter(part: Part, error: Array) -> Part:
    within = jnp.maximum(((error - part.error) / error) * ((error + part.error) / error), 0)
    return part.replace(
        error=error, deviation=error * jnp.sqrt((part.deviation / error) ** 2 + within)
    )


def mean_weight(given: Given, on_host: bool) -> Array | None:
    """The mean of the observations' weights, if they have any."""
    if given.weights is None:
        return None
    xp, observed = np if on_host else jnp, given.is_observed(on_host)
    mean = xp.mean(xp.broadcast_to(given.weights, observed.shape), where=observed)
    return mean * xp.exp(given.log_weight_unit)


def final_status(state: State, held: ArrayLike) -> Array:
    """The status of a fit that has stopped; ``held`` says whether it stands at ``max_rank``."""
    where = state.objective.__array_namespace__().where
    capped = (state.status == Status.CONVERGED.value) & held
    return where(
        state.done, where(capped, Status.MAX_RANK.value, state.status), Status.MAX_ITER.value
    )


def as_fit(
    state: State,
    source: int,
    estimate: Estimate,
    covariances: Mapping[int, Array] | None,
    history: History,
    method: Method,
    **fields: Any,
) -> Fit:
    """One source's result, still padded. ``covariances`` are those of the state's own rows, and
    ``method`` has the settings in the source's own modes."""
    part, numbers = state.part(source), state.modes[source]
    xp, likelihood, real = part.core.__array_namespace__(), part.likelihood, part.scale.dtype
    core, factors, changes = estimate.core, list(estimate.factors), estimate.changes
    rank = xp.broadcast_to(estimate.rank, len(factors))
    if covariances is not None:
        changes = changes or tuple(xp.eye(a.shape[1], dtype=a.dtype) for a in factors)
    if core.ndim > 1:  # a CP model's signs are set already, and its padding is zero
        core, phases = upright(core, factors)
        factors = [a * phase[None] for a, phase in zip(factors, phases, strict=True)]
        if changes is not None:
            live = (xp.arange(len(p), dtype=np.int32) < rank[n] for n, p in enumerate(phases))
            changes = tuple(
                t * (p * used)[None] for t, p, used in zip(changes, phases, live, strict=True)
            )
    if covariances is not None and changes is not None:
        own = [in_new_basis(covariances[n], t) for n, t in zip(numbers, changes, strict=True)]
        if likelihood.log_units is not None:
            units = part.by_mode(likelihood.log_units)
            own = [c * unit[:, None, None] ** 2 for c, unit in zip(own, units, strict=True)]
        fields["row_covariances"] = own
    if estimate.numbers is not None:
        fields["component_numbers"] = estimate.numbers
    ranks = history.rank
    if offsets := offset_count(len(state.modes)):
        ranks = xp.maximum(ranks - offsets, 0)
    logs, errors = likelihood.log_scales, history.error[:, source]
    if isinstance(likelihood, LeafScales):  # whose σ is in no leaf's unit
        noises = xp.where(likelihood.units > 0, fields["noise_std"] * likelihood.units, np.nan)
        fields |= {"leaf_noise_std": noises, "noise_std": noises[0]}
        errors = errors * likelihood.units[0]
    return assembled(
        core,
        factors=factors,
        rank=rank,
        iterations=state.iteration,
        history=History(
            history.objective,
            errors,
            xp.broadcast_to(ranks, (len(ranks), len(factors))),
        ),
        ordered=part.ordered & np.array([state.method.is_smoothed(n) for n in numbers]),
        strength=state.method.reported_strength,
        noise_scales=[xp.ones(len(a), real) for a in factors]
        if logs is None
        else part.by_mode(logs),
        robust=xp.asarray(likelihood.discounts),
        outlier_limit=xp.asarray(part.outlier_limit, dtype=real),
        likelihood=reported(method.family, likelihood),
        settings=method,
        **fields,
    )
