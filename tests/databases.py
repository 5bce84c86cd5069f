"""Folders whose dataset.yaml names a database."""

import sqlite3
from contextlib import closing

import pandas as pd
import pytest
import yaml

from smr_client.cache.database_snapshots import SnapshotStore
from smr_client.database.query import Query
from smr_common.refusals import Refusal
from tables import read, snapshot_of
from tests.harness.postgres import PASSWORD


def name_database(folder, url, query="SELECT * FROM t", settings=None, **keys):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "dataset.yaml").write_text(
        yaml.safe_dump({"database": {"url": url, "query": query} | keys} | (settings or {}))
    )
    return folder


def on_postgres(folder, server, query, settings=None, password=PASSWORD, **keys):
    url = server.url if keys.get("arrow", True) else server.url.replace("postgresql", "postgresql+psycopg")
    name_database(folder, url, query, settings, password_file="password.txt", **keys)
    (folder / "password.txt").write_text(f"{password}\n")
    (folder / "password.txt").chmod(0o600)
    return folder


def on_sqlite(folder, rows, query="SELECT * FROM t", settings=None, **keys):
    name_database(folder, "sqlite:///rows.db", query, settings, **keys)
    fill_sqlite(folder, rows)
    return folder


def fill_sqlite(folder, rows):
    """`rows` is a frame, which replaces the table t, or a script."""
    with closing(sqlite3.connect(folder / "rows.db")) as connection:
        if isinstance(rows, str):
            connection.executescript(rows)
        else:
            rows.to_sql("t", connection, index=False, if_exists="replace")


def refresh(folder, cache=None):
    return SnapshotStore(cache or folder / ".cache").refresh(Query.of(folder))


def values(folder, name):
    """Return a column as a fit would get it, in the order of the column n."""
    return [None if pd.isna(value) else value for value in read(folder, "n", name).sort_values("n")[name]]


def refusal_of(folder):
    with pytest.raises(Refusal) as raised:
        snapshot_of(folder)
    return raised.value
