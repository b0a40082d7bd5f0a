"""The observations that a model cannot explain. It runs on the host."""

from collections.abc import Sequence

import numpy as np

from irtd_jax.likelihoods import Likelihood
from irtd_jax.observations import Given
from irtd_jax.tucker import Tucker
from irtd_jax.updates.noise import FINEST


def gaussian_scores(
    given: Given, model: Tucker, deviation: float, scales: Sequence[np.ndarray]
) -> np.ndarray:
    """|y − x| √w / (``deviation`` × Π scales) for each value, and zero where there is none."""
    observed = given.is_observed()
    # The model in each slice's own unit has terms of one size, which float32 can sum.
    factors = [np.asarray(a) / s[:, None] for a, s in zip(model.factors, scales, strict=True)]
    fitted = given.predicted(model._replace(factors=factors))
    with np.errstate(over="ignore", invalid="ignore"):  # hidden values may be anything
        values = np.asarray(given.values)
        if any((s != 1).any() for s in scales):
            core = np.ones([1] * len(scales), scales[0].dtype)
            values = values / given.predicted(Tucker(core, [s[:, None] for s in scales]))  # type: ignore[arg-type, misc]
        errors = np.where(observed, np.abs(values - fitted), 0)
    if given.weights is not None:
        weights = np.where(observed, np.asarray(given.weights), 0)
        errors = errors * np.sqrt(weights / weights.mean(where=observed))
    # Rounding is no outlier, however little noise there is.
    sizes = np.abs(fitted)
    return errors / np.maximum(FINEST * (sizes + sizes.mean(where=observed)), deviation + 1e-37)


def deviance_scores(given: Given, model: Tucker, likelihood: Likelihood) -> np.ndarray:
    """The size of each value's deviance residual, which is about that of a standard Gaussian."""
    observed, eta = given.is_observed(), given.predicted(model)
    values = np.asarray(given.values)[observed].astype(eta.dtype)
    scores = np.zeros(observed.shape)
    scores[observed] = np.sqrt(np.maximum(likelihood.deviance(values, eta[observed]), 0))  # type: ignore[arg-type]
    return scores


def worst_first(given: Given, scores: np.ndarray, limit: float) -> np.ndarray:
    """The (m, N) indices whose score is above ``limit``."""
    places = np.flatnonzero(scores > limit)
    return given.indices_of(places[np.argsort(-scores.ravel()[places], kind="stable")])
