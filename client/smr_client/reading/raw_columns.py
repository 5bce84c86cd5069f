"""A column in a raw form, with the operator's codes applied."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.arrow_types import in_one_chunk, long_integers, raw_form, stored_values
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.dates import spell_day_numbers
from smr_client.reading.missing_codes import without_missing_codes
from smr_client.reading.precision import as_doubles
from smr_common.arrays import Ints
from smr_common.formula.labels import are_codes, number_label, text_label, verbatim_label

PROBE = 64


def is_text(array: pa.Array) -> bool:
    return bool(pa.types.is_dictionary(array.type) or pa.types.is_string(array.type))


def is_dated(array: pa.Array) -> bool:
    return bool(array.type == pa.date32() or pa.types.is_timestamp(array.type))


def encoded(array: pa.Array) -> pa.DictionaryArray:
    return array if pa.types.is_dictionary(array.type) else array.dictionary_encode()


def with_values(array: pa.DictionaryArray, values: pa.Array) -> pa.DictionaryArray:
    """Replace the dictionary. Arrow's `take` would set aside the values' mean length for every row."""
    distinct = values.dictionary_encode()
    return pa.DictionaryArray.from_arrays(distinct.indices.take(array.indices), distinct.dictionary)


def codes_of(array: pa.DictionaryArray, missing: int = -1) -> Ints:
    codes = array.indices.cast(pa.int32())
    return np.asarray((codes.fill_null(missing) if codes.null_count else codes).to_numpy())


def raw_column(column: pa.ChunkedArray, settings: ColumnSettings, used: set[str] | None = None) -> pa.Array | None:
    """Return the column in a raw form, or None if it has none. The keys of `codes` that it has go into `used`."""
    stored = stored_values(in_one_chunk(column))
    array = raw_form(stored)
    if array is None:
        return None
    array = without_missing_codes(array, settings)
    numbered_dates = (settings.kind == "date" or settings.origin) and not settings.date_format
    if (digits := long_integers(stored)) is not None:
        array = pc.if_else(array.is_valid(), pc.coalesce(digits, _as_text(array).cast(pa.string())), None)
    elif pa.types.is_floating(array.type) and (settings.codes or settings.date_format or numbered_dates):
        array = _as_text(array)
    if not is_text(array):
        return array
    if settings.codes or settings.missing or settings.case in ("lower", "upper"):
        array = _recoded(encoded(array), settings, set() if used is None else used)
    if numbered_dates:
        array = encoded(array)
        dates = spell_day_numbers(cells.trimmed(array.dictionary), settings.origin)
        return with_values(array, dates)
    return array


def widened(array: pa.Array) -> pa.Array:
    """Return 32-bit floats as the decimals that they stand for."""
    if array.type != pa.float32():
        return array
    return pa.array(as_doubles(array), mask=cells.mask(array.is_null()) if array.null_count else None)


def level_labels(values: pa.Array, settings: ColumnSettings) -> tuple[str, ...]:
    """Return the levels that these stored values become, in their order."""
    raw = raw_column(pa.chunked_array([values]), settings)
    if raw is not None and is_text(raw):
        labels = map(verbatim_label, cells.trimmed(raw.cast(pa.string()).drop_null()).to_pylist())
    elif raw is not None and pa.types.is_floating(raw.type):
        labels = map(number_label, as_doubles(raw.drop_null()).tolist())
    else:
        return ()
    return tuple(dict.fromkeys(filter(None, labels)))


def unmistakable(value: float) -> str:
    """Write a stored number as text in which the point cannot be taken for a thousands separator."""
    text = number_label(value) if value.is_integer() else repr(value)
    return text + "e0" if text[-4:-3] == "." and text[-3:].isdigit() and abs(value) < 1000 else text


def _as_text(array: pa.Array) -> pa.DictionaryArray:
    numbers = pc.if_else(pc.is_nan(array), None, array).dictionary_encode()
    labels = [unmistakable(value) for value in as_doubles(numbers.dictionary).tolist()]
    return pa.DictionaryArray.from_arrays(numbers.indices, pa.array(labels, pa.string()))


def whole_numbers(text: pa.Array) -> pa.Array:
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


def _recoded(array: pa.DictionaryArray, settings: ColumnSettings, used: set[str]) -> pa.Array:
    is_exact = settings.kind == "text" and are_codes([*settings.codes, *settings.missing])

    def fold(text: str) -> str:
        # Among declared text, 345.10 is another code than 345.1, but 1.0 is still 1.
        label = verbatim_label(text)
        if not is_exact and (settings.kind != "text" or text_label(label).lstrip("-").isdecimal()):
            label = text_label(label)
        return {"lower": label.lower(), "upper": label.upper()}.get(settings.case or "", label)

    codes = {fold(code): meaning for code, meaning in settings.codes.items()}
    codes |= {fold(code): "" for code in settings.missing}
    values, texts = [], cells.trimmed(array.dictionary).to_pylist()
    seen = set(map(fold, texts)) if settings.codes else ()
    used.update(code for code in settings.codes if fold(code) in seen)
    for value in texts:
        keep = settings.case not in ("lower", "upper") or value in cells.MISSING
        folded = value.lower() if settings.case == "lower" else value.upper()
        values.append(codes.get(fold(value), value if keep or verbatim_label(value) == value[:-2] else folded))
    return with_values(array, pa.array(values, pa.string()))
