"""The observations that a model cannot explain. It runs on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from irtd_jax.inputs import covariates
from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.gaussian import GAUSSIAN
from irtd_jax.observations import Given
from irtd_jax.tucker import Tucker


def scores(
    given: Given,
    model: Tucker,
    likelihood: Likelihood,
    deviation: float,
    scales: Sequence[np.ndarray],
) -> np.ndarray:
    """Each value's residual in its own noise deviations, and zero where there is none."""
    observed = given.is_observed()
    # The model in each slice's own unit has terms of one size, which float32 can sum.
    factors = [np.asarray(a) / s[:, None] for a, s in zip(model.factors, scales, strict=True)]
    fitted = given.predicted(model._replace(factors=factors))
    with np.errstate(over="ignore", invalid="ignore"):  # hidden values may be anything
        values = np.asarray(given.values)
        if any((s != 1).any() for s in scales):
            core = np.ones([1] * len(scales), scales[0].dtype)
            values = values / given.predicted(Tucker(core, [s[:, None] for s in scales]))  # type: ignore[arg-type, misc]
    weights, sizes = np.ones(1), np.zeros(observed.shape)
    if given.weights is not None:
        weights = np.broadcast_to(given.weights, observed.shape)[observed]
    y, eta = values[observed].astype(fitted.dtype), fitted[observed]
    arrays = covariates.at_values(likelihood, given).items()
    likelihood = likelihood.replace(**{name: np.asarray(a)[observed] for name, a in arrays})
    sizes[observed] = likelihood.residual_sizes(y, eta, weights / weights.mean(), deviation)
    return sizes


def worst_first(given: Given, scores: np.ndarray, limit: float) -> np.ndarray:
    """The (m, N) indices whose score is above ``limit``."""
    places = np.flatnonzero(scores > limit)
    return given.indices_of(places[np.argsort(-scores.ravel()[places], kind="stable")])


def by_leaf(given: Any, model: Tucker, deviations: np.ndarray, limit: float) -> np.ndarray:
    """The (m, 2) leaves and places of the measurements whose score is above ``limit``."""
    own, observed = given.operator, given.is_observed()
    if len(own.leaves) != len(deviations):
        raise ValueError(f"the fit is for values with {len(deviations)} leaves: pass its data")
    weights = np.ones(observed.shape) if given.weights is None else np.asarray(given.weights)
    vectors = np.asarray(given.values), given.predicted(model), weights, observed
    found = []
    for leaf, deviation, *parts in zip(
        own.leaves, deviations, *map(own.by_leaf, vectors), strict=True
    ):
        y, eta, w, seen = (part.reshape(-1, leaf.size) for part in parts)
        y, eta = (
            a[0] + 1j * a[1] if own.splits(leaf) else a[0] for a in np.where(seen, (y, eta), 0)
        )
        w = np.where(seen[0], w[0], 0)
        found.append(GAUSSIAN.residual_sizes(y, eta, w * seen[0].sum() / (w.sum() or 1), deviation))
    places = np.concatenate([np.c_[np.full(len(a), k), : len(a)] for k, a in enumerate(found)])
    scores = np.concatenate(found)
    return places[np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > limit)]]
