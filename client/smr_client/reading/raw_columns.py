"""Bring a column of any Arrow type to one of the raw forms: float64, float32, bool, date32 or text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.dates import spell_day_numbers
from smr_client.reading.missing_codes import without_missing_codes
from smr_client.reading.precision import as_doubles
from smr_common.arrays import Ints
from smr_common.formula.labels import number_label, text_label

PROBE = 64


def is_text(array: pa.Array) -> bool:
    return bool(pa.types.is_dictionary(array.type) or pa.types.is_string(array.type))


def encoded(array: pa.Array) -> pa.DictionaryArray:
    return array if pa.types.is_dictionary(array.type) else array.dictionary_encode()


def codes_of(array: pa.DictionaryArray, missing: int = -1) -> Ints:
    codes = array.indices.cast(pa.int32())
    return np.asarray((codes.fill_null(missing) if codes.null_count else codes).to_numpy())


def raw_column(column: pa.ChunkedArray, settings: ColumnSettings) -> pa.Array | None:
    """Return the column in a raw form with the operator's codes applied, or None if it has no such form."""
    array = _plain_type(column.chunk(0) if column.num_chunks == 1 else column.combine_chunks())
    if array is None:
        return None
    array = without_missing_codes(array, settings)
    numbered_dates = (settings.kind == "date" or settings.origin) and not settings.date_format
    if pa.types.is_floating(array.type) and (settings.codes or settings.date_format or numbered_dates):
        numbers = pc.if_else(pc.is_nan(array), None, array).dictionary_encode()
        labels = [unmistakable(value) for value in as_doubles(numbers.dictionary).tolist()]
        array = pa.DictionaryArray.from_arrays(numbers.indices, pa.array(labels, pa.string()))
    if not is_text(array):
        return array
    if settings.codes or settings.missing or settings.case in ("lower", "upper"):
        array = _recoded(encoded(array), settings)
    if numbered_dates:
        array = encoded(array)
        dates = spell_day_numbers(cells.trimmed(array.dictionary), settings.origin)
        return dates.take(array.indices).dictionary_encode()
    return array if settings.kind or settings.date_format else _integers(array)


def level_labels(values: pa.Array, settings: ColumnSettings) -> tuple[str, ...]:
    """Return the levels that these stored values become, in their order."""
    raw = raw_column(pa.chunked_array([values]), settings)
    if raw is not None and is_text(raw):
        labels = map(text_label, cells.trimmed(raw.cast(pa.string()).drop_null()).to_pylist())
    elif raw is not None and pa.types.is_floating(raw.type):
        labels = map(number_label, as_doubles(raw.drop_null()).tolist())
    else:
        return ()
    return tuple(dict.fromkeys(filter(None, labels)))


def unmistakable(value: float) -> str:
    """Write a stored number as text in which the point cannot be taken for a thousands separator."""
    text = number_label(value) if value.is_integer() else repr(value)
    return text + "0" if text[-4:-3] == "." and text[-3:].isdigit() else text


def _plain_type(array: pa.Array) -> pa.Array | None:
    types, kind = pa.types, array.type
    if types.is_dictionary(kind):
        plain = kind.value_type == pa.string() and not array.dictionary.null_count
        return array if plain else _plain_type(array.dictionary_decode())
    if kind == pa.float32():  # Codes for missing must be compared at this width.
        return array
    if types.is_decimal(kind) or kind == pa.float16():
        return pa.array(as_doubles(array), from_pandas=True)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_null(kind):
        return array.cast(pa.float64(), safe=False)
    if types.is_timestamp(kind) or types.is_date(kind):
        return array.cast(pa.date32(), safe=False)
    if types.is_boolean(kind):
        return array
    if types.is_duration(kind) or types.is_nested(kind):
        return None
    try:
        return array.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _integers(text: pa.Array) -> pa.Array:
    """Return plain whole numbers as floats, and any other text as it is."""
    if pa.types.is_dictionary(text.type):
        return text
    try:
        text.slice(0, PROBE).cast(pa.int64())  # A failing cast still tries every row.
        integers = text.cast(pa.int64())
    except pa.ArrowInvalid:
        return text
    _, offset_buffer, data = text.buffers()
    if data is not None and data.size:
        offsets = np.frombuffer(offset_buffer, np.int32, len(text) + 1, 4 * text.offset)
        lengths = np.diff(offsets)
        first = np.frombuffer(data, np.uint8).take(offsets[:-1], mode="clip")
        if lengths.max() > 15 or ((first == ord("0")) & (lengths > 1)).any():
            return text
    return integers.cast(pa.float64(), safe=False)


def _recoded(array: pa.DictionaryArray, settings: ColumnSettings) -> pa.Array:
    def fold(text: str) -> str:
        label = text_label(text)
        return {"lower": label.lower(), "upper": label.upper()}.get(settings.case or "", label)

    codes = {fold(code): meaning for code, meaning in settings.codes.items()}
    codes |= {fold(code): "" for code in settings.missing}
    values = []
    for value in cells.trimmed(array.dictionary).to_pylist():
        keep = settings.case not in ("lower", "upper") or value in cells.MISSING
        values.append(codes.get(fold(value), value if keep else fold(value)))
    return pa.array(values, pa.string()).take(array.indices).dictionary_encode()
