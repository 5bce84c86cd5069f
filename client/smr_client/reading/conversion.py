"""Turn a raw column into values, as its report says."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.dates import read_dates
from smr_client.reading.raw_columns import codes_of, encoded, is_text
from smr_client.reading.reports import ColumnReport
from smr_common.arrays import Floats
from smr_common.formula.columns import Kind
from smr_common.formula.labels import text_label, truth_of
from smr_common.formula.values import Factor, Numbers, Values, as_factor


def nothing(rows: int, kind: Kind) -> Values:
    return Factor(np.full(rows, -1), ()) if kind is Kind.TEXT else Numbers(np.full(rows, np.nan), kind)


def convert(array: pa.Array, report: ColumnReport, kind: Kind) -> Values:
    """Return the values as `kind`, which is the report's own or what the site's files agree on."""
    if report.kind is Kind.EMPTY:
        return nothing(len(array), kind)
    if not is_text(array):
        stored = {pa.bool_(): Kind.BOOLEAN, pa.date32(): Kind.DATE}.get(array.type, Kind.NUMBER)
        plain = array.cast(pa.int32()) if stored is Kind.DATE else array
        data = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return as_factor(Numbers(data, stored)) if kind is Kind.TEXT else Numbers(data, kind)
    array = encoded(array)
    text = cells.trimmed(array.dictionary)
    codes = codes_of(array)
    absent = cells.among(text, report.missing_words)
    if kind is not Kind.TEXT:
        meanings = np.where(absent, np.nan, _meanings(text, report))
        return Numbers(np.append(meanings, np.nan).take(codes, mode="wrap"), kind)
    place: dict[str, int] = {}
    table = [
        -1 if gone else place.setdefault(text_label(value), len(place))
        for value, gone in zip(text.to_pylist(), absent.tolist(), strict=True)
    ]
    return Factor(np.array([*table, -1], dtype=np.int32).take(codes, mode="wrap"), list(place))


def _meanings(text: pa.Array, report: ColumnReport) -> Floats:
    if report.kind is Kind.NUMBER:
        return cells.read_numbers(text, report.decimal)
    if report.kind is Kind.DATE:
        return read_dates(text, report.date_form)
    words = dict.fromkeys((*cells.TRUE_WORDS, "1"), True) | dict.fromkeys((*cells.FALSE_WORDS, "0"), False)
    lower = pc.utf8_lower(text).to_pylist()
    return np.array([(truth_of([word]) or words).get(word, np.nan) for word in lower], dtype=np.float64)
