"""Dates written as text. The day counts as it is written, whatever time or zone follows it."""

import re
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading.cells import TIME
from smr_common.arrays import Floats

ORDERS = ("dmy", "mdy")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = date(1970, 1, 1).toordinal()


def read_dates(text: pa.Array, form: str) -> Floats:
    """Return days since 1970, with NaN for what is no date. `form` is one of ORDERS or a strptime format."""
    if form not in ORDERS:
        return np.array([_by_format(value, form) for value in text.to_pylist()], dtype=np.float64)
    with suppress(pa.ArrowInvalid):
        iso = pc.utf8_slice_codeunits(text, 0, 10).cast(pa.date32())
        return np.asarray(iso.cast(pa.int32()).to_numpy(), dtype=np.float64)
    days = pc.replace_substring_regex(text, f"{TIME}$", "", max_replacements=1).dictionary_encode()
    known = np.array([_by_order(value, form) for value in days.dictionary.to_pylist()], dtype=np.float64)
    return np.asarray(known.take(days.indices.to_numpy()))


def _by_format(text: str, form: str) -> float:
    try:
        return datetime.strptime(text, form).toordinal() - _EPOCH
    except (ValueError, re.error):
        return np.nan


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
        return date(int(year), number, int(day)).toordinal() - _EPOCH if len(year) == 4 else np.nan
    except (ValueError, OverflowError):
        return np.nan
