"""Time zones, written as an offset, an abbreviation or a name of the IANA database."""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_ZONED = (
    r"^(?P<wall>.*?\d(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm]\b)?|T\d{4}(?:\d\d)?)"
    r"|[\d/.-]{8,}?\d)"
    r"(?P<zone>Z| ?(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?(?: ?[\[(]?[A-Za-z][\w/ +-]*[\])]?)?"
    r"| \(?[A-Z]{3,5}\)?|[ \[][A-Z]\w+/[\w/+-]+\]?)$"
)
_OFFSET = re.compile(r" ?(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?")
_ALIASES = {"Z": "UTC", "MEZ": "CET", "MESZ": "CEST"}
_SAMPLES = 24


def split_zones(labels: pa.Array) -> tuple[pa.Array, np.ndarray | None]:
    """Labels without their zones, and each one's zone as it is written, if any has one."""
    timed = pc.match_substring_regex(labels, r":\d\d.*[A-Za-z+-]|\dT\d{4}.*[Z+-]|\d [A-Z]{3,5}$")
    if not pc.any(timed).as_py():
        return labels, None
    parts = pc.extract_regex(pc.if_else(timed, labels, None), _ZONED)
    if parts.null_count == len(parts):
        return labels, None
    wall, zones = parts.flatten()
    return pc.coalesce(wall, labels), zones.fill_null("").to_numpy(zero_copy_only=False)


def offsets_of(wall: np.ndarray, zones: np.ndarray) -> np.ndarray:
    """How far each local time is ahead of UTC. Zones that cannot be told apart are refused."""
    offsets = np.zeros(len(wall), "m8[us]")
    index, written = pd.factorize(zones)
    abbreviated = {}
    for number, text in enumerate(written):
        rows, name = np.flatnonzero(index == number), text.strip(" []()")
        name = _ALIASES.get(name, name)
        if found := _OFFSET.match(text):
            minutes = 60 * int(found[2]) + int(found[3] or 0)
            offsets[rows] = np.timedelta64(-minutes if found[1] == "-" else minutes, "m")
        elif "/" in name and name in _names():
            local = pd.DatetimeIndex(wall[rows])
            summer = np.ones(len(rows), bool)  # the first of an hour that is lived twice
            utc = local.tz_localize(name, summer, "shift_forward").tz_convert(None)
            offsets[rows] = (local - utc).to_numpy()
        elif name not in ("", "UTC", "GMT") or (name == "GMT" and len(written) > 1):
            abbreviated[name] = rows
    # An abbreviation may have several meanings, so one zone that has them all is preferred.
    samples = {name: wall[rows[len(rows) // 2]].item() for name, rows in abbreviated.items()}
    common = _zone_with(samples) if samples else None
    for name, rows in abbreviated.items():
        if zone := common or _zone_with({name: samples[name]}):
            offsets[rows] = np.timedelta64(_offset_named(zone, name, samples[name]))
        elif len(written) > 1:
            raise ValueError(
                f"the time zone {name!r} is unknown: write it as an offset, like +01:00"
            )
    return offsets


def offsets_between(
    wall: np.ndarray, offsets: np.ndarray, wanted: np.ndarray, local: bool
) -> np.ndarray | None:
    """The offsets at other times, ``local`` or in UTC, in a zone that agrees with those listed."""
    changes = np.flatnonzero(offsets[1:] != offsets[:-1])[:_SAMPLES]
    rows = np.concatenate([changes, changes + 1])
    listed = list(zip(wall[rows].tolist(), offsets[rows].tolist(), strict=True))

    def offset(zone: datetime.tzinfo, utc: datetime.datetime) -> datetime.timedelta | None:
        return utc.replace(tzinfo=datetime.UTC).astimezone(zone).utcoffset()

    zone = _first_zone(lambda zone: all(offset(zone, at - own) == own for at, own in listed))
    if zone is None:
        return None
    found = [zone.utcoffset(at) if local else offset(zone, at) for at in wanted.tolist()]
    return np.array(found, "m8[us]")


@functools.cache
def _names() -> Sequence[str]:
    """The database's zones, those with the most common rules and abbreviations first."""
    common = ["Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"]
    common += ["America/Chicago", "America/Denver", "America/Los_Angeles", "Asia/Kolkata"]
    known = zoneinfo.available_timezones()
    return [name for name in common if name in known] + sorted(known)


def _first_zone(fits: Callable[[zoneinfo.ZoneInfo], bool]) -> zoneinfo.ZoneInfo | None:
    return next(filter(fits, map(zoneinfo.ZoneInfo, _names())), None)


def _zone_with(samples: dict[str, datetime.datetime]) -> zoneinfo.ZoneInfo | None:
    return _first_zone(
        lambda z: all(_offset_named(z, *each) is not None for each in samples.items())
    )


def _offset_named(
    zone: zoneinfo.ZoneInfo, name: str, moment: datetime.datetime
) -> datetime.timedelta | None:
    """A zone's offset under this abbreviation, which a logger may keep all the year round."""
    seasons = (moment.replace(month=month, day=15) for month in (moment.month, 1, 7))
    return next((zone.utcoffset(at) for at in seasons if zone.tzname(at) == name), None)
