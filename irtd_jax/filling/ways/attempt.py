"""Every way of filling, applied to one view of the data."""

import functools
import math
from typing import NamedTuple

import numpy as np

from irtd_jax.driver.programs import quick_jit
from irtd_jax.filling.constants import (
    AMPLE_FOR_FIELD,
    FEW_COLUMNS,
    FEW_VARIABLES,
    FILLING,
    MANY_CELLS,
    MOST_CHANNELS,
    NARROW,
    PAIRS,
    SETTLED,
)
from irtd_jax.filling.field.bases import Kind
from irtd_jax.filling.field.steering import steered, steering_for
from irtd_jax.filling.study import scaling
from irtd_jax.filling.study.bounds import Bounds
from irtd_jax.filling.study.depth import depth_classes
from irtd_jax.filling.study.layout import Layout, share_a_unit
from irtd_jax.filling.study.slices import by_slice
from irtd_jax.filling.ways import simple
from irtd_jax.filling.ways.donors import Donors, borrowed
from irtd_jax.filling.ways.frame import frame_for
from irtd_jax.filling.ways.gaussian import Gaussian

_steered = quick_jit(steered)


class Way(NamedTuple):
    name: str
    mode: int | None = None  # of a straight line


MEAN, LINE = Way("mean"), "straight line"
FIELD, POOLED, WARPED = Way("field"), Way("pooled field"), Way("warped field")
STEERED, LOW_RANK, RESIDUAL = Way("steered field"), Way("low rank"), Way("low rank and field")
SMOOTHED = Way("smoothed field")
DONORS = Way("similar rows")
OF_LOW_RANK = (LOW_RANK, RESIDUAL)
FIELDS = (FIELD, POOLED, WARPED, RESIDUAL)  # those that are learned
FIELD_OF = dict(zip(FIELDS, FIELDS, strict=True)) | {
    STEERED: FIELD,
    DONORS: FIELD,
    SMOOTHED: SMOOTHED,
}


class Setting(NamedTuple):
    """What all the attempts on one data set share."""

    layout: Layout
    excess: np.ndarray | None  # from the weights: see `Evidence`
    dtype: np.dtype
    key: tuple[int, ...]
    effort: tuple[int, float] = FILLING


def simple_ways(layout: Layout) -> list[Way]:
    """The mean, and a straight line along each ordered mode."""
    return [MEAN, *(Way(LINE, mode) for mode in layout.ordered)]


def field_ways(data: np.ndarray, layout: Layout) -> list[Way]:
    """The fields that could suit ``data``."""
    kinds = {kind for kind, length in zip(layout.kinds, data.shape, strict=True) if length > 1}
    if kinds <= {Kind.SAMPLES} or (kinds == {Kind.VARIABLES} and data.size > MANY_CELLS):
        return []
    mode, ways = layout.variable_mode, [FIELD]
    if mode is not None and data.shape[mode] > FEW_VARIABLES and share_a_unit(data, mode):
        ways.append(POOLED)
    if scaling.warp_for(data, mode) is not None:
        ways.append(WARPED)
    if Kind.ORDERED in kinds:
        ways.append(SMOOTHED)
    plane = [data.shape[mode] for mode in layout.modes_of(Kind.ORDERED)]
    even = all(at is None or _even(at) for at in layout.positions)
    channels = data.size // math.prod(plane)
    if len(plane) == 2 and even and Kind.SAMPLES not in layout.kinds and channels <= MOST_CHANNELS:
        ways.append(STEERED)
    if sorted(layout.kinds) == [Kind.SAMPLES, Kind.VARIABLES]:
        ways.append(DONORS)
    return ways


def is_narrow_table(shape: tuple[int, ...], layout: Layout) -> bool:
    """Whether the field learns all of a table's covariance, so that low rank can add little."""
    return sorted(layout.kinds) == [Kind.SAMPLES, Kind.VARIABLES] and max(shape) > NARROW * min(
        shape
    )


def shows_its_covariance(data: np.ndarray, layout: Layout) -> bool:
    """Whether a table has few columns, mostly observed, and rows to spare for each pair of them."""
    if data.ndim != 2 or layout.kinds.count(Kind.VARIABLES) != 1:
        return False
    columns, share = data.shape[layout.kinds.index(Kind.VARIABLES)], np.mean(~np.isnan(data))
    pairs = data.size / columns * share**2
    return bool(columns <= FEW_COLUMNS and share > 0.5 and pairs > PAIRS * columns)


def _even(positions: np.ndarray) -> bool:
    steps = np.diff(positions)
    return bool(np.ptp(steps) < np.abs(steps).min())


