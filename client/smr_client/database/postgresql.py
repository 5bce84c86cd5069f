"""Read PostgreSQL through its ADBC driver, which turns a binary COPY into Arrow batches.

The driver gives a type that it does not know as its bytes on the wire, money as cents, and fails on an infinite time.
So the query is wrapped in one that has the server convert such columns.
"""

from collections.abc import Generator
from math import ceil
from urllib.parse import quote, urlencode

import pyarrow as pa
from adbc_driver_postgresql import dbapi
from sqlalchemy import URL

from smr_client.reading.arrow_types import known_zone, stored_values
from smr_client.reading.database_settings import DatabaseSettings
from smr_client.reading.query_results import PRODUCT, Form, string_field

_GRACE_SECONDS = 2  # The site's own limit comes first. These only end what it has left behind.
_FINITE = "CASE {0} WHEN 'infinity' THEN '9999-12-31' WHEN '-infinity' THEN NULL ELSE {0} END"
_ZONED = "timestamp with time zone"
# By type: how to select it, and for strings what they hold. Any other type is text.
_TYPES: dict[str, tuple[str, Form | None]] = {
    **dict.fromkeys(("boolean", "smallint", "integer", "bigint", "real", "double precision"), ("{0}", None)),
    **dict.fromkeys(("date", "timestamp without time zone", _ZONED), (_FINITE, None)),
    **dict.fromkeys(("time without time zone", "time with time zone"), ("{0}::text", Form.LOOSE)),
    **dict.fromkeys(("numeric", "money"), ("{0}::numeric", Form.NUMERALS)),
    "interval": ("extract(epoch FROM {0})::float8 / 86400", None),
}


def read_postgresql(url: URL, settings: DatabaseSettings) -> Generator[pa.RecordBatch | None]:
    with dbapi.connect(_uri(url, settings)) as connection, connection.cursor() as cursor:
        yield None

        def table(statement: str) -> pa.Table:
            cursor.execute(statement)
            return cursor.fetch_arrow_table()

        cursor.execute("SET TRANSACTION READ ONLY")
        limit = min(ceil(1_000 * (settings.timeout + _GRACE_SECONDS)), 2**31 - 1)
        table(  # A stricter limit that the database's administrator has set stands.
            f"SELECT set_config(name, '{limit}', true) FROM pg_settings "
            f"WHERE name = 'statement_timeout' AND setting::bigint NOT BETWEEN 1 AND {limit}"
        )
        zone = table("SELECT current_setting('TimeZone')")[0][0].as_py()
        zone = known_zone(zone) if zone[0].isalpha() else "UTC"  # To PostgreSQL, +03:00 lies west of Greenwich.
        inner = f"(\n{settings.query}\n) AS query"
        names = table(f"SELECT * FROM {inner} LIMIT 0").schema.names
        if not names:
            raise ValueError("it has no columns")
        aliases = [f"c{place}" for place in range(len(names))]
        inner += f" ({', '.join(aliases)})"
        asked = ", ".join(f"pg_typeof(COALESCE({alias}, NULL))::text" for alias in aliases)  # A domain gives its base.
        found = table(f"SELECT {asked} FROM (SELECT) AS one LEFT JOIN (SELECT * FROM {inner} LIMIT 0) AS none ON true")
        types = [column[0].as_py() for column in found.columns]
        ways = [_TYPES.get(name, ("{0}::text", Form.TEXT)) for name in types]
        selected = ", ".join(way.format(alias) for (way, _), alias in zip(ways, aliases, strict=True))
        cursor.execute(f"SELECT {selected} FROM {inner}")
        reader = cursor.fetch_record_batch()
        fields = [
            string_field(name, form) if form else pa.field(name, pa.timestamp("us", zone) if own == _ZONED else given)
            for name, own, (_, form), given in zip(names, types, ways, reader.schema.types, strict=True)
        ]
        schema = pa.schema(fields, {PRODUCT: "PostgreSQL"})
        for batch in reader:
            yield pa.record_batch([*map(stored_values, batch.columns)], schema=schema)
        yield pa.RecordBatch.from_pylist([], schema)


def _uri(url: URL, settings: DatabaseSettings) -> str:
    """Return libpq's form, with every part as an escaped parameter."""
    parameters: dict[str, object] = {"application_name": "smr-client", "client_encoding": "UTF8"}
    parameters["connect_timeout"] = ceil(settings.connect_timeout) + _GRACE_SECONDS
    parameters |= url.translate_connect_args(username="user", database="dbname")
    parameters |= {name: ",".join(values) for name, values in url.normalized_query.items()}
    return f"postgresql://?{urlencode(parameters, quote_via=quote)}"
