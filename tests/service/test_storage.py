"""Backups that fail, and SQLite's errors and versions."""

import ast
import re
import resource
import sqlite3
import subprocess
from contextlib import closing

import pytest

from smr_common.errors import SmrError
from smr_common.identity.membership import Role
from smr_common.identity.transport import may_pass
from smr_common.runtime.backups import back_up
from smr_common.runtime.database import Database
from smr_common.runtime.processes import NEEDS_OPERATOR
from smr_server._service.administration import initialise, open_registry
from support import ROOT, patients, write_site
from tests.harness.cluster import command

SCHEMA = ["CREATE TABLE t (a UNIQUE)"]
AFTER_3_34 = re.compile(
    r"\b(RETURNING|DROP COLUMN|MATERIALIZED|(RIGHT|FULL)( OUTER)? JOIN|DISTINCT FROM)\b|\)\s*STRICT\b|->"
    r"|\b(?i:unixepoch|timediff|concat|concat_ws|string_agg|unhex|octet_length|format|jsonb?(_\w+)?"
    r"|sqrt|pow|power|exp|ln|log|log10|floor|ceil|ceiling|mod|sign)\("
)


def test_a_backup_that_runs_out_of_space_leaves_nothing_and_can_be_tried_again(tmp_path):
    initialise(tmp_path / "home", ["127.0.0.1"], 0)
    with closing(sqlite3.connect(tmp_path / "home/server.db")) as database, database:
        database.execute("INSERT INTO messages VALUES ('job', 0, '', zeroblob(1000000))")
    line = command("smr-server", "backup", tmp_path / "copies/monday", "--home", tmp_path / "home")
    done = subprocess.run(
        line, capture_output=True, text=True, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**5,) * 2)
    )
    assert (done.returncode, done.stderr.startswith("Error: Cannot copy server.db")) == (1, True)
    assert list((tmp_path / "copies").iterdir()) == []
    assert subprocess.run(line).returncode == 0
    assert (tmp_path / "copies/monday").stat().st_mode & 0o077 == 0
    assert [member.name for member in open_registry(tmp_path / "copies/monday").members(Role.ANALYST)] == ["local"]


def test_a_backup_that_cannot_read_a_file_or_would_copy_itself_leaves_nothing(tmp_path):
    (keys := tmp_path / "home/keys").mkdir(parents=True)
    (keys / "link").symlink_to("nowhere")
    database = Database(keys.parent / "t.db", SCHEMA)
    for target in (tmp_path / "copy", keys / "copy"):
        with pytest.raises(SmrError, match="copy"):
            back_up(keys.parent, database, ["keys"], target)
    assert [path.name for path in (*tmp_path.iterdir(), *keys.iterdir())] == ["home", "link"]


@pytest.mark.parametrize("lose", [lambda path: path.unlink(), lambda path: path.write_bytes(b"")])
def test_an_aggregator_does_not_start_afresh_without_its_database(tmp_path, lose):
    initialise(tmp_path, ["127.0.0.1"], 0)
    lose(tmp_path / "server.db")
    with pytest.raises(SmrError, match=r"server\.db is missing or empty"):
        open_registry(tmp_path)


@pytest.mark.parametrize(
    ("setting", "statement", "advice", "worth_waiting"),
    [
        ("PRAGMA max_page_count = 3", "INSERT INTO t VALUES (zeroblob(100000))", "disk is full", True),
        ("PRAGMA query_only = 1", "INSERT INTO t VALUES (1)", "may write the file", True),
        ("SELECT 1", "INSERT INTO t VALUES (1) YIELDING a", "3.34 or later", False),
        ("INSERT INTO t VALUES (1)", "INSERT INTO t VALUES (1)", "UNIQUE constraint", False),
    ],
)
def test_an_sqlite_error_names_its_own_cause(tmp_path, setting, statement, advice, worth_waiting):
    database = Database(tmp_path / "t.db", SCHEMA)
    database.query(setting)
    with pytest.raises(SmrError, match=advice) as caught:
        database.query(statement)
    assert may_pass(caught.value) == worth_waiting
    assert ("disk" in caught.value.message) == ("disk" in advice)


def test_a_locked_or_a_damaged_database_is_not_blamed_on_the_disk(tmp_path):
    holder, other = Database(tmp_path / "t.db", SCHEMA), Database(tmp_path / "t.db", SCHEMA)
    other.query("PRAGMA busy_timeout = 0")
    with holder.transaction(), pytest.raises(SmrError, match="Another program holds it"):
        other.query("INSERT INTO t VALUES (1)")
    (tmp_path / "bad.db").write_text("not a database" * 100)
    with pytest.raises(SmrError, match="Restore it from a backup") as caught:
        Database(tmp_path / "bad.db", SCHEMA)
    assert not may_pass(caught.value)


def test_a_statement_that_sqlite_refuses_ends_the_job_or_the_site_and_does_not_hang(cluster, tmp_path):
    def refuse_inserts(path, table, condition="1"):
        with closing(sqlite3.connect(path, timeout=30)) as database:
            database.execute(
                f"CREATE TRIGGER no_{table} BEFORE INSERT ON {table} WHEN {condition} "
                "BEGIN SELECT RAISE(ABORT, 'not here'); END"
            )

    cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)))
    refuse_inserts(tmp_path / "a/site.db", "ledger")
    with pytest.raises(SmrError, match="internal-error"):
        cluster.fit("score ~ age")
    assert "refused a statement (not here)" in cluster.log("a")
    with closing(sqlite3.connect(tmp_path / "a/site.db", timeout=30)) as database:
        database.execute("DROP TRIGGER no_ledger")
    refuse_inserts(cluster.home / "server.db", "messages", "NEW.site = 'a'")
    with pytest.raises(SmrError, match=r"could not store a reply.*not here"):
        cluster.fit("score ~ age")
    assert cluster.processes["a"].poll() is None
    refuse_inserts(tmp_path / "a/site.db", "audit")
    cluster.launch("score ~ age")
    assert cluster.processes["a"].wait(60) == NEEDS_OPERATOR


def test_no_sql_needs_a_later_sqlite_than_3_34():
    statements = [
        node.value
        for package in ("common", "client", "server", "kinds")
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant)
        and isinstance(node.value, str)
        and re.search(r"\b(SELECT|INSERT|UPDATE|DELETE|TABLE|FROM|WHERE|VALUES|RETURNING)\b", node.value)
    ]
    assert len(statements) > 30
    assert [statement for statement in statements if AFTER_3_34.search(statement)] == []
