"""Read Parquet and Arrow files."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from smr_client.reading.arrow_types import period_frequency, period_starts
from smr_client.reading.declared_orders import categorical_places, noting_orders
from smr_client.reading.folder import DataFile
from smr_client.reading.headers import clean_header
from smr_client.reading.source import Orders, Source, batch_rows


def open_parquet(file: DataFile) -> Source:
    schema, metadata = pq.read_schema(file.path), pq.read_metadata(file.path)
    factors = {schema.names[place]: place for place in categorical_places(schema) if _is_text(schema.types[place])}
    lost = _without_dictionary(metadata) & set(factors) if factors else set()

    def batches() -> Iterator[pa.RecordBatch]:
        with pq.ParquetFile(
            file.path,
            read_dictionary=list(factors),
            buffer_size=2**16,
            pre_buffer=False,
            coerce_int96_timestamp_unit="ms",  # Nanoseconds wrap around outside the years 1677 to 2262.
        ) as parquet:
            yield from parquet.iter_batches(batch_rows(len(schema)))

    source = source_of("Parquet", schema, batches(), {place for name, place in factors.items() if name not in lost})
    source.warnings += [
        f"`{name}` was saved without its order of levels; `levels` in dataset.yaml sets one" for name in sorted(lost)
    ]
    return replace(source, total_rows=metadata.num_rows)


def _is_text(kind: pa.DataType) -> bool:
    return (kind.value_type if pa.types.is_dictionary(kind) else kind) in (pa.string(), pa.large_string())


def _without_dictionary(metadata: pq.FileMetaData) -> set[str]:
    """Read as a dictionary, such a column would list its values as they first appear."""
    groups = (metadata.row_group(index) for index in range(metadata.num_row_groups))
    chunks = (group.column(index) for group in groups if group.num_rows for index in range(group.num_columns))
    return {chunk.path_in_schema for chunk in chunks if not any("DICTIONARY" in name for name in chunk.encodings)}


def open_arrow(file: DataFile) -> Source:
    # Not memory-mapped: a file that shrinks under a mapping kills the process.
    try:
        reader = pa.ipc.open_file(pa.OSFile(str(file.path)))
        batches = map(reader.get_batch, range(reader.num_record_batches))
    except pa.ArrowInvalid:
        batches = reader = pa.ipc.open_stream(pa.OSFile(str(file.path)))
    return source_of("Arrow", reader.schema, batches, categorical_places(reader.schema))


def source_of(name: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], factors: set[int]) -> Source:
    """The dictionaries of the columns at the places `factors` declare their order of levels."""
    orders: Orders = {}
    periods = {place: frequency for place, field in enumerate(schema) if (frequency := period_frequency(field))}
    even = _even(noting_orders(batches, factors, orders), batch_rows(len(schema)))
    tables = (partial(_table, some, periods) for some in even)
    return Source(name, [clean_header(header) for header in schema.names], tables, orders=orders, is_typed=True)


def _table(batches: list[pa.RecordBatch], periods: dict[int, str]) -> pa.Table:
    table = pa.Table.from_batches(batches)
    for place, frequency in periods.items():
        table = table.set_column(place, table.field(place).name, period_starts(table.column(place), frequency))
    return table


def _even(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[list[pa.RecordBatch]]:
    """Cut long batches and join short ones."""
    waiting: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        for start in range(0, len(batch), size):
            waiting.append(batch.slice(start, size))
            rows += len(waiting[-1])
            if rows > size // 2:
                yield waiting
                waiting, rows = [], 0
    if waiting:
        yield waiting
