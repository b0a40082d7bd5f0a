"""The structure of the data, inferred once and handed to every candidate."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from irtd_jax.filling.axes import Axis
from irtd_jax.filling.structure import gaps, screening, variables
from irtd_jax.filling.structure.bounds import ENOUGH_FOR_BOUNDS, UNBOUNDED, Bounds, bounds_shown_by
from irtd_jax.filling.structure.cycle import Cycle, cycle_of
from irtd_jax.filling.structure.encoding import Encoding
from irtd_jax.filling.structure.layout import Kind, Layout, layout_of, share_a_unit, unordered_kind
from irtd_jax.filling.structure.scaling import warp_for
from irtd_jax.filling.structure.slices import ends, neighbours, rest_of, slice_moments
from irtd_jax.filling.structure.steady import steady_limits
from irtd_jax.methods.base import Method

CONSTANT_RUN = 5  # equal values, and no other, make a variable a constant


class Known(NamedTuple):
    """What the caller knows of data (I_1, ..., I_N), besides its values."""

    axes: Sequence[Axis]
    method: Method
    dtype: np.dtype
    key: tuple[int, ...]
    bounds: Bounds | None = None  # None for those that the data shows
    treat: Mapping[int, str] = {}  # a name in `variables.KINDS`, for some slices of the last mode
    categories: int = 0  # how many of the last variables are labels, which come after the numbers
    fills_categories: bool = False
    is_table: bool = False  # whose columns of a few whole numbers are codes
    samples: bool = False  # mode 0 lists independent samples, and more will come


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Its arrays broadcast to the encoded data."""

    known: Known
    shape: tuple[int, ...]  # of the encoded data
    layout: Layout
    encoding: Encoding
    time: int | None  # the mode along which meters rise and gaps are measured
    cycle: Cycle | None
    units: np.ndarray  # each variable's standard deviation
    one_unit: bool  # the variables are near enough in level and spread to be compared as they are
    skewed: bool  # a logarithm would make some variable more nearly Gaussian
    bounds: Bounds
    given_bounds: Bounds  # the user's, on the values before they are encoded
    codes: Bounds  # a value beyond these stands for "no value"
    censored: bool  # the user's bounds describe the holes alone, as detection limits do
    observed: Bounds  # each variable's least and greatest value
    mostly_positive: bool  # under a tenth of the values are negative
    constants: np.ndarray  # NaN for a variable that varies
    usual_count: float  # of the values in a slice of mode 0
    sparse: np.ndarray  # true in the other modes' sparse slices
    unlinked: gaps.Unlinked

    @property
    def dtype(self) -> np.dtype:
        return self.known.dtype

    @property
    def rows_are_series(self) -> bool:
        """Whether this is a wide table, such as countries by years."""
        ordered = 1 in self.layout.ordered or self.known.axes[1].coordinate() is not None
        return len(self.shape) == 2 and ordered and self.layout.kinds[0] != Kind.ORDERED

    def limits(self, data: np.ndarray, kinds: np.ndarray) -> Bounds:
        """The limits on each cell of ``data``: `bounds`, and those that its own series show."""
        limits = self.bounds.within(self.constants, self.constants)
        if self.time is not None and self.encoding.meters:
            order = self.layout.in_order(self.time, data.shape[self.time])
            meters = np.isin(np.arange(data.shape[-1]), self.encoding.meters)
            sides = neighbours(np.where(meters, data, np.nan).take(order, self.time), self.time)
            limits = limits.within(*(side.take(np.argsort(order), self.time) for side in sides))
        if self.known.bounds is not None:
            return limits
        if (unsupported := kinds == gaps.SPARSE + gaps.BEYOND).any():
            # A few values cannot show a trend that leaves all that was ever seen.
            limits = limits.within(*self.observed.only(unsupported))
        if self.cycle is not None and (steady := steady_limits(data, self.cycle)):
            limits = limits.within(*steady)
        if self.rows_are_series:
            positive = np.fmin.reduce(data, axis=1, keepdims=True) >= 0
            # With few values, a row is taken to be like most of the others.
            enough = np.count_nonzero(~np.isnan(data), axis=1, keepdims=True) >= ENOUGH_FOR_BOUNDS
            enough |= self.mostly_positive
            limits = limits.within(np.where(positive & enough, 0, np.nan), np.array(np.nan))
        return limits

    def kinds_of_hole(self, data: np.ndarray) -> np.ndarray:
        """Each cell's depth, plus `gaps.SPARSE` or `gaps.UNLINKED` if it is either."""
        sparse = self.sparse | gaps.sparse_slices(data, 0, self.usual_count)
        setting = np.where(self.unlinked.cells, gaps.UNLINKED, gaps.SPARSE * sparse)
        return gaps.depths(data, self.layout) + setting.astype(np.int8)

    @functools.cached_property
    def variables(self) -> np.ndarray:
        """Each cell's variable, from 0. The columns of one category or angle share theirs."""
        numbers = np.arange(self.units.size, dtype=np.int32).reshape(self.units.shape)
        return self.encoding.sources.reshape(numbers.shape) if self.encoding.expands else numbers


