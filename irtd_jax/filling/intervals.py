"""Each filled value's distribution: a scale for the cell, times the shape of the held-out misses.

The scale starts from the field's draws, which know how deep a hole is. A field is equally rough
everywhere and real data is not, so a regression on the held-out misses corrects the scale for the
roughness around the cell, for its level, and for how far the misses really follow the depth.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter, laplace
from scipy.special import ndtr, ndtri

from irtd_jax.filling.constants import (
    BORROWED_SHAPE,
    FEWEST_INTERVAL_DRAWS,
    INTERVAL_CELLS,
    MOST_INTERVAL_DRAWS,
    NEAR_WINDOW,
    SCALE_RIDGE,
    WIDE_WINDOW,
)
from irtd_jax.filling.errors import Errors
from irtd_jax.filling.field.bases import Kind
from irtd_jax.filling.study.bounds import Bounds
from irtd_jax.filling.study.scaling import Warp, by_variable, warp_for
from irtd_jax.filling.study.slices import slice_moments
from irtd_jax.filling.ways.attempt import FIELD, MEAN, Attempt

SCORES = np.linspace(-4, 4, 81)  # the normal scores at which the misses' quantiles are kept


class Spread:
    """Around ``centre``, the filled data. Its methods give values for the holes alone."""

    def __init__(self, errors: Errors, centre: np.ndarray, bounds: Bounds) -> None:
        contest, holes = errors.contest, errors.holes

        def at_holes(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, holes.shape)[holes]

        self.errors, self.centre = errors, at_holes(centre)
        self.bounds = Bounds(*map(at_holes, bounds))
        self.variables = at_holes(np.arange(contest.units.size).reshape(contest.units.shape))
        count = int(
            np.clip(INTERVAL_CELLS // holes.size, FEWEST_INTERVAL_DRAWS, MOST_INTERVAL_DRAWS)
        )
        held, final = errors.variances(count)
        self.drawn = np.sqrt(final[holes])

        mode, predictions = contest.setting.layout.variable_mode, contest.predictions
        warp = warp_for(contest.data, mode)
        tested = np.hstack([_roughness(fold.attempt, fold.held) for fold in contest.folds])
        wanted = _roughness(errors.final, holes)
        tested = np.vstack([tested, np.log(held) / 2])
        wanted = np.vstack([wanted, np.log(self.drawn)])
        if warp is not None:
            middle = slice_moments(warp.forward(contest.data), mode).mean

            def level(values: np.ndarray, pick: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
                logs = Warp(*map(pick, warp)).forward(values) - pick(middle)
                return np.where(np.isnan(pick(warp.shift)), 0, logs)

            tested = np.vstack([tested, level(predictions, contest.at_held)])
            wanted = np.vstack([wanted, level(self.centre, at_holes)])
        wanted = np.clip(wanted.T, tested.min(axis=1), tested.max(axis=1)).T

        misses = (contest.at_held(contest.data) - predictions) / contest.at_held(contest.units)
        misses *= np.sqrt(contest.precisions / held)
        varies = by_variable(contest.data, mode).spread > 0
        used = contest.at_held(varies | ~varies.any())
        misses, tested, variables = misses[used], tested[:, used], contest.variables[used]
        ridge = SCALE_RIDGE * contest.piece_size
        slopes, sizes = _scale_model(np.abs(misses), tested, variables, contest.units.size, ridge)
        self.scale = at_holes(contest.units * varies) * self.drawn
        self.scale *= sizes[self.variables] * np.exp(slopes @ wanted)
        corrections = sizes[variables] * np.exp(slopes @ tested)
        misses /= corrections
        # A ratio of sums, since a mean of ratios would hang on the misses of the smallest scales.
        say = held[used] * corrections**2 + 1e-300
        borrowed = np.bincount(variables, say, len(sizes)) + ridge * say.mean()
        typical = ridge * np.mean(say * misses**2)
        self.rms = np.sqrt(
            (np.bincount(variables, say * misses**2, len(sizes)) + typical) / borrowed
        )
        self.quantiles = np.tile(_quantiles(misses), (len(sizes), 1))
        counts = np.bincount(variables) / contest.piece_size
        for variable in np.flatnonzero(counts > BORROWED_SHAPE / 10):
            own, trust = (
                _quantiles(misses[variables == variable]),
                counts[variable] / BORROWED_SHAPE,
            )
            self.quantiles[variable] = (self.quantiles[variable] + trust * own) / (1 + trust)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The central interval that holds the true value with the probability ``level``."""
        score = np.full(len(self.centre), ndtri(0.5 + level / 2))
        return np.minimum(self._at(-score), self.centre), np.maximum(self._at(score), self.centre)

    def deviation(self) -> np.ndarray:
        """The root of the expected squared error."""
        room = np.maximum(self.centre - self.bounds.low, self.bounds.high - self.centre)
        return np.minimum(self.scale * self.rms[self.variables], room)

    def draws(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Values that vary together as the field's do, each with its own distribution."""
        deviations = itertools.islice(self.errors.deviations(self.errors.final, rng), count)
        return [self._at(deviation[self.errors.holes] / self.drawn) for deviation in deviations]

    def _at(self, scores: np.ndarray) -> np.ndarray:
        place = np.interp(scores, SCORES, np.arange(len(SCORES)))
        below = np.minimum(place.astype(int), len(SCORES) - 2)
        low, high = (self.quantiles[self.variables, below + step] for step in (0, 1))
        return self.bounds.clip(self.centre + self.scale * (low + (place - below) * (high - low)))


def _roughness(attempt: Attempt, cells: np.ndarray) -> np.ndarray:
    """Logs (features, m) of how rough the observed values are near each cell, beside usual."""
    layout, seen = attempt.setting.layout, ~np.isnan(attempt.data)
    ordered = layout.modes_of(Kind.ORDERED)
    whole = np.where(seen, attempt.data, attempt.guess(FIELD if FIELD in attempt.fields else MEAN))
    bends = np.abs(laplace(whole, axes=ordered) if ordered else whole - attempt.means)
    usual = slice_moments(np.where(seen, bends, np.nan), layout.variable_mode).mean
    bends = np.where(seen, bends, 0) / np.where(usual > 0, usual, 1)
    variables = layout.modes_of(Kind.VARIABLES)
    others = [mode for mode in variables if mode != layout.variable_mode]
    features = []
    for width, across in [
        (NEAR_WINDOW, []),
        (WIDE_WINDOW, []),
        (NEAR_WINDOW, others),
        (NEAR_WINDOW, variables),
    ]:
        total, count = (
            gaussian_filter(part.mean(tuple(across), keepdims=True), width, axes=ordered)
            for part in (bends, seen)
        )
        features.append(np.broadcast_to(np.log((total + 0.02) / (count + 0.02) + 0.05), seen.shape))
    return np.stack([feature[cells] for feature in features])


def _scale_model(
    sizes: np.ndarray, features: np.ndarray, variables: np.ndarray, count: int, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """β and c in E size = c[variable] · exp(β · features), by Fisher scoring."""
    slopes, entries = np.zeros(len(features)), np.bincount(variables, minlength=count)
    means = np.array([np.bincount(variables, row, count) for row in features]) / (entries + ridge)
    centred = features - means[:, variables]
    information = centred @ centred.T + SCALE_RIDGE * np.eye(len(features))
    for _ in range(12):
        ratios = sizes / np.exp(slopes @ features) + 1e-100
        levels = (np.bincount(variables, ratios, count) + ridge * ratios.mean()) / (entries + ridge)
        surprise = np.minimum(ratios / levels[variables], 10)  # one wild miss must not steer it
        step = centred @ (surprise - surprise.mean()) - SCALE_RIDGE * slopes
        slopes = slopes + np.linalg.solve(information, step) / 2
    return slopes, levels


def _quantiles(misses: np.ndarray) -> np.ndarray:
    """At `SCORES`. Past the most extreme miss, they go on in proportion to the score."""
    reach = max(-ndtri(1 / (len(misses) + 1)), 0.1)
    within = np.quantile(misses, ndtr(SCORES), method="weibull")
    beyond = np.maximum(np.abs(SCORES) / reach - 1, 0)
    return within + np.sign(SCORES) * beyond * np.abs(within)