class Attempt:
    """Fills ``data``, which is NaN where hidden, learning each field when it is first needed.

    It continues from an ``earlier`` attempt, which must have seen nothing that is hidden here.
    """

    def __init__(
        self, data: np.ndarray, setting: Setting, earlier: "Attempt | None" = None
    ) -> None:
        self.data, self.setting, self.earlier = data, setting, earlier
        self.fields: dict[Way, Gaussian] = {}
        self.donors: Donors | None = None  # other rows to borrow from, in place of the data's own
        self.low_rank: np.ndarray | None = None  # set by whoever fits it
        self.slack: np.ndarray | None = None  # how far from the field it may take the average

    def guess(self, way: Way) -> np.ndarray:
        """A prediction for every cell."""
        layout = self.setting.layout
        if way == MEAN:
            return np.broadcast_to(self.means, self.data.shape)
        if way.mode is not None:
            line = simple.straight_line(self.data, way.mode, layout.positions[way.mode])
            return np.where(np.isnan(line), self.means, line)
        if way == LOW_RANK:
            assert self.low_rank is not None
            return self.low_rank
        if way == STEERED:
            return self._along_edges()
        if way == DONORS:
            return self._by_donors()
        if way == FIELD:
            return self._plain
        mean = self._mean(way)
        return mean + self.guess(LOW_RANK) if way == RESIDUAL else mean

    def averaged(self, shares: dict[Way, np.ndarray], bounds: Bounds) -> np.ndarray:
        """The ways' average, each held to ``bounds`` first."""
        total = np.zeros(self.data.shape)
        for way, share in shares.items():
            guess = self.guess(way)
            if way in OF_LOW_RANK and self.slack is not None:
                guess = np.clip(guess, self._plain - self.slack, self._plain + self.slack)
            total += share.take(self.groups) * bounds.clip(guess)
        return total

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """Each cell's flat index in a way's shares (depths, variables)."""
        layout, shape = self.setting.layout, self.data.shape
        count = 1 if layout.variable_mode is None else shape[layout.variable_mode]
        variables = by_slice(np.arange(count, dtype=np.int32), len(shape), layout.variable_mode)
        return depth_classes(self.data, layout) * np.int32(count) + variables

    def target(self, way: Way) -> np.ndarray:
        """What a way's field is a model of."""
        return self.data - self.guess(LOW_RANK) if way == RESIDUAL else self.data

    def field(self, way: Way) -> Gaussian:
        """The field of one of `FIELDS`, or the smoothed one."""
        if way == SMOOTHED and way not in self.fields:
            self.fields[way] = self.field(FIELD).assumed(self.data)
        elif way not in self.fields:
            self.fields[way] = self._learned(way)
        return self.fields[way]

    def _learned(self, way: Way) -> Gaussian:
        layout, excess, dtype, key, _ = self.setting
        target = self.target(way)
        start = self.earlier.fields.get(way) if self.earlier else None
        seen = np.count_nonzero(~np.isnan(target))
        ample = seen >= AMPLE_FOR_FIELD
        if start and way != RESIDUAL and ample and seen > SETTLED * target.size:
            return start
        warp = scaling.warp_for(target, layout.variable_mode) if way == WARPED else None
        scales = (
            scaling.pooled(target) if way == POOLED else scaling.by_series(target, layout, warp)
        )
        if way == WARPED or (way == POOLED and ample):
            start = start or self.fields.get(FIELD)
        start = start or Gaussian(frame_for(target.shape, layout), scales, dtype)
        rng = np.random.default_rng([*key, FIELDS.index(way)])
        return start._replace(scaling=scales).learned(target, excess, rng, self._near(way))

    def _mean(self, way: Way) -> np.ndarray:
        _, excess, _, _, effort = self.setting
        return self.field(way).mean(self.target(way), excess, effort, self._near(way))

    def _near(self, way: Way) -> np.ndarray | None:
        """The plain field's fill, if it is at hand, as a start for another solve."""
        fills = (vars(attempt).get("_plain") for attempt in (self, self.earlier) if attempt)
        return None if way == RESIDUAL else next((z for z in fills if z is not None), None)

    @functools.cached_property
    def means(self) -> np.ndarray:
        return simple.series_mean(self.data, self.setting.layout)

    @functools.cached_property
    def _plain(self) -> np.ndarray:
        return self._mean(FIELD)

    def as_donors(self) -> Donors:
        """The rows of a table, as the field fills them."""
        arrays = self.field(FIELD).scaling.forward(self._plain), ~np.isnan(self.data)
        return Donors(*(np.moveaxis(array, self._samples, 0) for array in arrays))

    @property
    def _samples(self) -> int:
        return self.setting.layout.kinds.index(Kind.SAMPLES)

    def _by_donors(self) -> np.ndarray:
        rows = borrowed(self.as_donors(), self.donors)
        return self.field(FIELD).scaling.backward(np.moveaxis(rows, 0, self._samples))

    def _along_edges(self) -> np.ndarray:
        plane = self.setting.layout.modes_of(Kind.ORDERED)
        scales = self.field(FIELD).scaling
        first, free = (
            np.moveaxis(array, plane, (-2, -1))
            for array in (scales.forward(self._plain), np.isnan(self.data))
        )
        stack = (math.prod(first.shape[:-2]), *first.shape[-2:])
        planes = first.reshape(stack).astype(self.setting.dtype)
        moved = _steered(planes, free.reshape(stack), steering_for(planes))
        return scales.backward(np.moveaxis(np.reshape(moved, first.shape), (-2, -1), plane))
