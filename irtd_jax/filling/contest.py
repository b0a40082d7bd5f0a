"""Trying the ways on held-out entries, fold after fold, and dropping those that fall behind."""

import functools
import math
from typing import NamedTuple

import numpy as np

from irtd_jax.driver.goal import Goal
from irtd_jax.filling import mixture
from irtd_jax.filling.constants import (
    BEHIND,
    BORROWED_SHARES,
    BY_CHANCE,
    CHOICES,
    DECISIVE,
    DEPTHS,
    ENOUGH_ALONE,
    ENOUGH_PIECES,
    EXACTING,
    FOLD_BUDGET,
    PIECES_FOR_EACH,
    SHALLOW,
)
from irtd_jax.filling.field.bases import Kind
from irtd_jax.filling.study.bounds import Bounds
from irtd_jax.filling.study.scaling import by_variable
from irtd_jax.filling.ways.attempt import (
    FIELD,
    LOW_RANK,
    OF_LOW_RANK,
    RESIDUAL,
    Attempt,
    Setting,
    Way,
    field_ways,
    is_narrow_table,
    shows_its_covariance,
    simple_ways,
)
from irtd_jax.filling.ways.low_rank import LowRank
from irtd_jax.selection.splitting import FOLDS, like_the_holes


class Fold(NamedTuple):
    attempt: Attempt
    held: np.ndarray
    guesses: dict[Way, np.ndarray]  # at the held cells


