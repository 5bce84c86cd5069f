"""What an operator reads when the database or its settings are at fault, and that no password is in it."""

import socket
import sqlite3
import sys
import traceback
from contextlib import closing

import pytest

from databases import name_database, on_postgres, on_sqlite, refresh, refusal_of, values
from smr_client.operator_tools.inspection import inspect_folder, render_inspection
from smr_client.reading.database_settings import DatabaseSettings
from smr_common.refusals import Code, Refusal
from support import ROOT
from tests.harness.cluster import until
from tests.harness.postgres import PASSWORD

ONE_ROW = "CREATE TABLE t (n); INSERT INTO t VALUES (1)"


def all_of(error):
    return "".join(traceback.format_exception(error)) + repr(error.args) + repr(error.__context__)


def test_the_password_comes_from_a_file_or_a_variable(tmp_path, postgres, monkeypatch):
    from_file = on_postgres(tmp_path / "a", postgres, "SELECT 1 AS n")
    (from_file / "password.txt").write_bytes(f"\ufeff{PASSWORD}\r\n".encode())
    from_variable = name_database(tmp_path / "b", postgres.url, "SELECT 1 AS n", password_env="WARD_SECRET")
    assert "WARD_SECRET, which `password_env` names, is not set" in refusal_of(from_variable).detail
    monkeypatch.setenv("WARD_SECRET", PASSWORD)
    assert refresh(from_file).digest == refresh(from_variable).digest
    assert inspect_folder(from_file)["warnings"] == []
    (from_file / "password.txt").chmod(0o644)
    assert "Every user can read the password" in render_inspection(inspect_folder(from_file))


@pytest.mark.parametrize("content", [b"", b"\n", b"hunter2\nhunter2\n", b"hunter2\xff", "hunter2".encode("utf-16")])
def test_a_password_file_with_something_else_in_it(tmp_path, content):
    name_database(tmp_path, "postgresql://u@127.0.0.1:1/d", password_file="key")
    assert "Cannot read" in refusal_of(tmp_path).detail
    (tmp_path / "key").write_bytes(content)
    refusal = refusal_of(tmp_path)
    assert "must hold just the password" in refusal.detail and "hunter2" not in all_of(refusal)


def test_a_refused_login(tmp_path, postgres, arrow):
    refusal = refusal_of(on_postgres(tmp_path, postgres, "SELECT 1", password="hunter2 %zz'&", arrow=arrow))
    assert f"Cannot connect to the postgresql database 127.0.0.1:{postgres.port}/postgres" in refusal.detail
    assert 'password authentication failed for user "analytics"' in refusal.detail
    assert "hunter2" not in all_of(refusal)


def test_an_error_that_repeats_the_password_is_shown_without_it(tmp_path, postgres, arrow):
    postgres.execute("DROP TABLE IF EXISTS echo; CREATE TABLE echo (said text)")
    with postgres.connect() as connection:
        connection.execute("INSERT INTO echo VALUES (%s)", [PASSWORD])
    refusal = refusal_of(on_postgres(tmp_path, postgres, "SELECT said::int FROM echo", arrow=arrow))
    assert 'invalid input syntax for type integer: "***"' in refusal.detail


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("database: {url: 'postgresql://u:hunter2@127.0.0.1:1/d', query: SELECT 1}", "`password_file`"),
        ("database: {url: 'postgresql://u:a@hunter2/x@127.0.0.1:1/d', query: SELECT 1}", "`password_file`"),
        ("database: {url: 'postgresql://u@127.0.0.1:1/d?password=hunter2', query: SELECT 1}", "`password_file`"),
        (
            "database: {url: 'mssql+pyodbc:///?odbc_connect=UID%3Du%3BPWD%3Dhunter2', query: SELECT 1}",
            "`password_file`",
        ),
        ("database: {url: 'sqlite:///d', query: SELECT 1, password: hunter2}", "`password_file`"),
        ("database: {url: postgresql://u:a,hunter2@127.0.0.1:1/d, query: SELECT 1}", "quote any value with a comma"),
        ("database: {url: postgresql://u:hunter2{@127.0.0.1:1/d, query: SELECT 1}", "not valid YAML near line 1"),
        ("database:\n  url: postgresql://u:hunter2 #x@127.0.0.1:1/d\n  query: SELECT 1", "no SQLAlchemy URL"),
        ("database:\n  url: sqlite:///d\n  password: *hunter2", "not valid YAML near line 3"),
        ("database: postgresql://u:hunter2@127.0.0.1:1/d", "give its `url` and its `query`"),
        ("database: {url: 'host=127.0.0.1 hunter2', query: SELECT 1}", "no SQLAlchemy URL"),
        ("database:", "give its `url` and its `query`"),
        ("database: {url: 'sqlite:///d', qurey: SELECT 1}", "did you mean `query`"),
        ("database: {url: 'sqlite:///d', query: ' ; '}", "give a SELECT statement"),
        ("database: {url: 'sqlite:///d', query: SELECT 1, refresh: daily}", "such as 30s, 15m, 12h or 7d"),
        ("database: {url: 'sqlite:///d', query: SELECT 1, password_file: a, password_env: B}", "not both"),
    ],
)
def test_bad_settings_are_explained_and_never_quoted(tmp_path, text, advice):
    (tmp_path / "dataset.yaml").write_text(text)
    refusal = refusal_of(tmp_path)
    assert refusal.reason is Code.BAD_DATASET_FILE and advice in refusal.detail
    assert "hunter2" not in all_of(refusal)


