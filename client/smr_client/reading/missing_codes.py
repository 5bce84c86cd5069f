"""What the entries of `missing` in dataset.yaml stand for. They match by value, however a file spells or stores it."""

from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.cells import Cell
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.dates import ORDERS, read_dates
from smr_client.reading.placeholders import ZERO_DAYS
from smr_client.reading.times import stored_times
from smr_common.arrays import Floats


@lru_cache
def missing_numbers(codes: tuple[str, ...], decimal: str) -> Floats:
    """`decimal` is the column's mark, which settles only a code such as 9,999."""
    text = cells.trimmed(pa.array(codes, pa.string()))
    classes = cells.classify(text)
    comma = (classes == Cell.COMMA) | ((classes == Cell.EITHER_COMMA) & (decimal == ","))
    numbers = np.where(comma, cells.read_numbers(text, ","), cells.read_numbers(text, "."))
    return np.asarray(numbers[np.isin(classes, cells.NUMERIC) & ~np.isnan(numbers)])


@lru_cache
def missing_days(codes: tuple[str, ...], form: str) -> Floats:
    days = read_dates(cells.trimmed(pa.array(codes, pa.string())), form)
    return np.asarray(days[~np.isnan(days)])


def days_among(codes: tuple[str, ...], settings: ColumnSettings) -> Floats:
    forms = (settings.date_format,) if settings.date_format else ORDERS
    return np.concatenate([missing_days(codes, form) for form in forms])


def depend_on_decimal_mark(codes: tuple[str, ...]) -> bool:
    return not np.array_equal(missing_numbers(codes, "."), missing_numbers(codes, ","))


def without_missing_codes(array: pa.Array, settings: ColumnSettings) -> pa.Array:
    """Make the codes null in a column of stored numbers or dates, and zero dates too."""
    if pa.types.is_floating(array.type) and settings.missing:
        numbers = pa.array(missing_numbers(settings.missing, settings.decimal or "."))
        return pc.if_else(pc.is_in(array, numbers.cast(array.type, safe=False)), None, array)
    if array.type == pa.date32() or pa.types.is_timestamp(array.type):
        days, zones = stored_times(array)
        absent = np.isin(np.floor(days), days_among(settings.missing, settings))
        zeros = np.setdiff1d(ZERO_DAYS, days_among(settings.not_missing, settings))
        absent |= np.isin(days, zeros) | (zones is not None and np.isin(np.round(days - zones, 6), zeros))
        return pc.if_else(absent, None, array) if absent.any() else array
    return array
