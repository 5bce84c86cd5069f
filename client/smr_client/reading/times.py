"""Times of day, zones and durations, written as text. All come out in days."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading.cells import mask
from smr_common.arrays import Floats
from smr_common.formula.values import MILLISECONDS

_CLOCK = r"(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))?"
_TIME = rf"[T ,:_]{_CLOCK} ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|[A-Z]{{3,4}}|[+-]\d\d(?::?\d\d)?)?$"
_SPAN = rf"^(?:(?P<days>-?\d+) days?,? \+?|(?P<sign>-))?{_CLOCK}$"
_ISO_SPAN = r"^P(?:(?P<days>-?\d+)D)?T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>[\d.]+)S)?$"
_PARTS = {"days": MILLISECONDS, "hours": 3_600_000, "minutes": 60_000, "seconds": 1_000}
# Hours ahead of UTC. Where a name has several meanings, the difference between summer and winter still holds.
_ZONES = dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0) | dict.fromkeys(("BST", "WEST", "CET"), 1)
_ZONES |= {"CEST": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}


def with_times(days: Floats, text: pa.Array) -> tuple[Floats, Floats | None]:
    """Add to each day the time at the end of its text. Also return how far that is ahead of UTC, if any says."""
    if not pc.any(pc.match_substring(text, ":")).as_py():
        return days, None
    found = pc.extract_regex(text, _TIME)
    half = pc.utf8_lower(pc.struct_field(found, "half"))
    clock, noon = np.nan_to_num(_milliseconds(found)), MILLISECONDS // 2
    clock = np.where(mask(pc.not_equal(half, "")), clock % noon + noon * mask(pc.equal(half, "pm")), clock)
    named = pc.struct_field(found, "zone").fill_null("").dictionary_encode()
    ahead = np.array([_ahead(zone) for zone in named.dictionary.to_pylist()])
    zones = None if np.isnan(ahead).all() else ahead.take(named.indices.to_numpy())
    return (days * MILLISECONDS + clock) / MILLISECONDS, zones


def _ahead(zone: str) -> float:
    if not zone.startswith(("+", "-")):
        return _ZONES.get(zone, np.nan) / 24
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    return (-minutes if zone[0] == "-" else minutes) / 1_440


def read_durations(text: pa.Array) -> Floats:
    """Return NaN for what is none."""
    spans = pc.extract_regex(text, _SPAN)
    signs = np.where(mask(pc.equal(pc.struct_field(spans, "sign"), "-")), -1, 1)
    return np.fmin(signs * _milliseconds(spans), _milliseconds(pc.extract_regex(text, _ISO_SPAN))) / MILLISECONDS


def _milliseconds(found: pa.StructArray) -> Floats:
    total = np.where(mask(found.is_valid()), 0.0, np.nan)
    for name in _PARTS.keys() & {field.name for field in found.type}:
        digits = pc.replace_substring(pc.struct_field(found, name), ",", ".")
        number = pc.if_else(pc.match_substring_regex(digits, r"^-?\d+(\.\d+)?$"), digits, None)
        total += np.rint(_PARTS[name] * number.cast(pa.float64()).fill_null(0.0).to_numpy())
    return total


def stored_times(array: pa.Array) -> tuple[Floats, Floats | None]:
    """Return raw dates or timestamps as days since 1970 on their own clock, and how far that is ahead of UTC."""
    if array.type == pa.date32():
        return _floats(array.cast(pa.int32())), None
    universal = _floats(array.cast(pa.int64()))
    if not array.type.tz:
        return universal / MILLISECONDS, None
    local = _floats(pc.local_timestamp(array).cast(pa.int64()))
    return local / MILLISECONDS, (local - universal) / MILLISECONDS


def _floats(array: pa.Array) -> Floats:
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
