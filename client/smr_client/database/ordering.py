"""Write rows in the order of their hashes, with a digest of their values.

A database returns rows in any order. Sorted, the same rows make the same file, and so the same results to the last bit.
It is an external merge sort: runs are sorted in memory and spilled in blocks, which are then merged.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pandas.util import hash_array

from smr_client.design.hashing import Hashes, scramble
from smr_client.reading.cells import mask
from smr_client.reading.query_results import ROWS
from smr_client.reading.raw_columns import codes_of
from smr_client.reading.source import batch_rows

_BATCH_BYTES = 2**24
_SLICES_A_RUN, _LEAST_BLOCKS = 2_048, 16  # Small blocks save memory, but each costs time for each of its columns.
_NULL = np.uint64(0x9E3779B97F4A7C15)


class _Block(NamedTuple):
    first_hash: int
    position: int
    size: int


def write_ordered(batches: Iterable[pa.RecordBatch], path: Path, check: Callable[[int], None]) -> tuple[int, str]:
    """Return the count of rows and the digest. The last batch gives the schema. `check` hears the disk needed."""
    with tempfile.TemporaryFile(dir=path.parent) as spill:
        blocks, rows, text_bytes = [], 0, 0
        for run in _runs(batches):
            schema, rows = run.schema, rows + len(run)
            text_bytes += sum(int(_parts(each)[1].sum()) for each in run.columns if each.type == pa.string())
            hashes = _hashes(run)
            order = np.argsort(hashes)
            run = run.append_column("hash", pa.array(hashes)).take(order)
            step = max(1, len(run) // max(_LEAST_BLOCKS, _SLICES_A_RUN // run.num_columns))
            for start in range(0, len(run), step):
                first = int(hashes[order[start]])
                blocks.append(_Block(first, spill.tell(), spill.write(run.slice(start, step).serialize())))
            check(2 * spill.tell())
        spill.flush()
        size = max(1, min(batch_rows(len(schema)), _BATCH_BYTES * rows // max(1, text_bytes)))
        schema = schema.with_metadata(schema.metadata | {ROWS: str(rows)})
        digests = [[hashlib.sha256() for _ in range(3)] for _ in schema]
        with pa.OSFile(str(path), "wb") as sink, pa.ipc.new_file(sink, schema) as writer:
            for batch in _of_size(_merged(spill.fileno(), blocks, run.schema), size):
                writer.write_batch(pa.record_batch(batch.columns[:-1], schema=schema))
                for column, own in zip(batch.columns[:-1], digests, strict=True):
                    for digest, part in zip(own, _parts(column), strict=True):
                        digest.update(part.data)
    fields = [(field.name, str(field.type), sorted((field.metadata or {}).items())) for field in schema]
    whole = fields, [digest.hexdigest() for own in digests for digest in own]
    return rows, hashlib.sha256(ascii(whole).encode()).hexdigest()


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Join the batches into runs. The last, which may be empty, has the last batch's schema."""
    waiting: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        if size + batch.nbytes > _BATCH_BYTES and waiting:
            yield waiting[0] if len(waiting) == 1 else pa.concat_batches(waiting)
            waiting, size = [], 0
        waiting.append(batch)
        size += batch.nbytes
    yield pa.record_batch(pa.concat_batches(waiting).columns, schema=waiting[-1].schema)


def _merged(spill: int, blocks: list[_Block], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Read the blocks by their first hashes, and pass on the rows that no unread row can come before.

    That leaves at most one block of each run.
    """
    blocks = sorted(blocks)
    held: list[pa.RecordBatch] = []
    room = _BATCH_BYTES
    for block, following in zip_longest(blocks, blocks[1:]):
        held.append(pa.ipc.read_record_batch(os.pread(spill, block.size, block.position), schema))
        room -= block.size
        if room <= 0 or not following:
            rows = pa.concat_batches(held)
            hashes = rows.columns[-1].to_numpy()
            order = np.argsort(hashes)
            ready = np.count_nonzero(hashes <= np.uint64(following.first_hash)) if following else len(rows)
            yield rows.take(order[:ready])
            held = [rows.take(order[ready:])]
            room = max(_BATCH_BYTES, held[0].nbytes)


def _of_size(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.RecordBatch]:
    """Cut at the same rows whatever the runs were, since sums are added piece by piece."""
    rest = None
    for batch in batches:
        rest = batch if rest is None else pa.concat_batches([rest, batch])
        while len(rest) >= size:
            yield rest.slice(0, size)
            rest = rest.slice(size)
    if rest is not None and len(rest):
        yield rest


def _hashes(batch: pa.RecordBatch) -> Hashes:
    hashes = np.zeros(len(batch), np.uint64)
    for column in batch.columns:
        if column.type == pa.string():
            coded = column.view(pa.binary()).dictionary_encode()
            distinct = hash_array(coded.dictionary.to_numpy(zero_copy_only=False), categorize=False)
            hashes += np.append(distinct, _NULL).take(codes_of(coded), mode="wrap")
        else:
            nulls, _, bits = _parts(column)
            hashes += np.where(nulls, _NULL, bits) if column.null_count else bits
        scramble(hashes)
    return hashes


def _parts(column: pa.Array) -> list[np.ndarray]:
    """Return which values are null, their lengths if they vary, and their bits. What lies under a null is left out."""
    nulls = mask(column.is_null()) if column.null_count else np.zeros(len(column), bool)
    if column.type == pa.string():
        _, offsets, data = (text := column.fill_null("") if column.null_count else column).buffers()
        ends = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset) if len(text) else np.zeros(1, np.int32)
        return [nulls, np.diff(ends), np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]]
    width = column.type.bit_width
    bits = pc.cast(column, pa.uint8()) if width == 1 else column.view(pa.type_for_alias(f"uint{width}"))
    return [nulls, np.zeros(0), (bits.fill_null(0) if bits.null_count else bits).to_numpy()]
