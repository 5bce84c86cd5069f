"""Read each cell by itself, as the kind that a job asks for. What the other rows hold plays no part.

A cell that does not fit is missing. A number must come out the same whether its batch was stored as numbers or, for
one stray word in it, as text.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.cells import Cell
from smr_client.reading.conversion import by_code, nothing, stored_numbers
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.dates import ORDERS, read_moments
from smr_client.reading.missing_codes import days_among, missing_numbers
from smr_client.reading.placeholders import is_open_end, is_placeholder
from smr_client.reading.raw_columns import codes_of, encoded, is_text
from smr_client.reading.scaling import Scaling
from smr_client.reading.times import read_durations
from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import number_label, truth_of, verbatim_label
from smr_common.formula.values import Coding, Factor, Numbers, Values, as_factor

_FIRST_DAY = -719_162  # Of the year 1. An earlier date would read only among ISO dates.
_NO_LEVEL = re.compile(r"[0-9.]")  # A zero date, or SAS's .A.
_TRUTHS = dict.fromkeys(cells.TRUE_WORDS, True) | dict.fromkeys(cells.FALSE_WORDS, False)


@dataclass(frozen=True)
class CellForm:
    settings: ColumnSettings
    comma_is_decimal: bool = False  # In a cell such as 1,234, unless the settings say.
    date_order: str | None = None
    is_typed: bool = False  # The file's format says which columns are text.
    codes: Mapping[str, float] = field(default_factory=dict)  # The number behind each value label.
    wants_codes: bool = False  # The job compares the column with a number, so a label "Yes" is its code and not 1.
    keeps_open_ends: bool = False  # The job only asks whether a date is earlier or later.


def read_cells(array: pa.Array, kind: ColumnKind, form: CellForm) -> Values:
    """As numbers, true and yes are 1, false and no are 0, and a date is its days since 1970."""
    verbatim = form.is_typed or form.settings.kind == "text"
    coding = Coding(form.codes or None, bool(form.codes), verbatim, form.settings.case == "keep")
    if not is_text(array):
        numbers = stored_numbers(array)
        if numbers.kind is ColumnKind.DATE:
            numbers = replace(numbers, data=np.where(_stand_for_none(numbers.data, form), np.nan, numbers.data))
        if kind is ColumnKind.TEXT:
            with np.errstate(all="ignore"):
                return replace(as_factor(numbers), coding=coding)
        return replace(numbers, kind=kind) if kind in (numbers.kind, ColumnKind.NUMBER) else nothing(len(array), kind)
    array = encoded(array)
    text, codes = cells.trimmed(array.dictionary).fill_null(""), codes_of(array)
    classes = cells.classify(text)
    meanings = _days(text, classes, form)
    is_none = _stand_for_none(meanings, form)
    if kind is ColumnKind.TEXT:
        return _labels(pc.if_else(is_none, "", text), np.where(is_none, Cell.WORD, classes), codes, form, coding)
    meanings[is_none] = np.nan
    if kind is ColumnKind.NUMBER:
        spans = np.isin(classes, (Cell.CLOCK, Cell.DURATION))
        meanings[spans] = read_durations(text.filter(spans))
        truths = _truths(text, classes)
        meanings = np.fmax(np.fmax(meanings, _numbers(text, classes, form)), truths)
        if form.codes:
            coded = _coded(text, form)
            meanings = np.where(np.isnan(coded) | ~(form.wants_codes | np.isnan(truths)), meanings, coded)
    return Numbers(by_code(meanings, codes), kind)


def read_scaled_cells(array: pa.Array, kind: ColumnKind, form: CellForm, scaling: Scaling) -> Values:
    """Only numbers, durations and labelled codes are scaled. A date, or a word for true or false, is missing."""
    if is_text(array):
        array = encoded(array)
        text = cells.trimmed(array.dictionary).fill_null("")
        classes = cells.classify(text)
        meanings, spans = _numbers(text, classes, form), np.isin(classes, (Cell.CLOCK, Cell.DURATION))
        meanings[spans] = read_durations(text.filter(spans))
        if form.codes:
            coded = _coded(text, form)
            meanings = np.where(np.isnan(coded), meanings, coded)
        raw = by_code(meanings, codes_of(array))
    else:
        stored = stored_numbers(array)
        raw = stored.data if stored.kind is ColumnKind.NUMBER else np.full(len(array), np.nan)
    return read_cells(pa.array(scaling.apply(raw)), kind, CellForm(ColumnSettings()))


def _coded(text: pa.Array, form: CellForm) -> Floats:
    return np.array([form.codes.get(verbatim_label(value), np.nan) for value in text.to_pylist()])


def _stand_for_none(moments: Floats, form: CellForm) -> Bools:
    days, settings = np.floor(moments), form.settings
    found = is_placeholder(days) & ~(is_open_end(days) & form.keeps_open_ends)
    found &= ~np.isin(days, days_among(settings.not_missing, settings))
    return np.asarray(found | np.isin(days, days_among(settings.missing, settings)))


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
    chosen = (classes == Cell.DATE) | (bool(form.settings.date_format) & (classes != Cell.WEAK_MISSING))
    if chosen.any():
        readings = [read_moments(text.filter(chosen), each)[0] for each in ((declared,) if declared else ORDERS)]
        first, last = np.fmin.reduce(readings), np.fmax.reduce(readings)
        days[chosen] = np.where((first == last) & (first >= _FIRST_DAY), first, np.nan)
    return days


def _labels(text: pa.Array, classes: Ints, codes: Ints, form: CellForm, coding: Coding) -> Factor:
    kept, place = set(form.settings.not_missing), dict[str, int]()
    numbers = _numbers(text, classes, form).tolist()
    table = []
    for value, cell, number in zip(text.to_pylist(), classes.tolist(), numbers, strict=True):
        label: str | None = verbatim_label(value)
        if (value in cells.MISSING or (cell == Cell.WEAK_MISSING and _NO_LEVEL.match(value))) and value not in kept:
            label = None
        elif coding.verbatim:
            pass
        elif cell in cells.NUMERIC and cell != Cell.CODE:
            label = None if number != number else number_label(number)
        elif cell == Cell.TRUTH:
            label = str(_TRUTHS.get(value.lower(), value)).upper()
        table.append(-1 if label is None else place.setdefault(label, len(place)))
    return Factor(np.array([*table, -1], dtype=np.int32).take(codes, mode="wrap"), list(place), coding=coding)
