"""Read Parquet and Arrow files."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from smr_client.reading.folder import DataFile
from smr_client.reading.headers import clean_header
from smr_client.reading.source import Source, batch_rows


def open_parquet(file: DataFile) -> Source:
    schema = pq.read_schema(file.path)

    def batches() -> Iterator[pa.RecordBatch]:
        with pq.ParquetFile(file.path, buffer_size=2**16, pre_buffer=False) as parquet:
            yield from parquet.iter_batches(batch_rows(len(schema)))

    return replace(source_of("Parquet", schema, batches()), total_rows=pq.read_metadata(file.path).num_rows)


def open_arrow(file: DataFile) -> Source:
    # Not memory-mapped: a file that shrinks under a mapping kills the process.
    try:
        reader = pa.ipc.open_file(pa.OSFile(str(file.path)))
        batches = map(reader.get_batch, range(reader.num_record_batches))
    except pa.ArrowInvalid:
        batches = reader = pa.ipc.open_stream(pa.OSFile(str(file.path)))
    return source_of("Arrow", reader.schema, batches)


def source_of(name: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Source:
    return Source(name, [clean_header(header) for header in schema.names], _even(batches, batch_rows(len(schema))))


def _even(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[Callable[[], pa.Table]]:
    """Cut long batches and join short ones."""
    waiting: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        for start in range(0, len(batch), size):
            waiting.append(batch.slice(start, size))
            rows += len(waiting[-1])
            if rows > size // 2:
                yield partial(pa.Table.from_batches, waiting)
                waiting, rows = [], 0
    if waiting:
        yield partial(pa.Table.from_batches, waiting)
