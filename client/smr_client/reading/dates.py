"""Dates written as text. The day counts as it is written, whatever zone follows it."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading.cells import TIME
from smr_client.reading.times import with_times
from smr_common.arrays import Floats
from smr_common.formula.values import MILLISECONDS

ORDERS = ("dmy", "mdy")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = datetime(1970, 1, 1)
EXCEL_ORIGIN, EXCEL_1904_ORIGIN = date(1899, 12, 30), date(1904, 1, 1)
_EXCEL_SERIALS = range(2_200, 100_000)  # 1906 to 2173. A smaller number may be a year, and a larger one 202401.
_EXCEL_LAST_DAY = date(9999, 12, 31)


def read_moments(text: pa.Array, form: str) -> tuple[Floats, Floats | None]:
    """Return the dates with their times of day, and how far those are ahead of UTC, if any says."""
    if form in ORDERS or not re.search("%[HIcX]", form):
        return with_times(read_dates(text, form), text)
    days = np.array([_by_format(value, form) for value in text.to_pylist()], dtype=np.float64)
    timed, zones = with_times(np.floor(days), text)
    return np.where(days % 1 > 0, days, timed), zones


def read_dates(text: pa.Array, form: str) -> Floats:
    """Return whole days since 1970, with NaN for what is no date. `form` is one of ORDERS or a strptime format."""
    if form not in ORDERS:
        return np.floor(np.array([_by_format(value, form) for value in text.to_pylist()], dtype=np.float64))
    with suppress(pa.ArrowInvalid):
        iso = pc.utf8_slice_codeunits(text, 0, 10).cast(pa.date32())
        return np.asarray(iso.cast(pa.int32()).to_numpy(), dtype=np.float64)
    days = pc.replace_substring_regex(text, f"{TIME}$", "", max_replacements=1).dictionary_encode()
    known = np.array([_by_order(value, form) for value in days.dictionary.to_pylist()], dtype=np.float64)
    return np.asarray(known.take(days.indices.to_numpy()))


def spell_day_numbers(text: pa.Array, origin: date | None) -> pa.Array:
    """Write 20240131, and counts of days from `origin`, as ISO dates. All else stays as it is."""
    numbers = pc.match_substring_regex(text, r"^-?\d{1,8}([.,]\d+(e0)?)?$")
    dates = [_day_number(value, origin) or value for value in text.filter(numbers).to_pylist()]
    return pc.replace_with_mask(text, numbers, pa.array(dates, pa.string()))


def _day_number(text: str, origin: date | None) -> str | None:
    with suppress(ValueError, OverflowError):
        if len(text) == 8 and text.isdigit():
            return date.fromisoformat(text).isoformat() if int(text) else "0000-00-00"
        if origin:
            count, part = divmod(round(float(text.replace(",", ".")) * MILLISECONDS), MILLISECONDS)
            day = origin + timedelta(count)
            if origin not in (EXCEL_ORIGIN, EXCEL_1904_ORIGIN) or count in _EXCEL_SERIALS or day == _EXCEL_LAST_DAY:
                return f"{day} {timedelta(milliseconds=part)}" if part else day.isoformat()
            if float(text.replace(",", ".")) == 0:
                return "0000-00-00"
    return None


def _by_format(text: str, form: str) -> float:
    """A time may follow what the format covers. A workbook's true dates come as ISO, and may stand among the rest."""
    for spelling in (text, re.sub(f"{TIME}$", "", text, count=1)):
        with suppress(ValueError, re.error):
            since = datetime.strptime(spelling, form).replace(tzinfo=None) - _EPOCH
            return since // timedelta(milliseconds=1) / MILLISECONDS
    return _by_order(text[:10], ORDERS[0]) if re.fullmatch(rf"\d{{4}}-\d\d-\d\d{TIME}", text) else np.nan


def _by_order(text: str, order: str) -> float:
    parts = re.findall(r"[0-9]+|[a-z]+", text.lower())
    if len(parts) != 3:
        return np.nan
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0].isalpha() or (order == "mdy" and parts[1].isdigit() and "." not in text):
        month, day, year = parts
    else:  # Nobody puts the month first between dots.
        day, month, year = parts
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return (datetime(int(year), number, int(day)) - _EPOCH).days if len(year) == 4 else np.nan
    except (ValueError, OverflowError):
        return np.nan
