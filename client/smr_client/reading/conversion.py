"""Turn a raw column into values, as its report says."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.dates import read_moments
from smr_client.reading.raw_columns import codes_of, encoded, is_dated, is_text
from smr_client.reading.reports import ColumnReport
from smr_client.reading.times import read_durations, stored_times
from smr_common.arrays import Floats, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import truth_of
from smr_common.formula.values import Coding, Factor, Numbers, Values, as_factor


def nothing(rows: int, kind: ColumnKind, coding: Coding | None = None) -> Values:
    if kind is ColumnKind.TEXT:
        return Factor(np.full(rows, -1), (), coding=coding or Coding())
    return Numbers(np.full(rows, np.nan), kind)


def stored_numbers(array: pa.Array) -> Numbers:
    """Return a raw column that is not text."""
    if is_dated(array):
        days, zones = stored_times(array)
        return Numbers(days, ColumnKind.DATE, zones=zones)
    kind = ColumnKind.BOOLEAN if array.type == pa.bool_() else ColumnKind.NUMBER
    return Numbers(array.cast(pa.float64()).to_numpy(zero_copy_only=False), kind)


def by_code(meanings: Floats, codes: Ints) -> Floats:
    return np.asarray(np.append(meanings, np.nan).take(codes, mode="wrap"))


def convert(array: pa.Array, report: ColumnReport, kind: ColumnKind, coding: Coding | None = None) -> Values:
    """Return the values as `kind`, which is the report's own or what the site's files agree on, as is `coding`."""
    values = unscaled(array, report, kind, coding)
    if report.scaling is None or report.kind is ColumnKind.EMPTY:
        return values
    assert isinstance(values, Numbers)
    return Numbers(report.scaling.apply(values.data))


def unscaled(array: pa.Array, report: ColumnReport, kind: ColumnKind, coding: Coding | None = None) -> Values:
    """As `convert`, without `scale` and `offset`. Rows and people are known by these values."""
    coding = coding or Coding()
    if report.kind is ColumnKind.EMPTY:
        return nothing(len(array), kind, coding)
    if not is_text(array):
        numbers = stored_numbers(array)
        if kind is not ColumnKind.TEXT:
            return replace(numbers, kind=kind)
        factor = as_factor(numbers)
        if coding.numbers is not None and not coding.labelled:
            coding = replace(coding, numbers={label: float(label) for label in factor.labels})
        return replace(factor, coding=coding)
    array = encoded(array)
    text = cells.trimmed(array.dictionary)
    codes = codes_of(array)
    absent = cells.among(text, report.missing_words)
    if kind is ColumnKind.DATE:
        days, zones = read_moments(text, report.date_form)
        zones = None if zones is None else by_code(zones, codes)
        return Numbers(by_code(np.where(absent, np.nan, days), codes), kind, zones=zones)
    if kind is not ColumnKind.TEXT:
        return Numbers(by_code(np.where(absent, np.nan, _meanings(text, report)), codes), kind)
    place: dict[str, int] = {}
    labels = [report.label(value) for value in text.to_pylist()]
    table = [-1 if gone else place.setdefault(v, len(place)) for v, gone in zip(labels, absent.tolist(), strict=True)]
    if coding.numbers is not None and not coding.labelled:
        coding = replace(coding, numbers=dict(zip(labels, _meanings(text, report).tolist(), strict=True)))
    return Factor(np.array([*table, -1], dtype=np.int32).take(codes, mode="wrap"), list(place), coding=coding)


def _meanings(text: pa.Array, report: ColumnReport) -> Floats:
    if report.durations:
        return read_durations(text)
    if report.kind is ColumnKind.NUMBER or report.numerals:
        return cells.read_numbers(text, report.decimal)
    words = dict.fromkeys((*cells.TRUE_WORDS, "1"), True) | dict.fromkeys((*cells.FALSE_WORDS, "0"), False)
    lower = pc.utf8_lower(text).to_pylist()
    return np.array([(truth_of([word]) or words).get(word, np.nan) for word in lower], dtype=np.float64)
