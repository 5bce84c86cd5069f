"""Read each cell by itself, as the kind that a job asks for. What the other rows hold plays no part.

A cell that does not fit is missing. A number must come out the same whether its batch was stored as numbers or, for
one stray word in it, as text.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.cells import Cell
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.dates import ORDERS, read_dates
from smr_client.reading.missing_codes import missing_days, missing_numbers
from smr_client.reading.raw_columns import codes_of, encoded, is_text
from smr_common.arrays import Floats, Ints
from smr_common.formula.columns import Kind
from smr_common.formula.labels import number_label, text_label, truth_of
from smr_common.formula.values import Factor, Numbers, Values, as_factor

_FIRST_DAY = -719_162  # Of the year 1. An earlier date would read only among ISO dates.
_TRUTHS = dict.fromkeys(cells.TRUE_WORDS, True) | dict.fromkeys(cells.FALSE_WORDS, False)


@dataclass(frozen=True)
class CellForm:
    settings: ColumnSettings
    comma_is_decimal: bool = False  # In a cell such as 1,234, unless the settings say.
    date_order: str | None = None


def read_cells(array: pa.Array, kind: Kind, form: CellForm) -> Values:
    """As numbers, true and yes are 1, false and no are 0, and a date is its days since 1970."""
    if not is_text(array):
        stored = {pa.bool_(): Kind.BOOLEAN, pa.date32(): Kind.DATE}.get(array.type, Kind.NUMBER)
        data = (array.cast(pa.int32()) if stored is Kind.DATE else array).cast(pa.float64())
        numbers = Numbers(data.to_numpy(zero_copy_only=False), stored)
        if kind is Kind.TEXT:
            with np.errstate(all="ignore"):
                return as_factor(numbers)
        return Numbers(numbers.data if kind in (stored, Kind.NUMBER) else np.full(len(array), np.nan), kind)
    array = encoded(array)
    text, codes = cells.trimmed(array.dictionary).fill_null(""), codes_of(array)
    classes = cells.classify(text)
    if kind is Kind.TEXT:
        return _labels(text, classes, codes, form)
    meanings = _days(text, classes, form)
    if kind is Kind.NUMBER:
        meanings = np.fmax(np.fmax(meanings, _numbers(text, classes, form)), _truths(text, classes))
    return Numbers(np.append(meanings, np.nan).take(codes, mode="wrap"), kind)


def _numbers(text: pa.Array, classes: Ints, form: CellForm) -> Floats:
    numbers = np.full(len(text), np.nan)
    numeric = np.isin(classes, cells.NUMERIC)
    comma = classes == Cell.COMMA
    if form.settings.decimal == ",":
        comma = classes != Cell.POINT
    elif form.comma_is_decimal and not form.settings.decimal:
        comma |= classes == Cell.EITHER_COMMA
    for mark, chosen in ((",", numeric & comma), (".", numeric & ~comma)):
        if chosen.any():
            own = cells.read_numbers(text.filter(chosen), mark)
            numbers[chosen] = np.where(np.isin(own, missing_numbers(form.settings.missing, mark)), np.nan, own)
    return numbers


def _truths(text: pa.Array, classes: Ints) -> Floats:
    truths, words = np.full(len(text), np.nan), np.isin(classes, (Cell.WORD, Cell.TRUTH))
    lower = pc.utf8_lower(text.filter(words)).to_pylist()
    truths[words] = [(truth_of([word]) or _TRUTHS).get(word, np.nan) for word in lower]
    return truths


def _days(text: pa.Array, classes: Ints, form: CellForm) -> Floats:
    """Unless dataset.yaml says which comes first, a date that reads as two different days is missing."""
    days, declared = np.full(len(text), np.nan), form.settings.date_format or form.date_order
    chosen = (classes == Cell.DATE) | bool(form.settings.date_format)
    if chosen.any():
        forms = (declared,) if declared else ORDERS
        readings = [read_dates(text.filter(chosen), each) for each in forms]
        first, last = np.fmin.reduce(readings), np.fmax.reduce(readings)
        coded = np.isin(first, missing_days(form.settings.missing, forms[0]))
        days[chosen] = np.where((first == last) & (first >= _FIRST_DAY) & ~coded, first, np.nan)
    return days


def _labels(text: pa.Array, classes: Ints, codes: Ints, form: CellForm) -> Factor:
    absent, place = set(cells.MISSING) - set(form.settings.not_missing), dict[str, int]()
    numbers = _numbers(text, classes, form).tolist()
    table = []
    for value, cell, number in zip(text.to_pylist(), classes.tolist(), numbers, strict=True):
        label: str | None = None if value in absent else text_label(value)
        if cell in cells.NUMERIC and cell != Cell.CODE:
            label = None if number != number else number_label(number)
        elif cell == Cell.TRUTH:
            label = str(_TRUTHS.get(value.lower(), value)).upper()
        table.append(-1 if label is None else place.setdefault(label, len(place)))
    return Factor(np.array([*table, -1], dtype=np.int32).take(codes, mode="wrap"), list(place))
