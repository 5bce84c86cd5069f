"""Which dictionaries of a Parquet or Arrow file declare an order of levels, and which are only an encoding."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress

import pyarrow as pa

from smr_client.reading.source import MOST_LABELS, Orders


def categorical_places(schema: pa.Schema) -> set[int]:
    """Return the columns that pandas, R or Polars wrote as a factor, or that Arrow marks as ordered."""
    in_pandas: set[str] = set()
    with suppress(ValueError, KeyError, TypeError):
        columns = json.loads((schema.metadata or {})[b"pandas"])["columns"]
        in_pandas = {c.get("field_name", c["name"]) for c in columns if c["pandas_type"] == "categorical"}
    return {place for place, field in enumerate(schema) if field.name in in_pandas or _is_factor(field, schema)}


def _is_factor(field: pa.Field, schema: pa.Schema) -> bool:
    if not pa.types.is_dictionary(field.type):
        return False
    # R may leave no metadata, but gives a factor the narrowest index. Encoders use 32 bits.
    from_r = b"r" in (schema.metadata or {}) or field.type.index_type == pa.int8()
    return field.type.ordered or from_r or any(key.startswith(b"_PL_ENUM") for key in field.metadata or ())


def noting_orders(batches: Iterable[pa.RecordBatch], places: set[int], orders: Orders) -> Iterator[pa.RecordBatch]:
    """Pass the batches on, and add each new dictionary of the columns at `places` to `orders`."""
    latest: dict[int, pa.Array] = {}
    for batch in batches:
        for place in places:
            column = batch.column(place)
            if pa.types.is_dictionary(column.type) and len(column.dictionary) <= MOST_LABELS:
                if place not in latest or not latest[place].equals(column.dictionary):
                    orders.setdefault(place, []).append(column.dictionary)
                latest[place] = column.dictionary
        yield batch
