"""The observations that a model cannot explain. It runs on the host, and compiles nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from irtd_jax.constants import FINEST
from irtd_jax.observations import Given
from irtd_jax.tucker import Tucker


def suspects(
    given: Given, model: Tucker, deviation: float, scales: Sequence[np.ndarray], limit: float
) -> np.ndarray:
    """The (m, N) indices where |y − x| √w > ``limit`` × ``deviation`` × Π scales, worst first."""
    observed = given.is_observed()
    # The model in each slice's own unit has terms of one size, which float32 can sum.
    factors: Any = [np.asarray(a) / s[:, None] for a, s in zip(model.factors, scales, strict=True)]
    fitted = given.predicted(model._replace(factors=factors))
    with np.errstate(over="ignore", invalid="ignore"):  # hidden values may be anything
        values = np.asarray(given.values)
        if any((s != 1).any() for s in scales):
            units: Any = np.ones([1] * len(scales), fitted.dtype), [s[:, None] for s in scales]
            values = values / given.predicted(Tucker(*units))
        misses = np.where(observed, np.abs(values - fitted), 0)
    if given.weights is not None:
        weights = np.where(observed, np.asarray(given.weights), 0)
        misses = misses * np.sqrt(weights / weights.mean(where=observed))
    # Rounding is no outlier, however little noise there is.
    sizes = np.abs(fitted)
    misses = misses / np.maximum(FINEST * (sizes + sizes.mean(where=observed)), deviation + 1e-37)
    places = np.flatnonzero(misses > limit)
    return given.indices_of(places[np.argsort(-misses.ravel()[places], kind="stable")])