class Inferred(NamedTuple):
    structure: Structure
    values: np.ndarray  # with NaN for those that were screened, and without idle categories
    codes: np.ndarray  # true for the codes for "no value"
    outliers: np.ndarray  # (m, N) indices of all that was screened, worst first


def infer(values: np.ndarray, known: Known) -> Inferred:
    """What ``values`` show: kinds of modes and of variables, wrong values, units and limits."""
    last, width = values.ndim - 1, values.shape[-1]
    count = width - known.categories
    places = [axis.coordinate() for axis in known.axes]
    smooth, numbers = getattr(known.method, "smooth", "auto"), values[..., :count]
    # Codes would pass for structure, so they are sought first, where variables usually lie.
    by_column = known.is_table or count * count <= numbers.size
    usual = _padded(screening.without_codes(numbers, last if by_column else None), count, width)
    if known.treat:  # the user knows what those columns hold
        usual = usual.only(~np.isin(np.arange(width), list(known.treat)))
    codes = (values < usual.low) | (values > usual.high)
    values = np.where(codes, np.nan, values)
    layout = layout_of(values[..., :count], smooth, places, known.samples)

    if layout.kinds[last] == Kind.ORDERED and not known.fills_categories:
        # Labels have no place in an order, and a spectrum's own neighbours say more than they do.
        values, codes = values[..., :count], codes[..., :count]
        known = known._replace(
            categories=0, treat={n: k for n, k in known.treat.items() if n < count}
        )

    dated = [mode for mode in layout.ordered if (place := places[mode]) and place.dated]
    series = [mode for mode in layout.ordered if layout.kinds[mode] != Kind.SAMPLES]
    series.sort(key=lambda mode: (layout.kinds[mode] != Kind.ORDERED, -values.shape[mode]))
    time = next(iter(dated + series), 0 if "meter" in known.treat.values() else None)
    encoding = Encoding(values.shape[-1], _special_variables(values, known, layout, time))
    data = encoding.encode(values)
    if encoding.expands or known.categories or (known.treat and layout.variable_mode is None):
        layout = _with_variables_last(layout, data.shape)

    discrete = [place for place, variable in encoding.special.items() if variable.is_discrete]
    screened = encoding.plain & ~np.isin(encoding.sources, discrete)
    far = encoding.narrow(screening.outliers(np.where(screened, data, np.nan), layout))
    far[codes] = np.inf
    values, data = np.where(far > 0, np.nan, values), np.where(encoding.widen(far), np.nan, data)
    outliers = np.argwhere(far)[np.argsort(-far[far > 0], kind="stable")]

    mode = layout.variable_mode
    given = _padded(known.bounds or UNBOUNDED, count, encoding.count)
    bounds = Bounds(*map(encoding.widen, given)) if known.bounds else bounds_shown_by(data, mode)
    if encoding.expands and known.bounds:  # which do not hold for an indicator or a cosine
        bounds = bounds.only(encoding.plain)
    censored = not bounds.hold_for(data)
    (least, most), moments = ends(data, mode), slice_moments(data, mode)
    constants = np.where((least == most) & (moments.number >= CONSTANT_RUN), least, np.nan)
    unordered = [m for m in range(data.ndim) if layout.kinds[m] != Kind.ORDERED]
    counts = [_usual_count(data, m) if m in unordered else 0 for m in range(data.ndim)]
    sparse = (gaps.sparse_slices(data, m, counts[m]) for m in range(1, last + 1))
    structure = Structure(
        known=known,
        shape=data.shape,
        layout=layout,
        encoding=encoding,
        time=time,
        cycle=cycle_of(dated[0], places[dated[0]]) if dated else None,
        units=_units(data, mode, encoding),
        one_unit=share_a_unit(data, mode) and not encoding.expands,
        skewed=warp_for(data, mode) is not None,
        bounds=UNBOUNDED if censored else bounds,
        given_bounds=given,
        codes=usual,
        censored=censored,
        observed=Bounds(least, most),
        mostly_positive=bool(10 * np.count_nonzero(data < 0) < moments.number.sum()),
        constants=constants,
        usual_count=counts[0],
        sparse=functools.reduce(np.logical_or, sparse),
        unlinked=gaps.unlinked(~np.isnan(data), layout, known.samples),
    )
    return Inferred(structure, values, codes, outliers)


