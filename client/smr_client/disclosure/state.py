"""site.db: what a site remembers across restarts."""

import json
from pathlib import Path

from smr_client.blocks.blocking import BlockMemory
from smr_common.runtime.database import Database

FILE_NAME = "site.db"
_MIGRATIONS = [
    """
    CREATE TABLE audit (
        number INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, job TEXT NOT NULL,
        text TEXT NOT NULL, message BLOB NOT NULL, hash TEXT NOT NULL);
    CREATE TABLE audit_head (number INTEGER NOT NULL, hash TEXT NOT NULL);
    INSERT INTO audit_head VALUES (0, '');
    CREATE TABLE jobs (
        id TEXT PRIMARY KEY, started REAL NOT NULL, files TEXT, plan TEXT, blocks TEXT,
        rounds INTEGER NOT NULL DEFAULT 0, totals INTEGER NOT NULL DEFAULT 0);
    CREATE INDEX jobs_by_start ON jobs (started);
    CREATE TABLE replies (
        job TEXT NOT NULL, step INTEGER NOT NULL, request_hash BLOB NOT NULL, audit_number INTEGER NOT NULL,
        PRIMARY KEY (job, step));
    CREATE TABLE holds (
        job TEXT NOT NULL, reason TEXT NOT NULL, subject TEXT NOT NULL, state TEXT NOT NULL, since REAL NOT NULL,
        analyst TEXT NOT NULL, model TEXT NOT NULL, detail TEXT NOT NULL, PRIMARY KEY (job, reason, subject));
    CREATE TABLE analysts (name TEXT NOT NULL, key TEXT NOT NULL, PRIMARY KEY (name, key));
    CREATE TABLE ledger (
        row_set INTEGER PRIMARY KEY, job TEXT NOT NULL, covered BLOB NOT NULL, whole BLOB NOT NULL)
    """
]


def open_state(home: Path) -> Database:
    return Database(home / FILE_NAME, _MIGRATIONS)


def recall(state: Database, job: str) -> tuple[dict[str, str] | None, BlockMemory | None]:
    """Return the versions of the files that a job described, and its blocks as last released."""
    files, blocks = state.one("SELECT files, blocks FROM jobs WHERE id = ?", job) or (None, None)
    return json.loads(files) if files else None, BlockMemory(**json.loads(blocks)) if blocks else None
