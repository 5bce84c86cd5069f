"""Bring a column of any Arrow type to a raw form: float64, float32, bool, date32, timestamp[ms] or text."""

import json
import uuid
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading.cells import mask
from smr_client.reading.encodings import lenient_text
from smr_client.reading.precision import as_doubles
from smr_common.formula.values import MILLISECONDS

_PER_MILLISECOND = {"s": 1e-3, "ms": 1.0, "us": 1e3, "ns": 1e6}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_PERIODS = {"D": MILLISECONDS, "h": 3_600_000, "H": 3_600_000, "min": 60_000, "T": 60_000, "s": 1_000, "S": 1_000}
_BINARY = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_binary_view, pa.types.is_fixed_size_binary)
_STRINGS = {pa.string(): pa.binary(), pa.large_string(): pa.large_binary(), pa.string_view(): pa.binary_view()}


def in_one_chunk(column: pa.ChunkedArray) -> pa.Array:
    if column.num_chunks == 1:
        return column.chunk(0)
    if pa.types.is_dictionary(column.type) and column.type != pa.dictionary(pa.int32(), pa.string()):
        # Together, the dictionaries may outgrow their index.
        return pa.concat_arrays([_decoded(chunk) for chunk in column.chunks])
    return column.combine_chunks()


def _decoded(array: pa.DictionaryArray) -> pa.Array:
    wider = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    values = array.dictionary
    return values.cast(wider.get(values.type, values.type)).take(array.indices)


def stored_values(array: pa.Array) -> pa.Array:
    """Undo a dictionary, unless it is one of plain text, and an extension type."""
    if pa.types.is_dictionary(array.type):
        is_plain = array.type.value_type == pa.string() and not array.dictionary.null_count
        return array if is_plain and _is_valid(array.dictionary) else stored_values(_decoded(array))
    if isinstance(array.type, pa.BaseExtensionType):
        return array.storage.cast(pa.bool_()) if array.type.extension_name == "arrow.bool8" else array.storage
    return array


def raw_form(array: pa.Array) -> pa.Array | None:
    """`array` comes from `stored_values`. A duration becomes days."""
    types, kind = pa.types, array.type
    if types.is_dictionary(kind) or types.is_boolean(kind) or kind == pa.float32():
        return array  # Codes for missing must be compared at a float's own width.
    if types.is_decimal(kind) or kind == pa.float16():
        return pa.array(as_doubles(array), from_pandas=True)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_null(kind):
        return array.cast(pa.float64(), safe=False)
    if types.is_date(kind):
        return array.cast(pa.date32(), safe=False)
    if types.is_timestamp(kind):
        return array.cast(pa.timestamp("ms", known_zone(kind.tz)), safe=False)
    if types.is_duration(kind):
        milliseconds = np.rint(as_doubles(array.cast(pa.int64())) / _PER_MILLISECOND[kind.unit])
        return pa.array(milliseconds / MILLISECONDS, from_pandas=True)
    if any(is_kind(kind) for is_kind in _BINARY):
        return _from_bytes(array)
    if kind in _STRINGS and not _is_valid(array):
        return _from_bytes(array.view(_STRINGS[kind]))
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None if types.is_nested(kind) else array.cast(pa.string())
    return None


def _is_valid(text: pa.Array) -> bool:
    try:
        text.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def known_zone(zone: str | None) -> str | None:
    try:
        pc.local_timestamp(pa.array([0], pa.timestamp("ms", zone)))
    except pa.ArrowInvalid:
        return "UTC"
    return zone


def _from_bytes(array: pa.Array) -> pa.Array:
    is_uuid = array.type == pa.binary(16)
    coded = array.cast(pa.large_binary()).dictionary_encode()
    texts = [str(uuid.UUID(bytes=cell)) if is_uuid else lenient_text(cell) for cell in coded.dictionary.to_pylist()]
    return pa.DictionaryArray.from_arrays(coded.indices, pa.array(texts, pa.string()))


def long_integers(array: pa.Array) -> pa.Array | None:
    """Return the digits of the whole numbers that no float holds, with null for the others; None if there are none."""
    kind = array.type
    if kind not in (pa.int64(), pa.uint64()) and not (pa.types.is_decimal(kind) and kind.scale == 0):
        return None
    sizes = pc.abs(array.cast(pa.float64(), safe=False))
    is_long = pc.greater_equal(sizes, float(2**53))
    return pc.if_else(is_long, array.cast(pa.string()), None) if mask(is_long).any() else None


def period_frequency(field: pa.Field) -> str | None:
    """Return the frequency of a column of pandas periods. Its type says so only where pandas has been loaded."""
    metadata = field.metadata or {}
    if isinstance(field.type, pa.ExtensionType) and field.type.extension_name == "pandas.period":
        return str(json.loads(field.type.__arrow_ext_serialize__())["freq"])
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
    return None


def period_starts(column: pa.ChunkedArray, frequency: str) -> pa.Array:
    """Return the moment at which each period starts. pandas counts periods from 1970."""
    array = stored_values(in_one_chunk(column))
    counts = array.fill_null(0).to_numpy()
    absent = mask(array.is_null()) | (counts == np.iinfo(np.int64).min)
    unit, _, end = frequency.lstrip("0123456789").partition("-")
    if unit in ("M", "Q", "Y", "A"):
        months = counts * {"M": 1, "Q": 3}.get(unit, 12) - (11 - _MONTHS.index(end or "DEC"))
        starts = np.where(absent, 0, months).astype("datetime64[M]").astype("datetime64[ms]").astype(np.int64)
    elif unit == "W":
        starts = (7 * counts - 9 + (_WEEKDAYS.index(end or "SUN") + 1) % 7 - 1) * MILLISECONDS
    elif unit in _PERIODS:
        starts = counts * _PERIODS[unit]
    else:
        return pa.nulls(len(array), pa.list_(pa.null()))  # Of no use, as any nested column.
    return pa.array(starts, pa.timestamp("ms"), mask=absent)
