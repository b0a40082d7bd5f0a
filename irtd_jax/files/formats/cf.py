"""The CF conventions: how a NetCDF variable's stored numbers stand for values, holes and times."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping

import cftime
import numpy as np
import xarray as xr

from irtd_jax.cautions import warn
from irtd_jax.files.casting import cast
from irtd_jax.files.cautions import ReadingWarning

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


@dataclasses.dataclass
class Packing:
    """A variable's scale and offset, the stored numbers that mark a hole, and its valid range."""

    dtype: np.dtype  # of the stored numbers, unsigned if ``_Unsigned`` says so
    scale: np.number | None
    offset: np.number | None
    marks: np.ndarray
    low: float = -np.inf  # in stored numbers, as ``high`` is
    high: float = np.inf

    def holes(self, stored: np.ndarray) -> np.ndarray:
        """Where the stored numbers hold no value."""
        numbers = stored.view(self.dtype)
        return np.isin(numbers, self.marks) | (numbers < self.low) | (numbers > self.high)

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        """The values, in the precision of the scale and the offset."""
        values = stored.view(self.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            values = values if self.scale is None else values * self.scale
            return values if self.offset is None else values + self.offset

    def packed(self, values: np.ndarray) -> np.ndarray:
        """Values as stored numbers that are valid, and mark no hole."""
        return cast(self.unrounded(values), self.dtype, self.low, self.high, self.marks)

    def unrounded(self, values: np.ndarray) -> np.ndarray:
        """Values on the scale of the stored numbers."""
        return (np.asarray(values, float) - float(self.offset or 0)) / float(self.scale or 1)


def packing_of(
    name: str, stored: np.ndarray, attributes: Mapping[str, object], default_fill: float | None
) -> Packing:
    """How a variable is stored. Its attributes may be text, or of another type than it is."""
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i"
    dtype = np.dtype(stored.dtype.str.replace("i", "u")) if unsigned else stored.dtype

    def numbers(attribute: str) -> np.ndarray:
        given = np.ravel(np.asarray(attributes.get(attribute, [])))
        if given.dtype.kind not in "iuf":
            return np.array(re.findall(_NUMBER, " ".join(map(str, given))), float)
        return given.astype(dtype) if unsigned and given.dtype.kind == "i" else given

    scale, offset = (next(iter(numbers(n)), None) for n in ("scale_factor", "add_offset"))
    if dtype.kind == "f":  # which stays in its own precision unless it is really packed
        scale, offset = None if scale == 1 else scale, None if offset == 0 else offset
    else:  # whole numbers as the scale or the offset would overflow the stored type
        scale, offset = (np.float64(n) if isinstance(n, np.integer) else n for n in (scale, offset))
    packing = Packing(dtype, scale, offset, np.zeros(0, dtype))
    default = np.array([default_fill] * (default_fill is not None), stored.dtype).view(dtype)
    fill = numbers("_FillValue") if "_FillValue" in attributes else default
    packing.marks = np.concatenate([_marks(n, packing) for n in (fill, numbers("missing_value"))])

    ends = [numbers("valid_min")[:1], numbers("valid_max")[:1]]
    if len(both := numbers("valid_range")) == 2:
        ends = [both[:1], both[1:]]
    if any(map(len, ends)):
        packing.low, packing.high = _valid_range(name, stored, packing, ends)
    return packing


def _marks(numbers: np.ndarray, packing: Packing) -> np.ndarray:
    """Marks of a hole in the stored type. One that it cannot hold is an unpacked value."""
    with np.errstate(over="ignore", invalid="ignore"):
        marks = numbers.astype(packing.dtype)
        if packing.dtype.kind == "f":
            # A single-precision mark on doubles stands for its decimal digits too.
            return np.concatenate([marks, numbers.astype(str).astype(packing.dtype)])
        packed = packing.unrounded(numbers[marks != numbers])
        fits = np.abs(np.rint(packed).astype(packing.dtype) - packed) < 0.25
        return np.concatenate([marks[marks == numbers], np.rint(packed[fits]).astype(marks.dtype)])


def _valid_range(
    name: str, stored: np.ndarray, packing: Packing, ends: list[np.ndarray]
) -> tuple[float, float]:
    """The valid range in stored numbers.

    The conventions give it in stored numbers, but many packed files give it in physical units.
    Its type shows which was meant, unless that reading would leave out most of the values.
    """
    given = np.array([e[0] if len(e) else s * np.inf for e, s in zip(ends, (-1, 1), strict=True)])
    physical = np.sort(packing.unrounded(given))
    if packing.dtype.kind == "f":
        with np.errstate(over="ignore"):
            readings = [given.astype(packing.dtype), physical.astype(packing.dtype)]
    else:
        readings = [given, np.rint(physical)]
    numbers = stored.view(packing.dtype)[~packing.holes(stored)]
    outside = [np.count_nonzero((numbers < low) | (numbers > high)) for low, high in readings]
    if all(end.dtype == packing.dtype.newbyteorder("=") for end in ends if len(end)):
        choice = int(2 * outside[0] > numbers.size and outside[1] < outside[0])
    else:  # of two readings, the one that overwrites fewer values
        whole = packing.dtype.kind == "f" or (given == np.rint(given)).all()
        choice = int(outside[1] <= outside[0] or (not whole and 2 * outside[1] <= numbers.size))
    if 2 * outside[choice] > numbers.size:
        warn(
            ReadingWarning(
                f"{outside[choice]:,} of the {numbers.size:,} values of {name} lie outside its "
                "valid range, and count as missing: correct or remove the range if it is wrong"
            )
        )
    return float(readings[choice][0]), float(readings[choice][1])


def times_of(coordinate: xr.Variable) -> tuple[list[str], np.ndarray] | None:
    """A time coordinate's labels and positions, or None if its units name no epoch.

    The positions are datetime64, or in a model's calendar the days since its 1970. So files that
    each count from their own epoch can be joined.
    """
    units = str(coordinate.attrs.get("units"))
    calendar = str(coordinate.attrs.get("calendar", "standard")).lower()
    if " since " not in units:
        return None
    with contextlib.suppress(ValueError, OverflowError):
        if step := re.match(r"(month|year)s? since (.*)", units, re.I):
            months = coordinate.values * (12 if step[1].lower() == "year" else 1)
            coordinate = _in_days(months, f"days since {step[2]}", calendar)
        moments = xr.coders.CFDatetimeCoder().decode(coordinate).values
        labels = [str(m).replace("T", " ")[:19].removesuffix(" 00:00:00") for m in moments]
        if moments.dtype.kind == "M":
            return labels, moments
        return labels, cftime.date2num(moments, "days since 1970-01-01", calendar).astype(float)
    return None


def _in_days(months: np.ndarray, units: str, calendar: str) -> xr.Variable:
    """Calendar months since an epoch as days since it, which the libraries can decode."""
    calendar = "360_day" if calendar == "360" else calendar
    epoch = cftime.num2date(0, units, calendar)

    def start(count: float) -> float:
        years, month = divmod(epoch.month - 1 + int(count), 12)
        moment = epoch.replace(year=epoch.year + years, month=month + 1, day=min(epoch.day, 28))
        return float(cftime.date2num(moment, units, calendar))

    days = [start(m // 1) + m % 1 * (start(m // 1 + 1) - start(m // 1)) for m in months.tolist()]
    return xr.Variable("time", days, {"units": units, "calendar": calendar})