class Contest:
    """Finds the ways' `shares` for ``data``. ``low_rank`` is None if that way has no part.

    ``held`` gives the cells of a single fold, and then ``low_rank`` may be a fill made without
    them. Otherwise folds are drawn like the holes.
    """

    def __init__(
        self,
        data: np.ndarray,
        setting: Setting,
        bounds: Bounds,
        low_rank: LowRank | np.ndarray | None,
        held: np.ndarray | None = None,
    ) -> None:
        self.data, self.setting, self.bounds, self.low_rank = data, setting, bounds, low_rank
        layout, seen = setting.layout, ~np.isnan(data)
        mode = layout.variable_mode
        spread = by_variable(data, mode).spread
        self.units = np.where(spread > 0, spread, spread.max() or np.nanmax(np.abs(data)) or 1)
        self.final = Attempt(data, setting)  # on all the data, continued from the last fold
        depths = len(DEPTHS) + 1 if Kind.ORDERED in layout.kinds else 1
        groups = self.final.groups[~seen]
        self.holes = np.bincount(groups, minlength=depths * spread.size).reshape(depths, -1)
        self.folds: list[Fold] = []
        self.pieces = 0
        self.put_off: Goal | None = None  # for a low-rank fit that could not have helped
        self.ways = [*simple_ways(layout), *field_ways(data, layout)]
        # There low rank must win outright to stay, since each rank that it tries costs a compile.
        self.narrow = is_narrow_table(data.shape, layout)
        if low_rank is not None:
            self.ways += OF_LOW_RANK if FIELD in self.ways and not self.narrow else [LOW_RANK]
        if held is None:
            self._play_folds(seen)
        else:
            self._play(held)
        self.final.earlier = self.folds[-1].attempt

    def _play_folds(self, seen: np.ndarray) -> None:
        data, setting = self.data, self.setting
        sizes = np.where(seen, np.abs(data), 0)
        ordered = [kind == Kind.ORDERED for kind in setting.layout.kinds]
        enough = max(ENOUGH_PIECES, PIECES_FOR_EACH * self.units.size)
        for fold in range(FOLDS):
            held = like_the_holes(seen, sizes, setting.key, fold, ordered)
            if 0 < np.count_nonzero(held) < np.count_nonzero(seen):
                self._play(held)
            spent = (len(self.folds) + 1) * data.size > FOLD_BUDGET
            alone = self.pieces >= ENOUGH_ALONE and np.all(self.shares.get(LOW_RANK, 0) == 1)
            if self.folds and (self.pieces >= enough or alone or spent):
                break

    def at_held(self, array: np.ndarray) -> np.ndarray:
        """What an array that broadcasts to the data holds at the held cells of every fold."""
        whole = np.broadcast_to(array, self.data.shape)
        return np.concatenate([whole[fold.held] for fold in self.folds])

    def guesses(self, way: Way) -> np.ndarray:
        """One way's predictions for the held cells."""
        return np.concatenate([fold.guesses[way] for fold in self.folds])

    @property
    def predictions(self) -> np.ndarray:
        """The average's predictions for the held cells."""
        groups = self.groups
        return np.sum([s.take(groups) * self.guesses(way) for way, s in self.shares.items()], 0)

    @property
    def groups(self) -> np.ndarray:
        """Each held cell's flat index in a way's shares."""
        return np.concatenate([fold.attempt.groups[fold.held] for fold in self.folds])

    @property
    def variables(self) -> np.ndarray:
        """The variable of each held cell."""
        return self.at_held(np.arange(self.units.size).reshape(self.units.shape))

    @property
    def precisions(self) -> np.ndarray:
        """The weight of each held value beside the best of its variable."""
        excess = self.setting.excess
        return self.at_held(np.ones(()) if excess is None else 1 / (1 + excess))

    @functools.cached_property
    def piece_size(self) -> float:
        """The size of a typical held cell's piece, whose cells miss together, as one."""
        from scipy.ndimage import generate_binary_structure, label

        kinds = self.setting.layout.kinds
        touching = generate_binary_structure(len(kinds), 1)
        for mode in np.flatnonzero(np.not_equal(kinds, Kind.ORDERED)):
            np.moveaxis(touching, mode, 0)[::2] = False
        pieces = (label(fold.held, touching)[0][fold.held] for fold in self.folds)
        sizes = np.concatenate([np.bincount(piece) for piece in pieces])
        return float(np.average(sizes, weights=sizes))

    def error_of(self, guesses: np.ndarray) -> float:
        """The RMSE of predictions for the held cells, each variable counted in its own unit."""
        misses = (guesses - self.at_held(self.data)) / self.at_held(self.units)
        return math.sqrt(np.average(misses**2, weights=self.precisions))

    @property
    def rmse(self) -> float:
        """The average's RMSE on the held cells, in the data's units."""
        misses = (self.predictions - self.at_held(self.data)) / self.units.max()
        return float(self.units.max()) * math.sqrt(np.average(misses**2, weights=self.precisions))

    def summary(self) -> dict[str, float]:
        """Each way's share of all the holes, the largest first."""
        named: dict[str, float] = {}
        for way, share in self.shares.items():
            part = float(np.average(share, weights=self.holes + 1e-9))
            named[way.name] = named.get(way.name, 0) + part
        return dict(sorted(named.items(), key=lambda item: -item[1]))

    def _play(self, held: np.ndarray) -> None:
        attempt = Attempt(np.where(held, np.nan, self.data), self.setting)
        # Only the held cells are read, and unless they are deep they settle long before the gaps.
        shallow = attempt.groups[held] < len(DEPTHS) * self.units.size
        if len(self.holes) > 1 and shallow.mean() > 0.99:
            attempt.setting = self.setting._replace(effort=SHALLOW)
        attempt.low_rank = self.low_rank if isinstance(self.low_rank, np.ndarray) else None
        truth, units = self.data[held], np.broadcast_to(self.units, held.shape)[held]
        guesses: dict[Way, np.ndarray] = {}

        def error(guess: np.ndarray) -> float:
            return math.sqrt(np.mean(((guess - truth) / units) ** 2))

        def best() -> float:
            return min(map(error, guesses.values()))

        for way in list(self.ways):
            if way == LOW_RANK and isinstance(self.low_rank, LowRank):
                goal = Goal(held, truth, units, best(), 1 if self.narrow else BEHIND)
                if not self.folds and self._is_hopeless(best()):
                    self.put_off = goal
                    self.ways = [way for way in self.ways if way not in OF_LOW_RANK]
                    break
                attempt.low_rank = self.low_rank.without(goal)
            decisive = not self.folds and len(truth) >= DECISIVE
            if way == RESIDUAL and decisive and error(guesses[LOW_RANK]) > BEHIND * best():
                self.ways.remove(way)
                continue
            guesses[way] = self.bounds.clip(attempt.guess(way))[held]
        if (
            self.narrow
            and LOW_RANK in guesses
            and not self.folds
            and error(guesses[LOW_RANK]) > best()
        ):
            self.ways.remove(LOW_RANK)
        self.folds.append(Fold(attempt, held, guesses))
        self.pieces += _count_pieces(held)
        self._weigh()

    def _is_hopeless(self, best: float) -> bool:
        """Whether a field has learned all that low rank could, so its compiles can be saved."""
        known = FIELD in self.ways and shows_its_covariance(self.data, self.setting.layout)
        return known and best > EXACTING

    def _weigh(self) -> None:
        truth, units = self.at_held(self.data), self.at_held(self.units)
        misses = np.stack([(self.guesses(way) - truth) / units for way in self.ways])
        say = self.precisions * (self.pieces / len(truth))
        luck = CHOICES * len(self.folds) / self.pieces
        learned = np.array([way not in simple_ways(self.setting.layout) for way in self.ways])
        doubts = np.array([luck * (way in OF_LOW_RANK) for way in self.ways])
        errors = np.sqrt(np.average(misses**2, axis=1, weights=say))
        # A table's order must not shape its values, unless lines along it are the best way of all.
        samples = self.setting.layout.modes_of(Kind.SAMPLES)
        entered = np.array([way.mode not in samples for way in self.ways])
        entered[errors.argmin()] = True
        found = mixture.shares(misses, self.groups, self.holes, say, doubts, learned, entered)
        if LOW_RANK in self.ways and self.pieces >= DECISIVE:
            # Where it leaves only noise, whatever else is mixed in adds noise to a clean model.
            alone = np.array([way == LOW_RANK for way in self.ways])
            parts = found.reshape(len(found), -1)[:, self.groups] * misses
            mixed = np.average(np.sum(parts, axis=0) ** 2, weights=say)
            evidence = np.bincount(self.groups, say)
            fitted = len(self.ways) * (1 + np.sum(evidence / (evidence + BORROWED_SHARES)))
            if errors[alone].item() ** 2 < mixed * (1 + BY_CHANCE * fitted / self.pieces):
                found = np.broadcast_to(1.0 * alone[:, None, None], found.shape)
        self.shares = {
            way: share for way, share in zip(self.ways, found, strict=True) if share.any()
        }
        # The margin narrows as the evidence grows.
        close = errors <= errors.min() * (1 + math.sqrt(DECISIVE / self.pieces) / 2)
        kept = {*simple_ways(self.setting.layout), *self.shares, FIELD}
        kept |= {way for way, near in zip(self.ways, close, strict=True) if near}
        kept |= {LOW_RANK} if RESIDUAL in kept else set()
        self.ways = [way for way in self.ways if way in kept]


def _count_pieces(held: np.ndarray) -> int:
    """About how many separate pieces are held out: the cells with no held cell just before them."""
    first = held.copy()
    for mode in range(held.ndim):
        np.moveaxis(first, mode, 0)[1:] &= ~np.moveaxis(held, mode, 0)[:-1]
    return int(np.count_nonzero(first))
