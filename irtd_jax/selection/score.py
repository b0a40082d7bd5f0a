"""The one score: two models' errors on the same held-out entries, compared entry by entry."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from irtd_jax.engine.model import Part
from irtd_jax.engine.source import Sources
from irtd_jax.likelihoods import slice_statistics as slices
from irtd_jax.likelihoods.leaves import in_one_noise
from irtd_jax.observations import Observations
from irtd_jax.status import OUTLIER_LIMIT
from irtd_jax.tucker import Tucker, inner, squared
from irtd_jax.updates.noise import FINEST

# A fit that discounts nothing has found its own data sound, so a value must be far off to count as
# an outlier: by this many deviations, or by the second where heavy tails proved to be signal.
SOUND_LIMIT, HEAVY_LIMIT = 12.0, 64.0
CLEARLY_MORE = 1.1  # times a rival's squared error: rough fits of the same signal differ by less


class Score(NamedTuple):
    """A fit against a rival. Values that are outliers to both are left out of the first four."""

    ratio: Array  # of their losses under the fit's likelihood: for the Gaussian, of their RMSEs
    rmse: Array  # the fit's, in the data's units, for each source
    mae: Array  # the fit's mean absolute error, in the data's units
    rival_mae: Array
    gap: Array  # between the two, over all the values: a wrong one adds the same to both
    gap_error: Array  # the standard error of the gap
    outliers: Array  # how many were left out, for each source
    lost_signal: Array  # `_lost_signal`


def score(tests: Sources, parts: Sequence[Part], rivals: Sequence[Tucker], robust: Any) -> Score:
    """Score each source's part of a fit, and its rival in the data's units, on held-out entries.

    Sources have their own units, so their errors are pooled as a likelihood pools them: by a
    geometric mean, in which each entry counts once.
    """
    scores = [
        _score(
            in_one_noise(test.data, part.likelihood), part, rival, robust & test.family.QUADRATIC
        )
        for test, part, rival in zip(tests, parts, rivals, strict=True)
    ]
    if len(scores) == 1:
        return scores[0]._replace(rmse=scores[0].rmse[None], outliers=scores[0].outliers[None])
    each = jax.tree.map(lambda *numbers: jnp.stack(numbers), *scores)
    counts = jnp.stack([test.data.sampling.total for test in tests])

    def mean(values: Array) -> Array:
        return jnp.sum(jnp.where(counts > 0, counts * values, 0)) / jnp.sum(counts)

    ratio, mae, rival_mae = (
        jnp.exp(mean(jnp.log(x + 1e-30))) for x in (each.ratio, each.mae, each.rival_mae)
    )
    gaps, errors = (x / (each.mae + 1e-30) for x in (each.gap, each.gap_error))
    gap, error = mae * mean(gaps), mae * jnp.sqrt(mean(counts * errors**2) / jnp.sum(counts))
    lost = jnp.max(jnp.where(counts > 0, each.lost_signal, 0))
    return Score(ratio, each.rmse, mae, rival_mae, gap, error, each.outliers, lost)


def _score(test: Observations, part: Part, rival: Tucker, robust: Any) -> Score:
    etas, total = [test.fitted(*model) for model in (part.tucker, rival)], test.sampling.total
    own, other = (_errors(test, part, eta) for eta in etas)
    kept = ~(robust & _beyond_limit(test, part, own, jnp.minimum(own, other)))
    count = jnp.maximum(jnp.sum(kept & (test.mask > 0), dtype=test.dtype), 1)
    errors = jnp.where(kept, own, 0)
    size, gaps = jnp.max(errors) + 1e-30, own - other  # squares in the data's units may overflow
    gap = jnp.sum(gaps) / total
    spread = jnp.sign(test.mask) * jnp.clip((gaps - gap) / size, -1e15, 1e15)
    return Score(
        part.likelihood.relative_loss(test, etas[0], etas[1], kept),
        size * jnp.sqrt(inner(errors / size, errors / size) / count),
        jnp.sum(errors) / count,
        jnp.sum(jnp.where(kept, other, 0)) / count,
        gap,
        size * jnp.sqrt(inner(spread, spread)) / total,
        total - count,
        _lost_signal(test, *(eta / test.scale for eta in etas)),
    )


def _lost_signal(test: Observations, own: Array, rival: Array) -> Array:
    """By how many standard errors ``own`` has the clearly larger squared error over all the values.

    It is first allowed a shift and a gain, which is all that least squares can learn from wrong
    values at random places, even if they all lie on one side.
    """
    weights, share = test.mask, test.mask / test.sampling.total
    centred, errors = (x - jnp.sum(share * x) for x in (own, test.values - own))
    errors -= centred * inner(share * centred, errors) / (inner(share * centred, centred) + 1e-30)
    gaps = weights * (squared(errors) - CLEARLY_MORE * squared(test.values - rival))
    return jnp.sum(gaps) / jnp.sqrt(inner(gaps, gaps) + 1e-36)


def outlying(data: Observations, part: Part) -> Array:
    """True for the values that `score` would take for outliers to ``part``."""
    data = in_one_noise(data, part.likelihood)
    errors = _errors(data, part, data.fitted(*part.tucker))
    return _beyond_limit(data, part, errors, errors)


def without_outliers(sources: Sources, parts: Sequence[Part | None]) -> Sources:
    """The ``sources`` without those values. One with no part stays whole."""
    return tuple(
        source.subset(~outlying(source.data, part)) if part else source
        for source, part in zip(sources, parts, strict=True)
    )


def _errors(data: Observations, part: Part, eta: Array) -> Array:
    """√w |y − mean(η)| in the data's units, and zero where nothing is observed."""
    errors = jnp.abs(data.values * data.scale - part.likelihood.on(data).mean(eta))
    return jnp.where(data.mask > 0, jnp.sqrt(data.mask) * errors, 0)


def _beyond_limit(data: Observations, part: Part, own: Array, errors: Array) -> Array:
    logs = part.likelihood.log_scales
    level = 1.0 if logs is None else slices.product(data, -logs)
    floor = jnp.maximum(part.deviation, FINEST * part.scale)
    limit = jnp.where(part.outlier_limit > OUTLIER_LIMIT, HEAVY_LIMIT, SOUND_LIMIT)
    limit = jnp.where(part.likelihood.discounts, part.outlier_limit, limit)
    return errors * level > limit * jnp.maximum(slices.typical_size(own * level), floor)