def _special_variables(
    values: np.ndarray, known: Known, layout: Layout, time: int | None
) -> dict[int, variables.Number]:
    """The slices of the last mode that are more than numbers."""
    last, count = values.ndim - 1, values.shape[-1] - known.categories
    time = None if time == last else time
    own_units = layout.kinds[last] != Kind.ORDERED and (
        known.is_table or layout.variable_mode == last or count == 1
    )
    named = dict(known.treat) | dict.fromkeys(range(count, values.shape[-1]), "category")
    if time is not None:
        values = values.take(layout.in_order(time, values.shape[time]), time)
    labels, special = known.axes[last].labels, {}
    for place in range(values.shape[-1]) if own_units else named:
        column = values[..., place]
        seen = column[~np.isnan(column)]
        if not seen.size:
            continue
        if place in named:
            special[place] = variables.KINDS[named[place]](seen)
        elif found := (
            variables.meter_shown_by(column, time)
            or variables.angle_shown_by(column, time, "" if labels is None else str(labels[place]))
            or (known.is_table and variables.code_shown_by(seen))
        ):
            special[place] = found
    return special


def _with_variables_last(layout: Layout, shape: tuple[int, ...]) -> Layout:
    """Indicators and cosines have units of their own, and no place in an order."""
    last = len(shape) - 1
    kind = unordered_kind(shape, last) if layout.kinds[last] == Kind.ORDERED else layout.kinds[last]
    if (at := layout.positions[last]) is not None:
        at = np.append(at, at.max() + np.ptp(at) * np.arange(1, 1 + shape[last] - len(at)))
    kinds, positions = (*layout.kinds[:last], kind), (*layout.positions[:last], at)
    return Layout(kinds, last, layout.ordered, positions)


def _padded(bounds: Bounds, count: int, width: int) -> Bounds:
    """``bounds`` on the first ``count`` of ``width`` variables, and none on the categories."""
    if count == width:
        return bounds

    def padded(end: np.ndarray, absent: np.ndarray) -> np.ndarray:
        whole = np.full((*end.shape[:-1], width), absent)
        whole[..., :count] = end
        return whole

    return Bounds(*map(padded, bounds, UNBOUNDED))


def _usual_count(data: np.ndarray, mode: int) -> float:
    """The number of values in the slice of a typical value."""
    counts = np.count_nonzero(~np.isnan(data), rest_of(data.ndim, mode))
    return float(np.quantile(counts, 0.5, weights=counts, method="inverted_cdf"))


def _units(data: np.ndarray, mode: int | None, encoding: Encoding) -> np.ndarray:
    """Each variable's deviation. Its columns share one, so a rare level's errors count as rare."""
    count, _, spread = slice_moments(data, mode)
    spread = np.where(count > 0, spread, spread[count > 0].mean())
    if encoding.expands:
        sizes = np.bincount(encoding.sources)
        pooled = np.sqrt(np.bincount(encoding.sources, spread.ravel() ** 2) / sizes)
        spread = pooled[encoding.sources].reshape(spread.shape)
    return np.where(spread > 0, spread, spread.max() or np.nanmax(np.abs(data)) or 1)