def test_a_database_that_is_down_or_silent(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        name_database(tmp_path, f"postgresql://u@127.0.0.1:{silent.getsockname()[1]}/d", connect_timeout=1)
        (problem,) = inspect_folder(tmp_path)["problems"]
        assert "No answer came" in problem["detail"] and "`connect_timeout`" in problem["detail"]
    assert "Connection refused" in render_inspection(inspect_folder(tmp_path))


def test_a_slow_query_is_ended_at_the_server_too(tmp_path, postgres):
    refusal = refusal_of(on_postgres(tmp_path, postgres, "SELECT pg_sleep(600)::text AS n", timeout=1))
    assert "took over 1 s" in refusal.detail and "`timeout`" in refusal.detail
    until(lambda: not postgres.execute("SELECT 1 FROM pg_stat_activity WHERE application_name = 'smr-client'"), 60)


def test_sqlite_that_is_slow_locked_missing_or_something_else(tmp_path):
    endless = "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s) SELECT max(n) FROM s"
    assert "took over 1 s" in refusal_of(on_sqlite(tmp_path, ONE_ROW, endless, timeout=1)).detail
    with closing(sqlite3.connect(tmp_path / "rows.db")) as writer:
        writer.execute("BEGIN EXCLUSIVE")
        assert (
            "database is locked" in refusal_of(name_database(tmp_path, "sqlite:///rows.db", connect_timeout=1)).detail
        )
    assert "unable to open" in refusal_of(name_database(tmp_path, "sqlite:///other.db")).detail
    assert not (tmp_path / "other.db").exists()
    assert "not a database" in refusal_of(name_database(tmp_path, "sqlite:///dataset.yaml")).detail


WRITES = ["DELETE FROM t RETURNING n", "SELECT n FROM t; DELETE FROM t", "DROP TABLE t"]


def test_postgresql_is_never_written_to(tmp_path, postgres, arrow):
    postgres.execute("""DROP TABLE IF EXISTS t; CREATE TABLE t AS SELECT 1 AS n;
        CREATE OR REPLACE FUNCTION wipe() RETURNS int AS 'DELETE FROM t RETURNING n' LANGUAGE sql""")
    for query in (*WRITES, "SELECT n FROM t; COMMIT; DELETE FROM t; COMMIT", "SELECT wipe()"):
        detail = refusal_of(on_postgres(tmp_path, postgres, query, arrow=arrow)).detail
        assert "must be one SELECT" in detail
    assert "read-only transaction" in detail
    assert postgres.execute("SELECT n FROM t") == [(1,)]


def test_sqlite_is_never_written_to(tmp_path):
    before = (on_sqlite(tmp_path, ONE_ROW) / "rows.db").read_bytes()
    for query in (*WRITES, f"VACUUM INTO '{tmp_path}/copy.db'"):
        assert "must be one SELECT" in refusal_of(name_database(tmp_path, "sqlite:///rows.db", query)).detail
    assert [path.read_bytes() for path in tmp_path.glob("*.db*")] == [before]


def test_a_mistake_in_the_query_is_the_databases_own_words(tmp_path, postgres, arrow):
    detail = refusal_of(on_postgres(tmp_path, postgres, "SELECT * FROM nowhere", arrow=arrow)).detail
    assert 'failed: relation "nowhere" does not exist. It must' in detail


def test_a_missing_extra_or_driver_says_what_to_install(tmp_path, monkeypatch):
    name_database(tmp_path, "mysql+pymysql://u@127.0.0.1:1/d")
    monkeypatch.setitem(sys.modules, "pymysql", None)
    assert "driver for the mysql database" in (detail := refusal_of(tmp_path).detail) and "pymysql" in detail
    assert "is missing" in refusal_of(name_database(tmp_path, "nosuch://u@127.0.0.1:1/d")).detail
    name_database(tmp_path, "postgresql://u@127.0.0.1:1/d")
    monkeypatch.delitem(sys.modules, "smr_client.database.postgresql", raising=False)
    for module in ("adbc_driver_postgresql", "sqlalchemy"):
        monkeypatch.setitem(sys.modules, module, None)
        assert "pip install '.[database]'" in refusal_of(tmp_path).detail


def test_files_beside_a_database_are_refused_until_they_are_ignored(tmp_path):
    (on_sqlite(tmp_path, ONE_ROW) / "export.csv").write_text("n\n2\n")
    with pytest.raises(Refusal, match=r"names a database, but the folder also has export\.csv"):
        inspect_folder(tmp_path)
    name_database(tmp_path, "sqlite:///rows.db", settings={"ignore": ["*.csv"]})
    assert values(tmp_path, "n") == [1]


def test_every_key_is_documented():
    page = (ROOT / "docs/database.md").read_text()
    assert [key for key in DatabaseSettings.model_fields if f"| `{key}` |" not in page] == []
