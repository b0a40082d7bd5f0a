"""How far the filled values can be expected to lie from the truth.

Held-out misses give the size. The field's draws say how much harder or easier the real holes are:
they may be deeper, lie in other variables, and have more neighbours than the held-out ones had.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from irtd_jax.filling.constants import (
    BORROWED_ERROR,
    ERROR_CELLS,
    FEWEST_ERROR_DRAWS,
    LEAST_VARIANCE,
    MOST_ERROR_DRAWS,
)
from irtd_jax.filling.contest import Contest
from irtd_jax.filling.study.slices import by_slice, rest_of
from irtd_jax.filling.ways.attempt import (
    FIELD,
    FIELD_OF,
    FIELDS,
    LOW_RANK,
    RESIDUAL,
    SMOOTHED,
    Attempt,
    Way,
)
from irtd_jax.selection.splitting import out_of_reach


class Errors:
    """For the values that ``final`` fills with the shares that ``contest`` found."""

    def __init__(self, contest: Contest, final: Attempt, holes: np.ndarray) -> None:
        self.contest, self.final, self.holes = contest, final, holes

    @functools.cached_property
    def way(self) -> Way | None:
        """The field that has the most say in the average, if there is any field."""
        stands_for = FIELD_OF | {LOW_RANK: RESIDUAL, SMOOTHED: FIELD}
        say = {way: 0.0 for way in FIELDS if way in self.contest.ways}
        for way, share in self.contest.shares.items():
            if (field := stands_for.get(way, way)) in say:
                say[field] += float(np.sum(share * (self.contest.holes + 1)))
        return max(say, key=say.__getitem__, default=None)

    def deviations(self, attempt: Attempt, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Draws of an attempt's errors, in each variable's unit, as its field sees them."""
        if self.way is None:
            return (rng.standard_normal(self.holes.shape) for _ in itertools.count())
        draws = attempt.field(self.way).deviations(
            attempt.target(self.way), attempt.setting.excess, rng
        )
        return (draw / self.contest.units for draw in draws)

    def variances(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean square of ``count`` `deviations`: at the held cells, and in the final fill."""
        rng = np.random.default_rng(self.final.setting.key)

        def variance(attempt: Attempt) -> np.ndarray:
            if self.way is None:
                return np.ones(self.holes.shape)
            draws = itertools.islice(self.deviations(attempt, rng), count)
            return sum(draw**2 for draw in draws) / count + np.array(LEAST_VARIANCE)

        held = [variance(fold.attempt)[fold.held] for fold in self.contest.folds]
        return np.concatenate(held), variance(self.final)

    def of(self, guesses: np.ndarray) -> np.ndarray:
        """Each cell's expected squared error, in its variable's unit, if it were filled by a way
        that makes these ``guesses`` at the held cells."""
        contest, (held, final) = self.contest, self._few_variances
        squares = ((guesses - contest.at_held(contest.data)) / contest.at_held(contest.units)) ** 2
        say, order = contest.precisions, self.holes.ndim
        factor = np.sum(say * squares) / np.sum(say * held)
        expected, own = held * factor + 1e-300, contest.setting.layout.variable_mode
        # A cell that was observed is as hard as the held-out ones around it.
        found = np.where(np.isnan(self.final.data), final, np.average(held, weights=say)) * factor
        for mode in sorted(range(order), key=lambda mode: mode != own):
            length = self.holes.shape[mode]
            slices = contest.at_held(by_slice(np.arange(length), order, mode))
            seen, wanted, count = (
                np.bincount(slices, say * w, length) for w in (squares, expected, 1)
            )
            trust = count / (
                count + BORROWED_ERROR * contest.piece_size * (1 if mode == own else 5)
            )
            ratio = 1 + trust * (seen / np.where(wanted > 0, wanted, 1) - 1)
            expected, found = expected * ratio[slices], found * by_slice(ratio, order, mode)
        return found

    def rms(self, squares: np.ndarray, mode: int | None = None) -> np.ndarray:
        """From `of`, the RMSE in the data's units, over each slice's holes or all its cells."""
        units, axes = self.contest.units, rest_of(self.holes.ndim, mode)
        counted = self.holes & self._reachable
        counted = np.where(counted.any(axes, keepdims=True), counted, self.holes)
        counted |= ~counted.any(axes, keepdims=True)
        scaled = squares * (units / units.max()) ** 2
        return np.ravel(units.max() * np.sqrt(np.mean(scaled, axes, where=counted)))

    @functools.cached_property
    def _few_variances(self) -> tuple[np.ndarray, np.ndarray]:
        return self.variances(
            int(np.clip(ERROR_CELLS // self.holes.size, FEWEST_ERROR_DRAWS, MOST_ERROR_DRAWS))
        )

    @functools.cached_property
    def _reachable(self) -> np.ndarray:
        """False where nothing can be known of the error, which the user is warned of."""
        mode = self.contest.setting.layout.variable_mode
        known = (~self.holes).any(rest_of(self.holes.ndim, mode), keepdims=True)
        return known & ~out_of_reach(~self.holes)[0]
