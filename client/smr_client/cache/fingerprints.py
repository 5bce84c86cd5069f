"""A hash of each whole row, by which the ledger knows it whatever its file, place or column order."""

import numpy as np
import pyarrow as pa

from smr_client.design.hashing import Hashes, hash_text, scramble
from smr_client.reading import cells
from smr_client.reading.conversion import unscaled
from smr_client.reading.raw_columns import codes_of, is_dated, is_text
from smr_client.reading.reports import ColumnReport
from smr_common.formula.columns import ColumnKind, loose_key
from smr_common.formula.values import Numbers

_TILE = 2**14
_TEXT_BYTES = 64
_HALF = np.uint64(32)
_MISSING = np.array([np.nan]).view(np.uint64)


def fingerprints(batch: pa.RecordBatch, reports: list[ColumnReport]) -> Hashes:
    """A missing value adds nothing, so neither does an empty column."""
    columns = [
        (_bits(array, report), np.uint64(hash_text(loose_key(report.name))))
        for array, report in zip(batch.columns, reports, strict=True)
        if report.kind is not ColumnKind.EMPTY
    ]
    nothing = sum(((_MISSING + (_MISSING >> _HALF)) * salt for _, salt in columns), np.zeros(1, dtype=np.uint64))
    hashes = np.full(len(batch), -nothing)
    for start in range(0, len(batch), _TILE):
        tile = hashes[start : start + _TILE]
        for bits, salt in columns:
            folded = bits[start : start + _TILE] >> _HALF  # A small whole number has only its top bits set.
            folded += bits[start : start + _TILE]
            folded *= salt
            tile += folded
        scramble(tile)
    return hashes


def _bits(array: pa.Array, report: ColumnReport) -> Hashes:
    if report.single_precision:  # Ledgers know it by its stored value, not by the decimal that it stands for.
        array = array.cast(pa.float32(), safe=False).cast(pa.float64())
    if not is_text(array) or report.numerals or report.kind not in (ColumnKind.TEXT, ColumnKind.UNUSABLE):
        is_date = report.kind is ColumnKind.DATE or is_dated(array)
        values = unscaled(array, report, ColumnKind.DATE if is_date else ColumnKind.NUMBER)
        assert isinstance(values, Numbers)
        data = np.floor(values.data) if is_date else values.data  # Ledgers know a timestamp by its day.
        if report.kind is not ColumnKind.TEXT or report.numerals:
            return data.view(np.uint64)
        array = pa.array(data, from_pandas=True).cast(pa.string())
    if pa.types.is_dictionary(array.type):
        table = np.append(_hash_strings(array.dictionary, report), _MISSING)
        return table.take(codes_of(array), mode="wrap")
    return _hash_strings(array, report)


def _hash_strings(text: pa.Array, report: ColumnReport) -> Hashes:
    """Hash each string's length and first bytes, eight at a time."""
    text = cells.trimmed(text).fill_null("")
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(text) + 1, 4 * text.offset)
    padded = (b"" if data is None else data.to_pybytes()) + bytes(8 + _TEXT_BYTES)
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    masks = np.array([2 ** (8 * count) - 1 for count in range(9)], dtype=np.uint64)
    lengths = np.diff(offsets)
    hashes = lengths.astype(np.uint64)
    for done in range(0, min(_TEXT_BYTES, int(lengths.max(initial=0))), 8):
        word = words[offsets[:-1] + done] & masks.take(lengths - done, mode="clip")
        hashes += scramble(word) * np.uint64(hash_text(str(done)))
    hashes[cells.among(text, report.missing_words or ("",))] = _MISSING[0]
    return hashes
