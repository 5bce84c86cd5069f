"""Read any database through SQLAlchemy, whose drivers give rows of Python values.

A column's type may show only in its last row, and in SQLite it may have several. So each value is written as a string
by itself, and what the column holds is said at the end.
"""

import re
import sqlite3
import threading
import uuid
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from sqlalchemy import URL, Connection, Engine, NullPool, create_engine
from sqlalchemy.exc import NoSuchModuleError

from smr_client.database.query import Query
from smr_client.reading.query_results import PRODUCT, Form, string_field, unmistakable_numerals

_BATCH_CELLS = 2**17
_PRODUCTS = {"sqlite": "SQLite", "postgresql": "PostgreSQL", "mysql": "MySQL", "mariadb": "MariaDB", "oracle": "Oracle"}
_READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    **dict.fromkeys(("postgresql", "oracle"), "SET TRANSACTION READ ONLY"),
    **dict.fromkeys(("mysql", "mariadb"), "SET SESSION TRANSACTION READ ONLY"),
}
_ISO_DATE = r"^(\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?)?$"


def read_rows(url: URL, query: Query, stopped: threading.Event) -> Generator[pa.RecordBatch | None]:
    backend, statement = url.get_backend_name(), query.settings.query
    try:
        engine = _sqlite_engine(url, query, stopped) if backend == "sqlite" else create_engine(url, poolclass=NullPool)
    except NoSuchModuleError:
        raise ImportError(f"SQLAlchemy has no dialect {url.drivername}") from None
    with engine.connect() as connection:  # It ends with a rollback.
        yield None
        connection.execution_options(no_parameters=True)  # So that % and :name mean nothing.
        declared = _declared_types(connection, statement) if backend == "sqlite" else None
        if backend in _READ_ONLY:
            connection.exec_driver_sql(_READ_ONLY[backend])
        with connection.exec_driver_sql(statement, execution_options={"stream_results": True}) as result:
            names = list(result.keys())
            columns = [_SqliteColumn(declared=own) for own in declared] if declared else [_Column() for _ in names]
            for rows in result.partitions(max(1, _BATCH_CELLS // len(names))):
                strings = [column.strings(own) for column, own in zip(columns, zip(*rows, strict=True), strict=True)]
                yield pa.record_batch(strings, names)
        fields = [string_field(name, *column.forms()) for name, column in zip(names, columns, strict=True)]
        yield pa.RecordBatch.from_pylist([], pa.schema(fields, {PRODUCT: _PRODUCTS.get(backend, backend)}))


def _sqlite_engine(url: URL, query: Query, stopped: threading.Event) -> Engine:
    def connect() -> sqlite3.Connection:
        path = query.folder / (url.database or "").removeprefix("file:")
        connection = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=query.settings.connect_timeout)
        connection.set_progress_handler(stopped.is_set, 100_000)
        return connection

    return create_engine("sqlite://", creator=connect, poolclass=NullPool)


def _declared_types(connection: Connection, statement: str) -> list[str]:
    """Python's driver does not tell them, but a view does. A temporary one is no part of the file."""
    connection.exec_driver_sql(f"CREATE TEMP VIEW smr_query AS {statement}")
    return [column.type.upper() for column in connection.exec_driver_sql("PRAGMA temp.table_info(smr_query)")]


@dataclass
class _Column:
    seen: set[Form] = field(default_factory=set)

    def strings(self, values: Sequence[Any]) -> pa.Array:
        types = set(map(type, values)) - {type(None)}
        parts = []
        for own in types:
            form, text = _spelt(own, values if len(types) == 1 else [v if type(v) is own else None for v in values])
            self.seen.add(form)
            parts.append(text)
        return pc.coalesce(*parts) if parts else pa.nulls(len(values), pa.string())

    def forms(self) -> tuple[Form, Form]:
        """Return the column's form, and that for jobs with noise."""
        form = min(self.seen) if len(self.seen) == 1 else Form.LOOSE
        return form, form


@dataclass
class _SqliteColumn(_Column):
    """SQLite has no booleans and no dates, and lets any column hold any type."""

    declared: str = ""  # Empty for an expression.
    only_dates: bool = True

    def strings(self, values: Sequence[Any]) -> pa.Array:
        if "BOOL" in self.declared:
            values = [bool(value) if value in (0, 1) else value for value in values]
        text = super().strings(values)
        self.only_dates = self.only_dates and pc.all(pc.match_substring_regex(text, _ISO_DATE), min_count=0).as_py()
        return text

    def forms(self) -> tuple[Form, Form]:
        form = super().forms()[0]
        if re.search("CHAR|CLOB|TEXT", self.declared):
            return Form.LOOSE if self.only_dates else Form.TEXT, Form.TEXT
        is_no_text = self.only_dates or re.search("INT|REAL|FLOA|DOUB|NUM|DEC|BOOL|DATE|TIME", self.declared)
        return Form.LOOSE if form is Form.TEXT and is_no_text else form, Form.LOOSE


def _spelt(own: type, values: Sequence[Any]) -> tuple[Form, pa.Array]:
    """`values` are of the type `own`, or None."""

    def each(spell: Any) -> pa.Array:
        return pa.array([None if value is None else spell(value) for value in values], pa.string())

    if own is str:
        return Form.TEXT, pa.array(values, pa.string())
    if own is bool:
        return Form.LOOSE, pa.array(values, pa.bool_()).cast(pa.string())
    if issubclass(own, int):
        return Form.NUMERALS, each(str)
    if issubclass(own, Decimal):
        return Form.NUMERALS, unmistakable_numerals(each("{:f}".format))
    if issubclass(own, timedelta):
        return _spelt(float, [None if value is None else value / timedelta(days=1) for value in values])
    if issubclass(own, float):
        return Form.NUMERALS, unmistakable_numerals(pa.array(values, pa.float64()).cast(pa.string()))
    if issubclass(own, date | time):
        return Form.LOOSE, each(own.isoformat)
    if issubclass(own, bytes | bytearray | memoryview):
        return Form.TEXT, each(lambda value: str(uuid.UUID(bytes=bytes(value))) if len(value) == 16 else value.hex())
    return Form.TEXT, each(str)
